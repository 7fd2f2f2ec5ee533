"""The reference prior q(c) of the common process: a few spectra φⱼ with weights qⱼ, so that Z is a sum.

The second stage can only reweight noise draws that exist. So the spectra range from none at all, through
the backgrounds that PTAs see, to those that explain all of this pulsar's red noise. Their weights offset
the pulsar's own preference, as in umbrella sampling (Torrie and Valleau 1977, J. Comput. Phys. 23, 187),
so that each gets a share of the draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.constants import Julian_year
from scipy.special import logsumexp, softmax

from enterprise_franken.backend.evaluate import OnCommon
from enterprise_franken.backend.kernels import Array, namespace, special

SPECTRA = 16
# Power laws, as log10 of the characteristic strain at 1 / (10 yr), and γ.
_BACKGROUNDS = np.array(
    [
        (-14.9, 4.3),
        (-14.45, 3.0),
        (-14.3, 5.0),
        (-14.15, 3.7),
        (-14.0, 2.6),
        (-13.95, 4.3),
        (-13.85, 3.3),
        (-13.7, 3.8),
        (-13.4, 3.2),
    ]
)
_GRID = np.reshape(np.meshgrid(np.linspace(-15, -10.5, 31), np.linspace(0.5, 6.5, 7)), (2, -1)).T
_OWN_SPECTRA = 5
# No weight is raised by more than e to this power, or spectra that the pulsar excludes would waste draws.
_MOST_RAISED = 7.0


def _power_laws(frequencies: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """φ = h_c² / (12 π² f³ T) in s², with h_c ∝ f^((3 - γ) / 2), as (laws, frequencies). A delay gets 0."""
    usable = np.where(finite := np.isfinite(frequencies), frequencies, 1.0)
    strain = 10 ** laws[:, :1] * (10 * Julian_year * usable) ** ((3 - laws[:, 1:]) / 2)
    return finite * strain**2 / (12 * np.pi**2 * usable**3) * usable.min(initial=1.0)


class Reference(NamedTuple):
    """The discrete reference prior. The chain's last coordinate, a unit Gaussian, picks j by its quantile."""

    ln_weights: np.ndarray  # (SPECTRA,)
    spectra: np.ndarray  # (SPECTRA, k), in the order of their power
    revisable: bool  # false if the spectra were chosen for one model's posterior

    @staticmethod
    def of(spectra: np.ndarray, revisable: bool = False) -> "Reference":
        return Reference(
            np.zeros(SPECTRA), spectra[np.argsort(spectra.sum(axis=1), kind="stable")], revisable
        )

    @staticmethod
    def wide(frequencies: np.ndarray, noise: list[OnCommon], rng: np.random.Generator) -> "Reference":
        """Return the default spectra. `noise` is the pulsar's likelihood in each chain, without red noise."""
        grid = _power_laws(frequencies, _GRID)
        odds = np.mean([softmax(0.7 * np.maximum(each.lnlike(grid), -1e300)) for each in noise], axis=0)
        own = np.searchsorted(odds.cumsum()[:-1], (np.arange(_OWN_SPECTRA) + rng.random()) / _OWN_SPECTRA)
        none = np.zeros((SPECTRA - len(_BACKGROUNDS) - _OWN_SPECTRA, len(frequencies)))
        return Reference.of(np.vstack([none, _power_laws(frequencies, _BACKGROUNDS), grid[own]]), True)

    @staticmethod
    def unpacked(row: np.ndarray) -> "Reference":
        return Reference(row[1 : 1 + SPECTRA], row[1 + SPECTRA :].reshape(SPECTRA, -1), bool(row[0]))

    def packed(self) -> np.ndarray:
        return np.hstack([self.revisable, self.ln_weights, self.spectra.ravel()])

    def balanced(self, lnlike: np.ndarray) -> "Reference":
        """Return a copy with qⱼ ∝ 1 / (the evidence for φⱼ), from ln L(θ, φⱼ), (draws, SPECTRA)."""
        lnlike = lnlike[np.isfinite(lnlike).any(axis=1)]
        if not len(lnlike):
            return self
        evidence = logsumexp(lnlike - self.ln_evidence(lnlike)[:, None], axis=0)
        ln_weights = np.minimum(evidence.max() - evidence, _MOST_RAISED)
        return self._replace(ln_weights=ln_weights - logsumexp(ln_weights) + np.log(SPECTRA))

    def ln_evidence(self, lnlike: Array) -> Array:
        """ln Z = ln Σⱼ qⱼ L(θ, φⱼ)."""
        terms = lnlike + self.ln_weights
        peak, xp = terms.max(axis=-1), namespace(lnlike)
        return peak + xp.log(xp.exp(terms - peak[..., None]).mean(axis=-1))

    def number(self, z: Array) -> Array:
        return namespace(z).minimum(special(z).ndtr(z[..., -1]) * SPECTRA, SPECTRA - 1).astype(int)

    def at(self, z: Array) -> tuple[Array, Array]:
        """φⱼ and ln qⱼ at a stack of the chain's positions."""
        xp, number = namespace(z), self.number(z)
        return xp.asarray(self.spectra)[number], xp.asarray(self.ln_weights)[number]

    def redrawn(self, lnlike: Array, uniform: Array) -> Array:
        """A Gibbs step of the last coordinate, from ln L(θ, φⱼ) and two uniform variates for each chain."""
        xp, terms = namespace(lnlike), lnlike + self.ln_weights
        sums = xp.exp(terms - terms.max(axis=-1, keepdims=True)).cumsum(axis=-1)
        number = (sums[:, :-1] < uniform[:, :1] * sums[:, -1:]).sum(axis=-1)
        return special(lnlike).ndtri((number + uniform[:, 1].clip(1e-9, 1 - 1e-9)) / SPECTRA)
