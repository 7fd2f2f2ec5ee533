"""Prepare the timing blocks of a pulsar whose white noise, a basis or a delay is free.

The blocks are conditioned once: the design matrix becomes orthonormal at a typical white noise,
and the other columns lose their part along it. Neither changes the marginal likelihood.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken.backend.kernels import Epochs, Scalars, TimingBlock, Windows
from enterprise_franken.backend.plan._timing import column_space, find_blocks
from enterprise_franken.backend.plan._white import WhiteNoise

# Fewer windows than this cost less as ordinary columns.
_FEWEST_WINDOWS = 12


def condition(
    design: np.ndarray, columns: np.ndarray, sigma: np.ndarray, white: WhiteNoise
) -> tuple[list[TimingBlock], np.ndarray, float]:
    """Return blocks with their design columns alone, `columns` projected and over `sigma`, and a ln det."""
    whitened, blocks, logdet = columns / sigma[:, None], [], 0.0
    for rows, used, epochs in find_blocks(design, white.epochs):
        matrix, members = design[np.ix_(rows, used)], white.epochs[rows][:, epochs]
        first, slot = find_windows(matrix, members)
        matrix = matrix[:, np.append(first, np.setdiff1d(np.arange(len(used)), first))]
        basis, triangle = scipy.linalg.qr(matrix / sigma[rows, None], mode="economic")
        span, design_logdet = column_space(triangle)
        basis = basis if span is None else basis @ span
        whitened[rows] -= basis @ (basis.T @ whitened[rows])
        logdet += design_logdet
        clusters = windows = None
        if len(epochs):
            clusters = cluster_epochs(members, Scalars(*(a[epochs] for a in white.log10_ecorr)))
        if len(first) and span is None:
            windows = Windows(
                slot, matrix[:, : len(first)].sum(axis=1), abs(triangle.diagonal()[: len(first)])
            )
            basis = basis[:, len(first) :]
        blocks.append(TimingBlock(rows, basis.T * sigma[rows], clusters, windows, None, basis.shape[1]))
    return blocks, whitened, logdet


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


def find_windows(design: np.ndarray, epochs: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `design` to treat as `Windows`, taking the shortest first, and their `slot`."""
    count, group = connected_components(
        sparse.block_array([[None, epochs], [epochs.T, None]]), directed=False
    )
    group, used, none = group[: len(design)], (design != 0).T, design.shape[1]
    slot = np.full(count, none)
    windows: list[int] = []
    for column in np.argsort(used.sum(axis=1), kind="stable"):
        groups = group[used[column]]
        if np.all(slot[groups] == none):
            slot[groups] = len(windows)
            windows.append(column)
    found = np.array(windows if len(windows) >= _FEWEST_WINDOWS else [], dtype=int)
    return found, np.minimum(slot[group], len(found))
