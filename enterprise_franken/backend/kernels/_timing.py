"""Marginalise a timing model: by QR where the white noise is fixed, and else at each point."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._linalg import cholesky, log_diagonal, solve_lower
from enterprise_franken.backend.kernels._white import BlockNoise, Epochs, Variances, Windows


@jax.jit
def absorb_rows(triangle: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.linalg.qr(jnp.concatenate([triangle, rows]), mode="r")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimingBlock:
    rows: Any
    columns: Any  # (design columns that are not windows + other columns, TOAs)
    epochs: Epochs | None
    windows: Windows | None
    gram: Any  # columns N⁻¹ columnsᵀ if the white noise is fixed, else None
    design_size: int = field(metadata={"static": True})


class ToaArrays(NamedTuple):
    blocks: list[TimingBlock]
    variances: Variances
    residuals: Any


@jax.jit
def block_gram(block: TimingBlock, variance: jax.Array, x: jax.Array) -> jax.Array:
    return block.columns @ BlockNoise(variance, block.epochs, block.windows, x).solve(block.columns).T


def toa_gram(toas: ToaArrays, x: jax.Array, variance: Any, moving: Any) -> tuple[jax.Array, jax.Array]:
    """Return Tᵀ D⁻¹ T and ln det D, where T is the fixed columns followed by `moving`.

    `variance` (TOAs,) adds to the stock white noise. `moving` is (columns, TOAs), or None.
    """
    variance = toas.variances.at(x) + variance
    total, logdet = jnp.zeros(()), jnp.zeros(())
    for block in toas.blocks:
        noise = BlockNoise(variance[block.rows], block.epochs, block.windows, x)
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
