"""Marginalise a timing model at each evaluation, when white noise, a basis or a delay is free.

The blocks are conditioned once: the design matrix becomes orthonormal at a typical white noise,
and the other columns lose their part along it. Neither changes the marginal likelihood.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken.backend._linalg import cholesky, invert, log_diagonal, solve_lower
from enterprise_franken.backend._parameters import Scalars
from enterprise_franken.backend._timing import column_space, find_blocks
from enterprise_franken.backend._white import Variances, WhiteNoise


class Epochs(NamedTuple):
    """ECORR epochs in clusters of those that overlap, each cluster padded to the largest."""

    slot: Any  # (layers, TOAs): flat index of each epoch that a TOA is in, out of range for none
    log10_ecorr: Scalars  # (clusters, width)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LiveBlock:
    rows: Any
    columns: Any  # (design + other columns, TOAs)
    epochs: Epochs | None
    gram: Any  # columns N⁻¹ columnsᵀ if the white noise is fixed, else None
    design_size: int = field(metadata={"static": True})


class Live(NamedTuple):
    blocks: list[LiveBlock]
    variances: Variances
    residuals: Any


def condition(
    design: np.ndarray, columns: np.ndarray, sigma: np.ndarray, white: WhiteNoise
) -> tuple[list[LiveBlock], np.ndarray, float]:
    """Return blocks with their design columns alone, `columns` projected and over `sigma`, and a ln det."""
    whitened, blocks, logdet = columns / sigma[:, None], [], 0.0
    for rows, used, epochs in find_blocks(design, white.epochs):
        basis, triangle = scipy.linalg.qr(design[np.ix_(rows, used)] / sigma[rows, None], mode="economic")
        span, design_logdet = column_space(triangle)
        basis = basis if span is None else basis @ span
        whitened[rows] -= basis @ (basis.T @ whitened[rows])
        logdet += design_logdet
        clusters = None
        if len(epochs):
            clusters = _cluster(
                white.epochs[rows][:, epochs], Scalars(*(a[epochs] for a in white.log10_ecorr))
            )
        blocks.append(LiveBlock(rows, basis.T * sigma[rows], clusters, None, basis.shape[1]))
    return blocks, whitened, logdet


def _cluster(members: sparse.csr_array, log10_ecorr: Scalars) -> Epochs:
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


def with_columns(block: LiveBlock, columns: np.ndarray, white: WhiteNoise, x: np.ndarray) -> LiveBlock:
    """Append the pulsar's fixed columns (TOAs, k), and their Gram matrix if that is fixed too."""
    block = replace(block, columns=np.vstack([block.columns, columns[block.rows].T]))
    if len(white.indices):
        return block
    return replace(block, gram=_fixed_gram(block, white.variance(x)[block.rows], x))


class _Noise:
    """Solves with one block's N by the Woodbury identity."""

    def __init__(self, variance: jax.Array, epochs: Epochs | None, x: jax.Array) -> None:
        self._weights, self._epochs = 1 / variance, epochs
        self.logdet = jnp.log(variance).sum()
        if epochs is None:
            return
        log_variance = np.log(100) * epochs.log10_ecorr.at(x)
        count, width = log_variance.shape
        inner = jnp.zeros((count * width, width))
        for one in epochs.slot:
            for other in epochs.slot:
                both = self._weights * (other < count * width)
                inner = inner.at[one, other % width].add(both, mode="drop")
        inner = inner.reshape(count, width, width) + jnp.exp(-log_variance)[..., None] * jnp.eye(width)
        self._inverse, logdet = (1 / inner, jnp.log(inner)) if width == 1 else invert(inner)
        self.logdet += logdet.sum() + log_variance.sum()

    def solve(self, rows: jax.Array) -> jax.Array:
        """rows N⁻¹, for `rows` of shape (k, TOAs)."""
        if self._epochs is None:
            return rows * self._weights
        count, width, _ = self._inverse.shape
        sums = sum(jax.ops.segment_sum((rows * self._weights).T, s, count * width) for s in self._epochs.slot)
        offsets = jnp.einsum("cij,cjk->kci", self._inverse, jnp.reshape(sums, (count, width, -1)))
        offsets = jnp.pad(offsets.reshape(len(rows), -1), ((0, 0), (0, 1)))
        return (rows - sum(offsets[:, slot] for slot in self._epochs.slot)) * self._weights


@jax.jit
def _fixed_gram(block: LiveBlock, variance: jax.Array, x: jax.Array) -> jax.Array:
    return block.columns @ _Noise(variance, block.epochs, x).solve(block.columns).T


def live_gram(live: Live, x: jax.Array, variance: Any, moving: Any) -> tuple[jax.Array, jax.Array]:
    """Return Tᵀ D⁻¹ T and ln det D, where T is the fixed columns followed by `moving`.

    `variance` (TOAs,) adds to the stock white noise. `moving` is (columns, TOAs), or None.
    """
    variance = live.variances.at(x) + variance
    total, logdet = jnp.zeros(()), jnp.zeros(())
    for block in live.blocks:
        noise = _Noise(variance[block.rows], block.epochs, x)
        gram = block.columns @ noise.solve(block.columns).T if block.gram is None else block.gram
        if moving is not None:
            solved = noise.solve(moving[:, block.rows]).T
            cross = block.columns @ solved
            gram = jnp.block([[gram, cross], [cross.T, moving[:, block.rows] @ solved]])
        size = block.design_size
        factor = cholesky(gram[:size, :size])
        along = solve_lower(factor, gram[:size, size:])
        total += gram[size:, size:] - along.T @ along
        logdet += noise.logdet + 2 * log_diagonal(factor)
    return total, logdet
