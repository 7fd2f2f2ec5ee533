"""Marginalise a timing model at each point, for a pulsar whose white noise or a basis is free."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from enterprise_franken.backend.kernels._arrays import Array, namespace
from enterprise_franken.backend.kernels._schur import eliminate
from enterprise_franken.backend.kernels._white import BlockNoise, Epochs, Variances, Windows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimingBlock:
    """TOAs that share no timing-model column and no ECORR epoch with the pulsar's others."""

    rows: Array
    columns: Array  # (design columns that are not windows + other columns, TOAs)
    epochs: Epochs | None
    windows: Windows | None
    gram: Array | None  # columns N⁻¹ columnsᵀ, if the white noise is fixed
    design_size: int = field(metadata={"static": True})

    def noise(self, variance: Array, x: Array) -> BlockNoise:
        """The block's white noise, from the variances of all the pulsar's TOAs."""
        return BlockNoise(variance[self.rows], self.epochs, self.windows, x)

    def gram_under(self, noise: BlockNoise) -> Array:
        return self.columns @ noise.solve(self.columns).T if self.gram is None else self.gram


class ToaArrays(NamedTuple):
    blocks: list[TimingBlock]
    variances: Variances
    residuals: Array


def toa_gram(toas: ToaArrays, x: Array, variances: list[Array], moving: Array | None) -> tuple[Array, Array]:
    """Return Tᵀ D⁻¹ T and ln det D. T is the fixed columns, then those that depend on parameters, `moving`.

    `variances`, each (TOAs,), add to the stock white noise. `moving` is (columns, TOAs).
    """
    xp = namespace(x)
    variance = toas.variances.at(x) + sum(variances)
    total = logdet = xp.zeros(())
    for block in toas.blocks:
        noise = block.noise(variance, x)
        gram = block.gram_under(noise)
        if moving is not None:
            solved = noise.solve(moving[:, block.rows]).T
            cross = block.columns @ solved
            gram = xp.block([[gram, cross], [cross.T, moving[:, block.rows] @ solved]])
        size = block.design_size
        step, rest = eliminate(gram, slice(size), slice(size, None), xp.zeros(size))
        total, logdet = total + rest, logdet + noise.logdet + step.logdet
    return total, logdet
