"""Marginalise a timing model under fixed white noise, once, one independent block at a time.

D⁻¹ = N⁻¹ - N⁻¹ M (Mᵀ N⁻¹ M)⁻¹ Mᵀ N⁻¹ is never formed. The QR factorisation of the whitened
[M, F, r] holds a square root of [F, r]ᵀ D⁻¹ [F, r], and does not square M's condition number.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from enterprise_franken.backend.plan._blocks import (
    LOG_FLAT_VARIANCE,
    Block,
    column_space,
    independent,
    row_groups,
)
from enterprise_franken.backend.plan._columns import Columns
from enterprise_franken.backend.plan._triangle import CHUNK_ROWS, square_root
from enterprise_franken.backend.runtime import Device

# With fewer other columns than this, a QR factorisation of them all costs no more.
_FEWEST_TRAILING = 48


@dataclass(frozen=True)
class FixedNoise:
    """N = diag(variance) + epochs diag(ecorr2) epochsᵀ."""

    variance: np.ndarray
    epochs: sparse.csr_array
    ecorr2: np.ndarray


def marginalise(
    design: np.ndarray, blocks: list[Block], columns: Columns, noise: FixedNoise, device: Device
) -> tuple[np.ndarray, float]:
    """Return S with SᵀS = columnsᵀ D⁻¹ columns, and ln det D as enterprise normalises it."""
    roots, logdet = [], np.log(noise.variance).sum() + np.log(noise.ecorr2).sum()
    for block in blocks:
        numbers = columns.reaching(block.rows)
        strong = np.isin(numbers, list(columns.strong))
        strong |= np.count_nonzero(~strong) < _FEWEST_TRAILING
        numbers = np.append(numbers[strong], numbers[~strong])
        # Windows are most of a NANOGrav design matrix. Fitted with the epochs, they stay out of the QR.
        for attempt in (block, block.without_windows()):
            rows, size = _WhitenedRows(design, attempt, columns, numbers, noise), len(attempt.dense)
            triangle = square_root(rows, size + len(numbers), size + strong.sum(), device)
            # Only the whole R factor can tell the range of dependent columns.
            if not len(attempt.windows) or independent(triangle[:size, :size], np.sqrt(rows.design_squares)):
                break
        span, design_logdet = column_space(triangle[:size, :size])
        root, along = triangle[size:, size:], triangle[:size, size:]
        if span is not None:
            root = np.vstack([root, along - span @ (span.T @ along)])
        root = root[root.any(axis=1)]
        roots.append(np.zeros((len(root), columns.size)))
        roots[-1][:, numbers] = root
        logdet += rows.logdet + design_logdet + len(attempt.windows) * LOG_FLAT_VARIANCE
    return np.vstack(roots), float(logdet)


class _WhitenedRows:
    """A block's [dense design columns, `numbers`] in chunks, with an offset fitted to each epoch and window.

    What an epoch's offset costs under its prior is one more row, which gives a root of N⁻¹ without
    cancellation. `logdet`, that of the fit, and `design_squares` are complete after the last chunk.
    """

    def __init__(
        self, design: np.ndarray, block: Block, columns: Columns, numbers: np.ndarray, noise: FixedNoise
    ) -> None:
        self._design, self._block, self._columns, self._numbers = design, block, columns, numbers
        self._weights = noise.variance[block.rows, None] ** -0.5
        offsets = sparse.hstack([noise.epochs[block.rows][:, block.epochs], block.window_matrix(design)])
        self._offsets = offsets.multiply(self._weights).tocsr()
        self._precision = np.pad(1 / noise.ecorr2[block.epochs], (0, len(block.windows)))
        self.logdet, self.design_squares = 0.0, np.zeros(len(block.dense))

    def __iter__(self) -> Iterator[np.ndarray]:
        group, dense = row_groups(self._offsets), self._block.dense
        order = np.argsort(group, kind="stable")
        # A chunk ends where a group does, so that no offset reaches into two.
        ends = np.unique(np.searchsorted(group[order], group[order][::CHUNK_ROWS]))
        for part in np.split(order, ends[1:]):
            rows = self._block.rows[part]
            matrix = np.empty((len(part), len(dense) + len(self._numbers)))
            matrix[:, : len(dense)] = self._design[rows[:, None], dense]
            self._columns.take(rows, self._numbers, out=matrix[:, len(dense) :])
            matrix *= self._weights[part]
            self.design_squares += np.einsum("ij,ij->j", matrix[:, : len(dense)], matrix[:, : len(dense)])
            yield self._fitted(matrix, self._offsets[part])

    def _fitted(self, matrix: np.ndarray, offsets: sparse.csr_array) -> np.ndarray:
        present, place = np.unique(offsets.indices, return_inverse=True)
        if not len(present):
            return matrix
        precision = self._precision[present]
        scale = (np.bincount(place, offsets.data**2) + precision) ** -0.5
        priors = np.flatnonzero(precision)
        entries = np.append(offsets.data * scale[place], np.sqrt(precision[priors]) * scale[priors])
        starts = np.append(offsets.indptr, len(place) + 1 + np.arange(len(priors)))
        whole = sparse.csr_array((entries, np.append(place, priors), starts), (len(starts) - 1, len(present)))
        factor = splu((whole.T @ whole).tocsc())
        self.logdet += np.log(np.abs(factor.U.diagonal())).sum() - 2 * np.log(scale).sum()
        left = whole @ -factor.solve(whole[: len(matrix)].T @ matrix)
        left[: len(matrix)] += matrix
        return left
