"""How far the S/N and the amplitude move when faults are mended, with each pulsar's own noise held fixed.

Mending marginalises templates T, which turns W into W − W T (Tᵀ W T)⁻¹ Tᵀ W. The S/N is that of the optimal
statistic under the mean noise, before and after. For the amplitude, each draw of the common spectrum is
weighted by the ratio of its likelihoods after and before.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._findings import Effect
from enterprise_franken.detection.checks.faults._whitened import WhitenedPulsar
from enterprise_franken.detection.statistic._pairs import pair_products

# With fewer effective draws than this, the amplitude has moved too far for weights to follow it.
_FEWEST_DRAWS = 20


@dataclass(frozen=True, eq=False)
class Mending:
    """What one pulsar's f templates do. F is the common columns, scaled to a mean variance of 1.

    Attributes:
        keys: Each template's finding.
        common: Fᵀ W [r, F], (k, 1 + k).
        data: Tᵀ W [r, F], (f, 1 + k).
        gram: Tᵀ W T, (f, f).
        at_draws: Tᵀ W [r, T] at each draw of the common spectrum, (draws, f, 1 + f).
    """

    keys: list[Hashable]
    common: Array
    data: Array
    gram: Array
    at_draws: Array

    @staticmethod
    def of(
        pulsar: WhitenedPulsar, factor: Array, templates: Mapping[Hashable, Array], spectra: Array
    ) -> "Mending":
        """`spectra` is the common variances at each draw, (draws, k)."""
        whitened = pulsar.whiten(np.reshape(list(templates.values()), (-1, len(pulsar.data))).T)
        columns, size = np.hstack([pulsar.data, whitened]), pulsar.data.shape[1]
        products = columns.T @ pulsar.projected(factor, columns)
        common, data, gram = products[1:size, :size], products[size:, :size], products[size:, size:]
        cross = data[:, 1:]
        # A draw adds F Δ Fᵀ to the covariance, which takes W F Δ (I + Z Δ)⁻¹ Fᵀ W from W, for Z = Fᵀ W F.
        change = (spectra / spectra.mean(axis=0) - 1)[: len(spectra) if templates else 0, None]
        system = np.eye(spectra.shape[1]) + common[:, 1:] * change
        solved = np.linalg.solve(system, np.column_stack([common[:, 0], cross.T]))
        at_draws = np.column_stack([data[:, 0], gram]) - (cross * change) @ solved
        return Mending(list(templates), common, data, gram, at_draws)

    def mended(self, keys: Collection[Hashable]) -> tuple[Array, Array | float]:
        """Return `common` once these findings are mended, and ln of each draw's weight."""
        if not (own := [number for number, key in enumerate(self.keys) if key in keys]):
            return self.common, 0.0
        data = self.data[own]
        score = self.at_draws[:, own, :1]
        gram = self.at_draws[..., 1:][:, own][..., own]
        gain = (score.mT @ np.linalg.solve(gram, score))[:, 0, 0] - np.linalg.slogdet(gram)[1]
        return self.common - data[:, 1:].T @ np.linalg.solve(self.gram[np.ix_(own, own)], data), gain / 2


def _snr(common: Array, correlations: Array) -> float:
    """`common` is each pulsar's, (pulsars, k, 1 + k), and `correlations` each pair's."""
    variance = pair_products(common[..., 1:].reshape(len(common), -1)) @ correlations**2
    return float(pair_products(common[..., 0]) @ correlations / np.sqrt(variance)) if variance > 0 else np.nan


def effect_of(
    keys: Collection[Hashable], pulsars: list[Mending], correlations: Array, log10_A: Array | None
) -> Effect:
    """Return the effect of mending some findings. `log10_A` has the draws of the amplitude, if it is free."""
    after, ln_weights = zip(*(pulsar.mended(keys) for pulsar in pulsars), strict=True)
    snr = _snr(np.array(after), correlations) - _snr(
        np.array([each.common for each in pulsars]), correlations
    )
    shift = None
    if log10_A is not None:
        weights = special.softmax(sum(ln_weights, np.zeros(len(log10_A))))
        if weights @ weights < 1 / _FEWEST_DRAWS:
            shift = float(weights @ (log10_A - log10_A.mean()))
    return Effect(snr if np.isfinite(snr) else None, shift)
