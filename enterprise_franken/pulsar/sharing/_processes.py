"""A pulsar's red, dispersion and scattering noise, for the checks: power laws that are fitted to its TOAs.

The releases' own values would not do. Each describes its own years, and some releases have none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special
from scipy.constants import Julian_year

from enterprise_franken.readers import Dataset

#: Just above the parallax's, in Hz.
_HIGHEST = 2.5 / Julian_year
_MOST_HARMONICS = 80
#: A dataset's spin also takes up noise of periods beyond the span.
_SUBHARMONICS = (0.25, 0.5)
#: Those of ln(S/N²) and of the spectral index.
_BOUNDS = ((-5.0, 32.0), (0.0, 7.0))


@dataclass(frozen=True, eq=False)
class Processes:
    """Sines and cosines at f `frequencies`, once for each of the p chromatic `indices`."""

    start: float
    frequencies: np.ndarray
    indices: tuple[int, ...]

    @classmethod
    def of(cls, datasets: Sequence[Dataset]) -> "Processes":
        toas = np.concatenate([dataset.toas for dataset in datasets])
        span = max(float(np.ptp(toas)), Julian_year)
        harmonics = np.r_[_SUBHARMONICS, 1 : min(int(_HIGHEST * span), _MOST_HARMONICS) + 1]
        waves = np.concatenate([_wavelengths(dataset) for dataset in datasets])
        return cls(toas.min(), harmonics / span, (0, 2, 4) if np.ptp(waves) > 0.01 else (0,))

    def basis(self, dataset: Dataset) -> np.ndarray:
        """Of shape (n, 2 f p)."""
        phases = 2 * np.pi * np.outer(dataset.toas - self.start, self.frequencies)
        waves = np.hstack([np.sin(phases), np.cos(phases)])
        return np.hstack([waves * _wavelengths(dataset)[:, None] ** index for index in self.indices])

    def fit(self, basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The coefficients' likeliest standard deviations, from whitened data less their timing model.

        Each power law's amplitude is its total S/N², which hardly covaries with its index.
        """
        gram, product = basis.T @ basis, basis.T @ residuals
        widths = np.tile(np.log(np.diff(self.frequencies, prepend=0)), 2)
        slope = -np.tile(np.log(self.frequencies), 2)
        seen = np.log(np.diag(gram) + 1e-30 * gram.max() + 1e-300).reshape(len(self.indices), -1)

        def spectra(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            strength, index = x.reshape(-1, 2).T[:, :, None]
            shares = special.log_softmax(seen + widths + index * slope, axis=1)
            by_index = slope - np.sum(np.exp(shares) * slope, axis=1, keepdims=True)
            return np.exp((strength + shares - seen) / 2).ravel(), by_index

        def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
            sigma, by_index = spectra(x)
            factor = linalg.cholesky(np.eye(len(sigma)) + gram * np.outer(sigma, sigma), check_finite=False)
            inverse = linalg.lapack.dtrtri(factor)[0]
            z = inverse @ (inverse.T @ (sigma * product))
            left = residuals - basis @ (sigma * z)
            by_power = (1 - np.sum(inverse**2, axis=1) - z**2).reshape(by_index.shape)
            gradient = np.column_stack([by_power.sum(axis=1), np.sum(by_power * by_index, axis=1)])
            return left @ left + z @ z + 2 * np.log(np.diag(factor)).sum(), gradient.ravel()

        # From above, since the likelihood is flat in a process that is too weak to see.
        start = [np.clip(np.log(1 + residuals @ residuals), *_BOUNDS[0]), 3.0] * len(self.indices)
        bounds, options = _BOUNDS * len(self.indices), {"ftol": 1e-5, "maxfun": 200}
        found = optimize.minimize(
            deviance, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return spectra(found.x)[0]


def _wavelengths(dataset: Dataset) -> np.ndarray:
    """Relative to that at 1400 MHz. A radio frequency of zero marks a dedispersed TOA."""
    return 1400 / np.where(dataset.freqs > 0, dataset.freqs, np.inf)
