"""The shapes of a fault in time, and their products with a vector from running sums."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from enterprise_franken.detection._array import Array

KINDS = ("epoch", "step", "stretch", "drift")
EPOCH, STEP, STRETCH, DRIFT = range(4)
#: In days. A shorter drift is a step.
SHORTEST_DRIFT = 14
_INTERVALS = 256


class Shape(NamedTuple):
    """A template that is 1 from the MJD `start` until `end`. A drift rises between them, and then stays 1."""

    kind: int
    start: float
    end: float

    def at(self, mjd: Array) -> Array:
        if self.kind == DRIFT:
            return np.clip((mjd - self.start) / (self.end - self.start), 0, 1)
        return np.where((self.start <= mjd) & (mjd < self.end), 1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Templates:
    """Many shapes, as arrays."""

    kind: Any
    start: Array
    end: Array

    def __getitem__(self, number: int) -> Shape:
        return Shape(int(self.kind[number]), float(self.start[number]), float(self.end[number]))

    def chosen(self, numbers: Any) -> "Templates":
        return Templates(self.kind[numbers], self.start[numbers], self.end[numbers])

    @staticmethod
    def between(kind: int, starts: Any, ends: Any) -> "Templates":
        """Return a shape for each pair of these dates that leaves it some length."""
        start, end = (each.ravel().astype(float) for each in np.broadcast_arrays(starts, ends))
        long = end - start >= (SHORTEST_DRIFT if kind == DRIFT else 1)
        return Templates(np.full(long.sum(), kind), start[long], end[long])

    @staticmethod
    def searched(days: Array) -> "Templates":
        """Return an epoch and a step on each of these sorted days, and stretches and drifts on a grid.

        Lengths grow by factors of √2, and starts are a quarter of a length apart. So every stretch or
        drift is much like one on the grid, but there are only a few thousand.
        """
        knots = np.linspace(days[0], days[-1] + 1, _INTERVALS + 1).round()
        parts = [Templates.between(EPOCH, days, days + 1), Templates.between(STEP, days, np.inf)]
        for kind, shortest in ((STRETCH, 1), (DRIFT, 4)):
            parts += [Templates.between(kind, knots[0], knots), Templates.between(kind, knots, knots[-1])]
            for length in np.unique(np.geomspace(1, _INTERVALS, 17).round().astype(int)):
                first = np.arange(1, _INTERVALS - length, max(1, length // 4))
                parts += [Templates.between(kind, knots[first], knots[first + length])] * int(
                    length >= shortest
                )
        return Templates(*(np.concatenate([vars(part)[key] for part in parts]) for key in vars(parts[0])))


def distinct(templates: Templates, mjd: Array) -> tuple[Any, Any]:
    """Return the first of each set of templates that are the same at the sorted dates `mjd`.

    Also return each template's place among those.
    """
    count = len(mjd)
    i, j = np.searchsorted(mjd, templates.start), np.searchsorted(mjd, templates.end)
    is_drift = templates.kind == DRIFT
    last = np.where(is_drift, count, j)
    key = np.where(is_drift & (i < j), -1 - np.arange(len(i)), (i < last) * (i * (count + 1) + last))
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[place]


class RunningSums:
    """Multiplies vectors by templates, at a cost that grows as the rows plus the templates.

    With S(t) the sum of a vector after the date t, a stretch gives S(start) − S(end). A drift also needs
    that sum of the vector times the date.

    Args:
        templates: T of them.
        rows: Those of the vectors' `count` rows that the templates cover, in the order of their dates.
        mjd: Those dates.
        count: The length of the vectors.
    """

    def __init__(self, templates: Templates, rows: Any, mjd: Array, count: int) -> None:
        origin, number = mjd[len(mjd) // 2], np.arange(len(templates.kind))
        edges, (i, j) = _numbered(np.searchsorted(mjd, [templates.start, templates.end]), len(mjd))
        self._rows, self._time, self._edges, self._ends = rows, mjd - origin, edges, (i, j)
        self._is_drift = is_drift = templates.kind == DRIFT
        # Between its ends a template is offset + slope × time.
        self._slope = is_drift / (templates.end - templates.start)
        self._offset = np.where(is_drift, (origin - templates.start) * self._slope, 1.0)
        bounds = np.append(edges, len(mjd))
        self._bins = [
            sparse.csr_array((self._time**power, rows, np.append(0, bounds)), shape=(len(edges) + 1, count))
            for power in range(1 + is_drift.any())
        ]
        weights = [self._offset, is_drift - self._offset, self._slope, -self._slope][: 2 * len(self._bins)]
        columns = [i, j, i + len(edges), j + len(edges)][: len(weights)]
        self._weights = sparse.csr_array(
            (
                np.transpose(weights).ravel(),
                np.transpose(columns).ravel(),
                len(weights) * np.append(0, number + 1),
            ),
            shape=(len(number), len(edges) * len(self._bins)),
        )
        self._weights.eliminate_zeros()

    def _tails(self, vectors: Array) -> Array:
        return np.concatenate([np.cumsum((bins @ vectors)[:0:-1], axis=0)[::-1] for bins in self._bins])

    def __call__(self, vectors: Array) -> Array:
        """Return the products with (count, m) vectors, (T, m)."""
        return self._weights @ self._tails(vectors)

    def squares(self, vectors: Array) -> Array:
        """Return the sum of those products' squares, (T,)."""
        tails = self._tails(vectors)
        if 2 * len(tails) < min(len(self._slope) / 4, tails.shape[1]):
            tails = np.transpose(np.linalg.qr(tails.T, mode="r"))
        blocks = (self._weights @ tails[:, start : start + 128] for start in range(0, tails.shape[1], 128))
        return sum((np.einsum("ij,ij->i", block, block) for block in blocks), np.zeros(len(self._slope)))

    def weighted_norms(self, weights: Array) -> Array:
        """Return Σ weight × template² over the rows, (T,)."""
        (i, j), powers = self._ends, self._time ** np.arange(3)[:, None] * weights[self._rows]
        tails = np.cumsum(np.pad(powers, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1][:, self._edges]
        factors = [self._offset**2, 2 * self._offset * self._slope, self._slope**2]
        return np.sum(factors * (tails[:, i] - tails[:, j]), axis=0) + self._is_drift * tails[0, j]


def _numbered(places: Any, last: int) -> tuple[Any, Any]:
    """Return the distinct places, with `last`, and the number of each place among them."""
    edges = np.union1d(places, last)
    return edges, np.searchsorted(edges, places)
