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

from enterprise_franken.backend._linalg import cholesky, log_diagonal, solve_lower
from enterprise_franken.backend._noise import Epochs, Noise, Windows, cluster_epochs, find_windows
from enterprise_franken.backend._parameters import Scalars
from enterprise_franken.backend._timing import column_space, find_blocks
from enterprise_franken.backend._white import Variances, WhiteNoise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LiveBlock:
    rows: Any
    columns: Any  # (design columns that are not windows + other columns, TOAs)
    epochs: Epochs | None
    windows: Windows | None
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
        blocks.append(LiveBlock(rows, basis.T * sigma[rows], clusters, windows, None, basis.shape[1]))
    return blocks, whitened, logdet


def with_columns(block: LiveBlock, columns: np.ndarray, white: WhiteNoise, x: np.ndarray) -> LiveBlock:
    """Append the pulsar's fixed columns (TOAs, k), and their Gram matrix if that is fixed too."""
    block = replace(block, columns=np.vstack([block.columns, columns[block.rows].T]))
    if len(white.indices):
        return block
    return replace(block, gram=_fixed_gram(block, white.variance(x)[block.rows], x))


@jax.jit
def _fixed_gram(block: LiveBlock, variance: jax.Array, x: jax.Array) -> jax.Array:
    return block.columns @ Noise(variance, block.epochs, block.windows, x).solve(block.columns).T


def live_gram(live: Live, x: jax.Array, variance: Any, moving: Any) -> tuple[jax.Array, jax.Array]:
    """Return Tᵀ D⁻¹ T and ln det D, where T is the fixed columns followed by `moving`.

    `variance` (TOAs,) adds to the stock white noise. `moving` is (columns, TOAs), or None.
    """
    variance = live.variances.at(x) + variance
    total, logdet = jnp.zeros(()), jnp.zeros(())
    for block in live.blocks:
        noise = Noise(variance[block.rows], block.epochs, block.windows, x)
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
