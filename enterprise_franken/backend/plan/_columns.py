"""One pulsar's fixed columns, each kept once and only on the TOAs that its signal covers.

Side by side they can take a gigabyte, so they are joined only a few rows at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# A spectrum is strongest in its first few columns, where rounding therefore matters most.
_STRONG_COLUMNS = 8


@dataclass(frozen=True)
class _Basis:
    matrix: np.ndarray  # (covered TOAs, its columns)
    row_of: np.ndarray  # (TOAs,): each TOA's row in `matrix`, or -1
    own: np.ndarray  # those of its columns that no earlier basis has
    numbers: np.ndarray  # of these, among the pulsar's


def fingerprints(matrix: np.ndarray) -> list[int]:
    """A number for each column. Equal columns get the same, since sums of integers do not round."""
    weights = np.random.default_rng(0).integers(2**63, size=len(matrix), dtype=np.uint64)
    return np.einsum("ij,i->j", matrix.view(np.uint64), 2 * weights + 1).tolist()


class Columns:
    """A pulsar's fixed bases side by side, as a (`count` TOAs, `size`) matrix that is stored in parts."""

    def __init__(self, count: int) -> None:
        self.count, self.size = count, 0
        #: The columns that are likely to have a large prior variance, and so need full precision.
        self.strong: set[int] = set()
        self._bases: list[_Basis] = []
        self._known: dict[tuple[int, int], list[tuple[int, np.ndarray, np.ndarray]]] = {}

    def add(self, matrix: np.ndarray, mask: np.ndarray | None = None, share: bool = False) -> np.ndarray:
        """Number the columns of a basis, whose rows are the TOAs in `mask`.

        With `share`, equal columns get the same number, so that their variances add.
        """
        matrix, row_of = np.asarray(matrix, dtype=float), np.full(self.count, -1)
        row_of[slice(None) if mask is None else mask] = np.arange(len(matrix))
        numbers, own = self.size + np.arange(matrix.shape[1]), []
        keys = fingerprints(matrix) if share else []
        for index, column in enumerate(matrix.T):
            alike = self._known.setdefault((len(matrix), keys[index]), []) if share else []
            for number, other, rows in alike:
                if np.array_equal(column, other) and np.array_equal(row_of, rows):
                    numbers[index] = number
                    self.strong.add(number)
                    break
            else:
                numbers[index], self.size = self.size, self.size + 1
                alike.append((int(numbers[index]), column, row_of))
                own.append(index)
        if own:
            self._bases.append(_Basis(matrix, row_of, np.array(own), numbers[own]))
        self.strong.update(numbers[:_STRONG_COLUMNS].tolist())
        return numbers

    def reaching(self, rows: np.ndarray) -> np.ndarray:
        """The columns whose signals cover any of these TOAs."""
        found = [basis.numbers for basis in self._bases if (basis.row_of[rows] >= 0).any()]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    def take(self, rows: np.ndarray, numbers: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The entries in these rows and columns."""
        out = np.empty((len(rows), len(numbers))) if out is None else out
        place = np.full(self.size, -1)
        place[numbers] = np.arange(len(numbers))
        for basis in self._bases:
            row, target = basis.row_of[rows], place[basis.numbers]
            covered = slice(None) if (row >= 0).all() else row >= 0
            for source, into in _runs(basis.own[target >= 0], target[target >= 0]):
                if not isinstance(covered, slice):
                    out[:, into] = 0.0
                out[covered, into] = basis.matrix[row[covered], source]
        return out

    def whole(self) -> np.ndarray:
        return self.take(np.arange(self.count), np.arange(self.size))


def _runs(source: np.ndarray, target: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Two lists of indices as pairs of slices, which copy several times faster."""
    breaks = 1 + np.flatnonzero((np.diff(source) != 1) | (np.diff(target) != 1))
    for start, stop in pairwise([0, *breaks, len(source)] if len(source) else []):
        yield slice(source[start], source[stop - 1] + 1), slice(target[start], target[stop - 1] + 1)
