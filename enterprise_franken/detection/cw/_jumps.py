"""Proposals of a whole new binary, from a density that is fitted to earlier draws."""

from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace, special
from enterprise_franken.detection.cw._source import PERIODIC, SOURCE
from enterprise_franken.inference.mcmc import Mixture, Random, fit_mixture

# The data measure the phases of the two circular polarisations, φ₀ ± 2ψ, so those are what is fitted.
_TO_PHASES = np.eye(len(SOURCE))
_TO_PHASES[-2:, -2:] = [[1, -1], [1, 1]]
_FROM_PHASES = np.linalg.inv(_TO_PHASES)


def _gaussian(source: Array, cut: np.ndarray) -> Array:
    """Coordinates that are unit Gaussians under the prior. Each angle starts at its `cut`."""
    uniform = source @ _TO_PHASES - cut
    return special(source).ndtri(
        namespace(source).where(PERIODIC, uniform % 1, uniform).clip(1e-12, 1 - 1e-12)
    )


class Jumps(NamedTuple):
    """An independence proposal for the `free` coordinates of `SourcePrior`."""

    mixture: Mixture
    cut: np.ndarray
    free: np.ndarray

    @staticmethod
    def fitted(draws: np.ndarray, others: np.ndarray, free: np.ndarray, rng: np.random.Generator) -> "Jumps":
        """`others` are binaries that keep a small share, such as the scan's likeliest."""
        mean = np.exp(2j * np.pi * draws @ _TO_PHASES).mean(axis=0)
        cut = PERIODIC * (np.angle(mean) / (2 * np.pi) + 0.5)
        main, rest = (np.asarray(_gaussian(each, cut))[:, free] for each in (draws, others))
        return Jumps(fit_mixture(main, rest, np.zeros(0), rng), cut, free)

    def offer(self, random: Random, source: Array) -> Array:
        xp, drawn = namespace(source), self.mixture.draw(random, (len(source),)).clip(-7, 7)
        new = (special(source).ndtr(drawn) @ np.eye(len(SOURCE))[self.free] + self.cut) @ _FROM_PHASES
        return xp.where(self.free, xp.where(PERIODIC, new % 1, new), source)

    def ln_weight(self, source: Array) -> Array:
        """ln of the prior over the proposal's density, up to a constant."""
        z = _gaussian(source, self.cut)[..., self.free]
        return -0.5 * (z**2).sum(axis=-1) - self.mixture.log_density(z)
