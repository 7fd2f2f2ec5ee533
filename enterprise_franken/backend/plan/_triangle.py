"""A square root of the Gram matrix of a tall matrix, whose rows arrive in chunks."""

from collections.abc import Iterable

import jax
import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend.kernels import Array, absorb_rows
from enterprise_franken.backend.runtime import Device, on_cpu, require_jax

#: About this many rows stay in the cache.
CHUNK_ROWS = 1024
# On a device, columns come in multiples, for few compilations.
_COLUMN_STEP = 32
_QR_BLOCK = 32


def square_root(chunks: Iterable[np.ndarray], width: int, leading: int, device: Device) -> np.ndarray:
    """S, (width, width), with SᵀS = AᵀA for the stacked chunks A. Its `leading` rows are those of A = QR."""
    if on_cpu(device):
        return _by_lapack(chunks, width, leading)
    require_jax("A model on a GPU")
    size = width + -width % _COLUMN_STEP
    triangle: Array = jax.device_put(np.zeros((size, size)), device)
    for chunk in chunks:
        for rows in np.split(chunk, range(2 * CHUNK_ROWS, len(chunk), 2 * CHUNK_ROWS)):
            triangle = absorb_rows(
                triangle, np.pad(rows, ((0, 2 * CHUNK_ROWS - len(rows)), (0, size - width)))
            )
    return np.asarray(triangle)[:width, :width]


def _by_lapack(chunks: Iterable[np.ndarray], width: int, leading: int) -> np.ndarray:
    """Use QR for the leading columns, and Cholesky, which takes a third of the time, for the remainder."""
    rest = width - leading
    triangle, along, gram = (np.zeros(s, order="F") for s in [(leading,) * 2, (rest, leading), (rest,) * 2])
    for chunk in chunks:
        triangle, reflectors, factors, _ = lapack.dtpqrt(
            0, min(_QR_BLOCK, leading), triangle, chunk[:, :leading], overwrite_a=1
        )
        if rest:
            left = np.ascontiguousarray(chunk[:, leading:]).T
            along, left, _ = lapack.dtpmqrt(
                0, reflectors, factors, along, left, side="R", overwrite_a=1, overwrite_b=1
            )
            gram = blas.dsyrk(1.0, left, 1.0, gram, overwrite_c=1)
    root = np.zeros((width, width))
    root[:leading] = np.hstack([triangle, along.T])
    if rest:
        root[leading:, leading:] = _semidefinite_root(gram)
    return root


def _semidefinite_root(gram: np.ndarray) -> np.ndarray:
    """Return S with SᵀS = `gram`, from its upper triangle. Null directions give rows of zeros."""
    if not np.isfinite(gram).all():
        return np.full(gram.shape, np.nan)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    factor, order, rank, _ = lapack.dpstrf(gram / norms / norms[:, None], tol=np.finfo(float).eps)
    root = np.zeros(gram.shape)
    root[:rank, order - 1] = np.triu(factor)[:rank]
    return root * norms
