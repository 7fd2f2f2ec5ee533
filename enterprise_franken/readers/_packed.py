"""Compact forms of a pulsar's three largest per-TOA arrays: its flags, design matrix and planets.

A saved pulsar is read into these. `np.asarray` gives the ordinary array back, bit for bit. Nothing writes to
them, so they can be shared.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

#: A column's first kept row, and its values from there on.
Run = tuple[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class CodedText:
    """The (n,) strings `distinct[codes]`. NumPy would give each 4 bytes for every letter of the longest.

    Attributes:
        distinct: Each string once, as str or as ASCII bytes.
    """

    codes: np.ndarray
    distinct: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __getitem__(self, rows: np.ndarray) -> "CodedText":
        return CodedText(self.codes[rows], self.distinct)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        distinct = self.distinct
        if distinct.dtype.kind == "S":
            distinct = distinct.view(np.uint8).astype(np.uint32).view(f"U{distinct.itemsize}")
        return np.asarray(distinct.take(self.codes), dtype=dtype)


@dataclass(frozen=True, eq=False)
class TrimmedColumns:
    """An array of n rows, whose columns are held without the `fill` that they begin and end with.

    In time order, a DMX column is zero but for a few adjacent rows. Most of `planetssb` is NaN throughout.

    Attributes:
        runs: One for each element of a row, in C order.
    """

    shape: tuple[int, ...]
    runs: Sequence[Run]
    fill: float

    @classmethod
    def of(cls, columns: Iterable[np.ndarray], shape: tuple[int, ...], fill: float) -> "TrimmedColumns":
        """Copy what is needed of each (n,) column."""
        return cls(shape, [_trimmed(np.asarray(column, dtype=float), fill) for column in columns], fill)

    @classmethod
    def joined(
        cls,
        parts: Sequence["TrimmedColumns"],
        rows: Sequence[np.ndarray],
        places: Sequence[Sequence[int]],
        shape: tuple[int, ...],
    ) -> "TrimmedColumns":
        """Put each part at its `rows`, and its columns at their `places`, in an array of this `shape`."""
        fill = parts[0].fill
        found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(int(np.prod(shape[1:])))]
        for part, where, columns in zip(parts, rows, places, strict=True):
            for (start, values), column in zip(part.runs, columns, strict=True):
                if len(values):
                    found[column].append((where[start : start + len(values)], values))
        runs = []
        for entries in found:
            start = min((int(at.min()) for at, _ in entries), default=0)
            run = np.full(max((int(at.max()) + 1 for at, _ in entries), default=0) - start, fill)
            for at, values in entries:
                run[at - start] = values
            runs.append((start, run))
        return cls(shape, runs, fill)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, mask: np.ndarray) -> "TrimmedColumns":
        """The rows that an (n,) boolean mask keeps."""
        before = np.r_[0, np.cumsum(mask)]
        runs = [(int(before[start]), run[mask[start : start + len(run)]]) for start, run in self.runs]
        return TrimmedColumns((int(before[-1]), *self.shape[1:]), runs, self.fill)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        size = len(self), len(self.runs)
        # The system gives zeros without touching their memory.
        array = np.zeros(size) if self.fill == 0 else np.full(size, self.fill)
        for column, (start, run) in enumerate(self.runs):
            array[start : start + len(run), column] = run
        return np.asarray(array.reshape(self.shape), dtype=dtype)

    def with_columns(self, mask: np.ndarray) -> "TrimmedColumns":
        """The columns of a matrix that a boolean mask keeps."""
        runs = list(compress(self.runs, mask))
        return replace(self, shape=(len(self), len(runs)), runs=runs)


Flag = np.ndarray | CodedText
Matrix = np.ndarray | TrimmedColumns


def submatrix(design: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The rows and columns that two boolean masks keep."""
    if isinstance(design, TrimmedColumns):
        return design.with_columns(columns)[rows]
    return design[np.ix_(rows, columns)]


def nonzero_counts(design: Matrix) -> np.ndarray:
    """How many entries of each column of an (n, m) design matrix are not zero, (m,)."""
    if isinstance(design, TrimmedColumns):
        return np.array([np.count_nonzero(run != 0) for _, run in design.runs], dtype=int)
    return np.count_nonzero(design, axis=0)


def row_sums(design: Matrix) -> np.ndarray:
    """The sum of each row of an (n, m) design matrix, (n,)."""
    if not isinstance(design, TrimmedColumns):
        return design.sum(axis=1)
    sums = np.zeros(len(design))
    for start, run in design.runs:
        sums[start : start + len(run)] += run
    return sums


def _trimmed(column: np.ndarray, fill: float) -> Run:
    # By their bits, since NaN equals nothing and -0.0 equals 0.0.
    differs = (column.view(np.uint64) != np.float64(fill).view(np.uint64)).tobytes()
    start = max(differs.find(1), 0)
    return start, column[start : differs.rfind(1) + 1].copy()
