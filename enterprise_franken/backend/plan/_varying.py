"""Prepare the timing blocks of a pulsar that needs its TOAs at each point.

The blocks are preconditioned once: the design matrix becomes orthonormal at a typical white noise,
and the other columns lose their part along it. Neither changes the marginal likelihood.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken.backend.kernels import Epochs, Scalars, TimingBlock, Windows
from enterprise_franken.backend.plan._blocks import LOG_FLAT_VARIANCE, Block, column_space, independent
from enterprise_franken.backend.plan._white import WhiteNoise


def condition(
    design: np.ndarray, blocks: list[Block], sigma: np.ndarray, white: WhiteNoise, whitened: np.ndarray
) -> tuple[list[TimingBlock], float]:
    """Return the preconditioned blocks, with their design columns alone, and ln det(1e40 MᵀM).

    M is the design matrix divided by `sigma`. It is projected out of `whitened` in place.
    """
    conditioned, logdet = [], 0.0
    for whole in blocks:
        rows, scale = whole.rows, sigma[whole.rows, None]
        for block in (whole, whole.without_windows()):
            matrix, values = design[np.ix_(rows, block.dense)] / scale, block.window_matrix(design)
            norms = np.sqrt(values.power(2).T @ scale[:, 0] ** -2)
            units = values.multiply(1 / scale).multiply(1 / norms).tocsr()  # orthonormal: they share no TOA
            basis, triangle = scipy.linalg.qr(matrix - units @ (units.T @ matrix), mode="economic")
            if not len(norms) or independent(triangle, np.linalg.norm(matrix, axis=0)):
                break
        span, design_logdet = column_space(triangle)
        basis = basis if span is None else basis @ span
        part = whitened[rows]
        part -= units @ (units.T @ part)
        whitened[rows] = part - basis @ (basis.T @ part)
        logdet += design_logdet + (2 * np.log(norms) + LOG_FLAT_VARIANCE).sum()
        clusters = None
        if len(block.epochs):
            log10_ecorr = Scalars(*(a[block.epochs] for a in white.log10_ecorr))
            clusters = cluster_epochs(white.epochs[rows][:, block.epochs], log10_ecorr)
        windows = Windows(block.slot, values.sum(axis=1), norms) if len(norms) else None
        conditioned.append(TimingBlock(rows, (basis * scale).T, clusters, windows, None, basis.shape[1]))
    return conditioned, logdet


def with_columns(block: TimingBlock, columns: np.ndarray, white: WhiteNoise, x: np.ndarray) -> TimingBlock:
    """Append the pulsar's fixed columns (TOAs, k), and their Gram matrix if that is fixed too."""
    block = replace(block, columns=np.vstack([block.columns, columns[block.rows].T]))
    if len(white.indices):
        return block
    return replace(block, gram=block.gram_under(block.noise(white.variance(x), x)))


def cluster_epochs(members: sparse.csr_array, log10_ecorr: Scalars) -> Epochs:
    count, cluster = connected_components(members.T @ members, directed=False)
    order = np.argsort(cluster, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cluster[order], cluster[order])
    width = rank.max() + 1
    padded = Scalars(*(np.zeros((count, width), dtype=a.dtype) for a in log10_ecorr))
    for target, values in zip(padded, log10_ecorr, strict=True):
        target[cluster, rank] = values
    per_toa = np.diff(members.indptr)
    toa = np.repeat(np.arange(len(per_toa)), per_toa)
    slot = np.full((per_toa.max(), len(per_toa)), count * width)
    slot[np.arange(len(toa)) - members.indptr[toa], toa] = (cluster * width + rank)[members.indices]
    return Epochs(slot, padded)
