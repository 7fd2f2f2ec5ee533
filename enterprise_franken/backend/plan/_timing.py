"""Marginalise a timing model block by block, when the white noise is fixed.

D⁻¹ = N⁻¹ - N⁻¹ M (Mᵀ N⁻¹ M)⁻¹ Mᵀ N⁻¹ is never formed. The QR factorisation of the whitened
[M, F, r] holds a square root of [F, r]ᵀ D⁻¹ [F, r], and does not square M's condition number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from enterprise_franken.backend.kernels import Array, absorb_rows
from enterprise_franken.backend.runtime import Device, on_cpu, require_jax

# enterprise gives each timing-model coefficient this prior variance.
_LOG_FLAT_VARIANCE = np.log(1e40)
# Rows come in chunks that fit the cache. On a device, columns come in multiples, for few compilations.
_CHUNK_ROWS, _COLUMN_STEP = 2048, 32
_MOST_BLOCKS = 32


class Block(NamedTuple):
    """TOAs that share no timing-model column and no ECORR epoch with the others."""

    rows: np.ndarray
    columns: np.ndarray  # of the design matrix
    epochs: np.ndarray


def join_designs(designs: Sequence[np.ndarray], count: int) -> np.ndarray:
    if len(designs) == 1:
        return np.asarray(designs[0], dtype=float)
    return np.hstack([np.zeros((count, 0)), *designs])


def find_blocks(design: np.ndarray, epochs: sparse.csr_array) -> list[Block]:
    """Split the TOAs by the pattern of zeros. All-zero and repeated columns are in no block."""
    used = design != 0
    left = used.any(axis=0) & ~_repeated(design)
    unplaced = np.ones(len(design), dtype=bool)
    blocks: list[Block] = []
    while unplaced.any():
        rows = unplaced.copy()
        if left.any() and len(blocks) < _MOST_BLOCKS:
            rows = _connected(used[:, np.argmax(left)], used, epochs)
        columns = left & used[rows].any(axis=0)
        blocks.append(Block(np.flatnonzero(rows), np.flatnonzero(columns), np.flatnonzero(epochs.T @ rows)))
        left &= ~columns
        unplaced &= ~rows
    return blocks


def _connected(rows: np.ndarray, used: np.ndarray, epochs: sparse.csr_array) -> np.ndarray:
    while not rows.all():
        grown = used[:, used[rows].any(axis=0)].any(axis=1) | (epochs @ (epochs.T @ rows) > 0) | rows
        if np.array_equal(grown, rows):
            break
        rows = grown
    return rows


def _repeated(design: np.ndarray) -> np.ndarray:
    """Columns that equal an earlier one, which enterprise counts once."""
    repeated = np.zeros(design.shape[1], dtype=bool)
    seen: dict[float, list[int]] = {}
    for j, total in enumerate(np.einsum("ij,i->j", design, np.cos(np.arange(len(design))))):
        earlier = seen.setdefault(total, [])
        repeated[j] = any(np.array_equal(design[:, j], design[:, i]) for i in earlier)
        earlier += [] if repeated[j] else [j]
    return repeated


def column_space(triangle: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Given the design matrix's R factor, return its range and ln det(1e40 RᵀR) over that range.

    The range is None if R has full rank. Otherwise it is an orthonormal basis, without the
    directions that are zero to rounding.
    """
    norms = np.linalg.norm(triangle, axis=0)
    pivots = np.abs(np.diag(triangle))
    if len(pivots) == len(norms) and np.all(pivots > 1e-9 * norms):
        return None, float(2 * np.log(pivots).sum() + len(pivots) * _LOG_FLAT_VARIANCE)
    left, values, right = np.linalg.svd(triangle / norms, full_matrices=False)
    kept = values > 1e-14 * values[0]
    stretch = np.abs(np.diag(np.linalg.qr((right[kept] * norms).T, mode="r")))
    return left[:, kept], float(2 * np.log(values[kept] * stretch).sum() + kept.sum() * _LOG_FLAT_VARIANCE)


def _triangle(pieces: Sequence[np.ndarray], device: Device) -> np.ndarray:
    """The R factor of the stacked pieces. A CPU needs no padding and no compilation, so it skips JAX."""
    count, width = pieces[0].shape
    chunks = (piece[i : i + _CHUNK_ROWS] for piece in pieces for i in range(0, len(piece), _CHUNK_ROWS))
    triangle: Array = np.zeros((width, width))
    if not on_cpu(device):
        require_jax("A model on a GPU")
        extra, height = -width % _COLUMN_STEP, min(_CHUNK_ROWS, max(256, 1 << (count - 1).bit_length()))
        triangle = jax.device_put(np.pad(triangle, (0, extra)), device)
        chunks = (np.pad(chunk, ((0, -len(chunk) % height), (0, extra))) for chunk in chunks)
    for chunk in chunks:
        triangle = absorb_rows(triangle, chunk)
    return np.asarray(triangle)[:width, :width]


def marginalise(
    design: np.ndarray,
    columns: np.ndarray,
    variance: np.ndarray,
    epochs: sparse.csr_array,
    ecorr2: np.ndarray,
    device: Device,
) -> tuple[np.ndarray, float]:
    """Return S with SᵀS = columnsᵀ D⁻¹ columns, and ln det D as enterprise normalises it."""
    roots, logdet = [], float(np.log(variance).sum() + np.log(ecorr2).sum())
    for block in find_blocks(design, epochs):
        matrix = np.hstack([design[np.ix_(block.rows, block.columns)], columns[block.rows]])
        weights = 1 / variance[block.rows]
        pieces = [matrix]
        if len(block.epochs):
            # Fit each epoch's offset and append its cost as a row: a root of N⁻¹ without cancellation.
            members = epochs[block.rows][:, block.epochs]
            weighted = members.T.multiply(weights).tocsr()
            factor = splu((weighted @ members + sparse.diags_array(1 / ecorr2[block.epochs])).tocsc())
            offsets = factor.solve(weighted @ matrix)
            matrix -= members @ offsets
            pieces.append(offsets / np.sqrt(ecorr2[block.epochs])[:, None])
            logdet += np.log(np.abs(factor.U.diagonal())).sum()
        matrix *= np.sqrt(weights)[:, None]
        triangle = _triangle(pieces, device)

        size = len(block.columns)
        span, design_logdet = column_space(triangle[:size, :size])
        roots.append(triangle[size:, size:])
        if span is not None:
            roots.append(triangle[:size, size:] - span @ (span.T @ triangle[:size, size:]))
        logdet += design_logdet
    return np.vstack(roots), logdet
