"""Each pulsar's data, filtered down to the Fourier modes of the common process."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import Julian_year

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._orf import Orf, correlation
from enterprise_franken.detection.statistic._pairs import PairSums, Spectrum, pair_products


def _bin_widths(frequencies: Array) -> Array:
    distinct, index = np.unique(frequencies, return_inverse=True)
    return np.diff(distinct, prepend=0)[index]


def unit_power_law(frequencies: Array, gamma: Array | float) -> Array:
    """Return the variance in s² of each mode for a strain amplitude of 1 at 1/yr, shape (..., k)."""
    shape = (frequencies * Julian_year) ** -np.asarray(gamma)[..., None]
    return shape * Julian_year**3 / (12 * np.pi**2) * _bin_widths(frequencies)


def spectral_index(frequencies: Array, phi: Array) -> Array:
    """Return γ where the spectrum `phi` (..., k) is a power law, and NaN where it is not."""
    if np.ptp(frequencies) == 0:
        return np.full(phi.shape[:-1], np.nan)
    x = np.log(frequencies) - np.log(frequencies).mean()
    y = np.log(np.where(phi > 0, phi, np.nan) / _bin_widths(frequencies))
    slope = y @ x / (x @ x)
    return np.where(np.ptp(y - slope[..., None] * x, axis=-1) < 1e-8, -slope, np.nan)


def _scaled(matrices: Array, spectrum: Array) -> Array:
    root = np.sqrt(spectrum)[..., None, :]
    return matrices * (root[..., None] * root[..., None, :])


def _traces(matrices: Array) -> Array:
    """Return tr(Mₐ M_b) of positive semi-definite matrices, which only rounding can make negative."""
    return pair_products(matrices.reshape(*matrices.shape[:-2], -1)).clip(0)


@dataclass(frozen=True, eq=False)
class Modes:
    """All that the statistic needs, at one noise point or at a leading axis of them.

    Attributes:
        frequencies: The frequency of each mode in Hz, shape (k,).
        angle: The separation of each pair, shape (pairs,).
        filtered: X = Fᵀ W r for the weights W, shape (..., P, k).
        response: Z = Fᵀ W F, shape (..., P, k, k).
        covariance: The null covariance of X. It is `response` itself when W = C⁻¹.
        phi: The model's common spectrum in each pulsar, shape (..., P, k).
        gamma: The spectral index of the power law that is searched for, shape (...).
    """

    frequencies: Array
    angle: Array
    filtered: Array
    response: Array
    covariance: Array
    phi: Array
    gamma: Array

    @property
    def template(self) -> Array:
        return unit_power_law(self.frequencies, self.gamma)

    def template_covariance(self) -> Array:
        return _scaled(self.covariance, self.template)

    def sums(self) -> PairSums:
        template = self.template
        response = _traces(_scaled(self.response, template))
        variance = response if self.covariance is self.response else _traces(self.template_covariance())
        product = pair_products(self.filtered * np.sqrt(template)[..., None, :])
        return PairSums(self.angle, product, response, variance)

    def spectrum(self, orf: Orf, *, narrowband: bool) -> Spectrum:
        """Estimate the power in each frequency bin.

        Gaps and the timing model leak power between bins. Unless `narrowband`, the normalisation
        expects the other bins to hold the model's spectrum, averaged over the pulsars, in proportion.
        """
        gamma = correlation(orf, self.angle)
        distinct, phi = np.unique(self.frequencies), self.phi.mean(axis=-2)
        flat = (*self.filtered.shape[:-1], -1)
        columns = []
        for frequency in distinct:
            own = self.frequencies == frequency
            rows = self.response[..., own, :]
            if narrowband:
                rows = rows[..., own]
            else:
                level = phi[..., own].mean(axis=-1, keepdims=True)
                if not np.all(level > 0):
                    raise FrankenError(
                        f"The model has no common power at {frequency:.3g} Hz: use narrowband=True."
                    )
                rows = rows * np.sqrt(phi / level)[..., None, None, :]
            product = pair_products(self.filtered[..., own]) @ gamma
            norm = pair_products(rows.reshape(flat)) @ gamma**2
            deviation = np.sqrt(_traces(self.covariance[..., own, :][..., own]) @ gamma**2)
            columns.append((product / norm, deviation / np.abs(norm), product / deviation))
        power, error, snr = np.moveaxis(np.array(columns), 0, -1)
        return Spectrum(distinct, power, error, snr)
