"""The structure of a design matrix: its independent blocks, its DMX-like windows, and its column space."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken.backend.plan._columns import fingerprints

#: enterprise gives each timing parameter this prior variance, and its likelihood keeps the constant.
LOG_FLAT_VARIANCE = np.log(1e40)
_MOST_BLOCKS = 32
# Fewer windows than this cost less as ordinary columns.
_FEWEST_WINDOWS = 12


class Block(NamedTuple):
    """TOAs that share no timing-model column and no ECORR epoch with the others."""

    rows: np.ndarray
    columns: np.ndarray  # of the design matrix
    epochs: np.ndarray
    windows: np.ndarray  # those columns, such as DMX, that share no TOA and no epoch with each other
    slot: np.ndarray  # (rows,): the window that reaches each TOA or its epoch, out of range for none

    @property
    def dense(self) -> np.ndarray:
        """The columns that are not windows."""
        return np.setdiff1d(self.columns, self.windows)

    def without_windows(self) -> "Block":
        return self._replace(windows=self.windows[:0], slot=np.zeros_like(self.slot))

    def window_matrix(self, design: np.ndarray) -> sparse.csr_array:
        """Return the design matrix's window columns on this block's TOAs, (rows, windows)."""
        inside = np.flatnonzero(self.slot < len(self.windows))
        entries = design[self.rows[inside], self.windows[self.slot[inside]]], (inside, self.slot[inside])
        return sparse.csr_array(entries, shape=(len(self.rows), len(self.windows)))


def join_designs(designs: Sequence[np.ndarray], count: int) -> np.ndarray:
    if len(designs) == 1:
        return np.asarray(designs[0], dtype=float)
    return np.hstack([np.zeros((count, 0)), *designs])


def row_groups(members: sparse.csr_array) -> np.ndarray:
    """Number the rows so that those which share a column, directly or through others, have one number."""
    _, group = connected_components(sparse.block_array([[None, members], [members.T, None]]), directed=False)
    return np.unique(group[: members.shape[0]], return_inverse=True)[1]


def find_blocks(design: np.ndarray, epochs: sparse.csr_array) -> list[Block]:
    """Split the TOAs by the pattern of zeros. All-zero and repeated columns are in no block."""
    group = row_groups(epochs)
    used = _any_by_group(design != 0, group)
    left = used.any(axis=0) & ~_repeated(design)
    unplaced = np.ones(len(used), dtype=bool)
    blocks: list[Block] = []
    while unplaced.any():
        inside = unplaced.copy()
        if left.any() and len(blocks) < _MOST_BLOCKS:
            inside = _connected(used[:, np.argmax(left)], used)
        columns, rows = np.flatnonzero(left & used[inside].any(axis=0)), inside[group]
        windows, slot = _windows(used, columns)
        members = np.flatnonzero(epochs.T @ rows)
        blocks.append(Block(np.flatnonzero(rows), columns, members, windows, slot[group[rows]]))
        left[columns] = False
        unplaced &= ~inside
    return blocks


def _any_by_group(flags: np.ndarray, group: np.ndarray) -> np.ndarray:
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    bits = np.bitwise_or.reduceat(np.packbits(flags, axis=1)[order], starts, axis=0)
    return np.unpackbits(bits, axis=1, count=flags.shape[1]).astype(bool)


def _connected(rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    while not rows.all():
        grown = used[:, used[rows].any(axis=0)].any(axis=1) | rows
        if np.array_equal(grown, rows):
            break
        rows = grown
    return rows


def _repeated(design: np.ndarray) -> np.ndarray:
    """Columns that equal an earlier one, which enterprise counts once."""
    repeated = np.zeros(design.shape[1], dtype=bool)
    seen: dict[int, list[int]] = {}
    for j, key in enumerate(fingerprints(design)):
        earlier = seen.setdefault(key, [])
        repeated[j] = any(np.array_equal(design[:, j], design[:, i]) for i in earlier)
        earlier += [] if repeated[j] else [j]
    return repeated


def _windows(used: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns that share no row of `used`, taking the shortest first, and each row's place among them."""
    reach = used.T[columns]
    slot = np.full(len(used), len(columns))
    windows: list[int] = []
    for index in np.argsort(np.count_nonzero(reach, axis=1), kind="stable"):
        if np.all(slot[reach[index]] == len(columns)):
            slot[reach[index]] = len(windows)
            windows.append(columns[index])
    found = np.array(windows if len(windows) >= _FEWEST_WINDOWS else [], dtype=int)
    return found, np.minimum(slot, len(found))


def independent(triangle: np.ndarray, norms: np.ndarray) -> bool:
    """Whether a matrix's columns are linearly independent, from its R factor and their `norms`."""
    return len(triangle) == len(norms) and bool(np.all(np.abs(np.diag(triangle)) > 1e-9 * norms))


def column_space(triangle: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Given the design matrix's R factor, return its range and ln det(1e40 RᵀR) over that range.

    The range is None when the columns are independent. Otherwise it is a basis, without the
    directions that are zero to rounding.
    """
    norms = np.linalg.norm(triangle, axis=0)
    if independent(triangle, norms):
        return None, float(2 * np.log(np.abs(np.diag(triangle))).sum() + len(norms) * LOG_FLAT_VARIANCE)
    left, values, right = np.linalg.svd(triangle / norms, full_matrices=False)
    kept = values > 1e-14 * values[0]
    stretch = np.abs(np.diag(np.linalg.qr((right[kept] * norms).T, mode="r")))
    return left[:, kept], float(2 * np.log(values[kept] * stretch).sum() + kept.sum() * LOG_FLAT_VARIANCE)
