"""Compress a pulsar's columns, so that their product with a delay is quick and they take little memory.

Neighbouring TOAs span a short time, over which all Fourier modes are sums of a few smooth functions.
"""

import numpy as np
from scipy.linalg import blas

from enterprise_franken.backend.kernels import LowRank
from enterprise_franken.backend.plan._columns import Columns

_CHUNK_ROWS, _RANK = 512, 8
# The relative error allowed in a column. A Fourier basis at a phase of 1e4 rad has a tenth of it in rounding.
_TOLERANCE = 1e-11


def compress(columns: Columns, rows: np.ndarray, numbers: np.ndarray) -> LowRank:
    """Compress these rows and columns by a randomised range finder, until each column is within tolerance."""
    length, rng = min(_CHUNK_ROWS, len(rows)), np.random.default_rng(0)
    rank = min(_RANK, length, len(numbers))
    chunks, lefts, rights = [], [], []
    for chunk, start in enumerate(range(0, len(rows), length)):
        part, left_over = rows[start : start + length], np.zeros((length, len(numbers)))
        columns.take(part, numbers, out=left_over[: len(part)])
        norms = np.sqrt(np.einsum("ij,ij->j", left_over, left_over))
        left_over /= np.where(norms > 0, norms, 1.0)
        while True:
            left = np.linalg.qr(left_over @ rng.standard_normal((len(numbers), rank)))[0].T
            right = left @ left_over
            blas.dgemm(-1.0, right.T, left.T, 1.0, left_over.T, trans_b=1, overwrite_c=1)
            chunks.append(chunk)
            lefts.append(left)
            rights.append(right * norms)
            if not np.einsum("ij,ij->j", left_over, left_over).max() > _TOLERANCE**2:
                break
    return LowRank(np.array(chunks), np.array(lefts), np.vstack(rights))
