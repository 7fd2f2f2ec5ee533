"""Cut the TOAs of a pulsar with free white noise into the chunks and parts that `FreeWhite` works on."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from enterprise_franken.backend.kernels import (
    ChunkedBlock,
    Epochs,
    FreeWhite,
    Scalars,
    TimingBlock,
    WhitePart,
    Windows,
)

_CHUNK_ROWS = 400
# The relative error allowed in a column. A Fourier basis at a phase of 1e4 rad has a tenth of it in rounding.
_TOLERANCE = 1e-11


def _tied(block: TimingBlock) -> np.ndarray:
    """Label each TOA by the first TOA that shares its cluster of ECORR epochs or its DMX window."""
    count = len(block.rows)
    group = np.arange(count)
    if block.epochs is not None:
        clusters, width = block.epochs.log10_ecorr.offset.shape
        cluster = np.asarray(block.epochs.slot[0]) // width
        group = np.where(cluster < clusters, count + cluster, group)
    if block.windows is not None:
        group = np.where(block.windows.slot < len(block.windows.norm), -1 - block.windows.slot, group)
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    return first[inverse]


def _some_toas(block: TimingBlock, chosen: np.ndarray) -> TimingBlock:
    """The block's noise on the `chosen` TOAs, in that order. They must include all that are tied to them."""
    epochs: Any = None
    windows: Any = None
    if block.epochs is not None:
        count, width = block.epochs.log10_ecorr.offset.shape
        cluster, rank = np.divmod(block.epochs.slot[:, chosen], width)
        if len(used := np.unique(cluster[cluster < count])):
            values = Scalars(*(table[used] for table in block.epochs.log10_ecorr))
            epochs = Epochs(np.searchsorted(used, cluster) * width + rank, values)
    if block.windows is not None:
        slot, value, norm = block.windows
        if len(used := np.unique(slot[chosen][slot[chosen] < len(norm)])):
            windows = Windows(np.searchsorted(used, slot[chosen]), value[chosen], norm[used])
    return replace(block, rows=block.rows[chosen], columns=np.zeros(0), epochs=epochs, windows=windows)


def _factors(matrix: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Lᵀ and R with L R ≈ `matrix`, one chunk of (TOAs, columns), by a pivoted QR factorisation."""
    whitened = matrix / errors[:, None]
    norms = np.linalg.norm(whitened, axis=0)
    basis, triangle, order = scipy.linalg.qr(
        whitened / np.where(norms > 0, norms, 1.0), mode="economic", pivoting=True
    )
    rank = max(1, np.count_nonzero(abs(triangle.diagonal()) > _TOLERANCE))
    return np.asfortranarray(basis[:, :rank].T * errors), triangle[:rank, np.argsort(order)] * norms


def plan_free_white(blocks: list[TimingBlock], sigma: np.ndarray) -> FreeWhite:
    """Compress a pulsar's basis. Each block's columns are [design columns, process columns, residuals]."""
    size = own = len(blocks[0].columns) - blocks[0].design_size - 1
    chunked = []
    for block in blocks:
        tied = _tied(block)
        order = np.argsort(tied, kind="stable")
        cuts = np.unique(np.searchsorted(tied[order], tied[order][::_CHUNK_ROWS]))[1:]
        places = np.append(np.arange(size, size := size + block.design_size), np.arange(own))
        reached = np.flatnonzero(np.asarray(block.columns)[:-1].any(axis=1))
        reached = reached[places[reached].argsort()]
        columns, errors = np.asarray(block.columns)[reached].T, sigma[block.rows]
        lefts, rights = [], []
        for rows in np.split(order, cuts):
            left, right = _factors(columns[rows], errors[rows])
            lefts.append(left)
            rights.append(right)
        chunked.append(ChunkedBlock(_some_toas(block, order), lefts, rights, places[reached]))
    return FreeWhite(chunked, size)


def _with_ecorr(block: TimingBlock, indices: np.ndarray) -> np.ndarray:
    """Mask the block's TOAs whose ECORR depends on the parameters `indices`."""
    if block.epochs is None:
        return np.zeros(len(block.rows), dtype=bool)
    ecorr = block.epochs.log10_ecorr
    free = np.append(np.isin(ecorr.index_of, indices) & (ecorr.slope != 0), False)
    return np.asarray(free[block.epochs.slot].any(axis=0))


def rival_ecorrs(white: FreeWhite, indices: np.ndarray) -> np.ndarray:
    """Return the pairs of ECORRs that share a fifth of their TOAs or more, as places in `indices`."""
    masks = np.array([np.hstack([_with_ecorr(each.timing, i) for each in white.blocks]) for i in indices])
    both = 1.0 * masks @ masks.T
    return np.argwhere(np.triu(5 * both > np.add.outer(both.diagonal(), both.diagonal()) - both, 1))


def white_parts(white: FreeWhite, indices: np.ndarray, reached: np.ndarray) -> list[WhitePart]:
    """Return the TOAs whose ln L depends on the parameters `indices`.

    `reached` masks the TOAs whose variance they change. Those whose ECORR they change are added.
    """
    parts = []
    for block in (each.timing for each in white.blocks):
        if (touched := reached[block.rows] | _with_ecorr(block, indices)).any():
            tied = _tied(block)
            parts.append(WhitePart(_some_toas(block, np.flatnonzero(np.isin(tied, tied[touched])))))
    return parts
