"""The generalised chi-squared distribution, with tails that are right in relative terms.

Q = Σ λᵢ zᵢ² has the cumulant function K(s) = -½ Σ ln(1 - 2λᵢs), and

    P(Q > x) = (1 / 2πi) ∫ exp(K(s) - sx) ds / s

along any path that crosses the real axis upwards between 0 and the first singularity. Imhof's
path runs through 0, so a small tail comes out as the difference of two numbers near ½. Ours
crosses at the saddle point, where the integrand is as small as the answer and nothing cancels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, optimize, special

from enterprise_franken.detection._array import Array

# The trapezoid rule converges exponentially on these paths; this step leaves about 1e-12.
_STEP = 0.05
_NODES_PER_BLOCK = 48
_MAX_BLOCKS = 40
_LOG_NEGLIGIBLE = np.log(1e-13)
_LOG_CANCELLING = np.log(1e3)
# The share of the null variance that rank reduction may drop. ln p moves by about S/N² times this.
_DROPPED_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """The distribution of Σ λᵢ zᵢ² for independent standard normal zᵢ.

    Attributes:
        eigenvalues: The weights λ, shape (n,).
    """

    eigenvalues: Array

    def sf(self, snr: ArrayLike) -> Array:
        """Return the probability of a value above `snr`, in the shape of `snr`."""
        return np.exp(np.vectorize(self._log_sf, otypes=[float])(snr))

    def pdf(self, snr: ArrayLike) -> Array:
        """Return the probability density at `snr`, in the shape of `snr`."""
        return np.exp(np.vectorize(lambda x: self._nearer_tail(x)[2], otypes=[float])(snr))

    def sigma(self, snr: float) -> float:
        """Return the one-sided Gaussian equivalent of `sf(snr)`, finite even where that underflows."""
        side, log_tail, _ = self._nearer_tail(snr)
        return float(-side * special.ndtri_exp(log_tail))

    def _log_sf(self, x: float) -> float:
        side, log_tail, _ = self._nearer_tail(x)
        return log_tail if side > 0 else float(np.log1p(-np.exp(log_tail)))

    @cached_property
    def _known(self) -> dict[float, tuple[int, float, float]]:
        return {}

    def _nearer_tail(self, x: float) -> tuple[int, float, float]:
        """Return the side of the mean that x is on, and the logarithms of that tail and of the density."""
        if (x := float(x)) not in self._known:
            side = 1 if x >= self.eigenvalues.sum() else -1
            scale = np.abs(self.eigenvalues).max()
            log_tail, log_density = _upper_tail(side * self.eigenvalues / scale, side * x / scale)
            self._known[x] = side, log_tail, log_density - np.log(scale)
        return self._known[x]


def _saddle(weights: Array, x: float) -> float:
    def slope(s: float) -> float:
        return float(np.sum(weights / (1 - 2 * s * weights)) - x - 1 / s)

    # With no positive weight there is no singularity, and the slope is positive from here on.
    top = (1 - 1e-15) / (2 * weights.max()) if weights.max() > 0 else (weights.size + 2) / -x
    if x < 0:
        top = min(top, (weights.size + 2) / -x)
    return float(np.exp(optimize.brentq(lambda u: slope(np.exp(u)), -80, np.log(top) - 1e-13, xtol=1e-14)))


def _log_products(offset: NDArray[np.complex128], tilted: Array) -> NDArray[np.complex128]:
    """Return Σᵢ ln(1 - offset tiltedᵢ). The complex logarithm is many times slower so near to 1."""
    real, imaginary = 1 - np.outer(offset.real, tilted), -np.outer(offset.imag, tilted)
    return 0.5 * np.log(real**2 + imaginary**2).sum(axis=1) + 1j * np.arctan2(imaginary, real).sum(axis=1)


def _upper_tail(weights: Array, x: float) -> tuple[float, float]:
    """Return ln P(Q > x) and the logarithm of the density at x."""
    if np.isnan(x):
        return np.nan, np.nan
    if np.isinf(x) or (weights.max() <= 0 <= x):
        return -np.inf, -np.inf
    saddle = _saddle(weights, x)
    tilted = 2 * weights / (1 - 2 * saddle * weights)
    width = (0.5 * np.sum(tilted**2) + saddle**-2) ** -0.5
    log_peak = -0.5 * np.sum(np.log1p(-2 * saddle * weights)) - saddle * x + np.log(width / saddle)

    # With few weights the integrand decays slowly straight up, but fast on a hyperbola that leans
    # the right way. Which way depends on all the weights, so follow three and take the first to die out.
    paths: dict[float, list[NDArray[np.complex128]]] = {0.5: [], -0.5: [], 0.0: []}
    for block in range(_MAX_BLOCKS):
        t = _STEP * (np.arange(_NODES_PER_BLOCK) + block * _NODES_PER_BLOCK + 0.5)
        for lean in list(paths):
            offset = width * (1j * np.sinh(t) + lean * (np.cosh(t) - 1))
            log_term = (
                -0.5 * _log_products(offset, tilted)
                - offset * x
                - np.log(1 + offset / saddle)
                + np.log(np.cosh(t) - 1j * lean * np.sinh(t))
            )
            negligible = np.flatnonzero(log_term.real < _LOG_NEGLIGIBLE)
            end = negligible[0] + 1 if negligible.size else t.size
            if log_term.real[:end].max() > _LOG_CANCELLING:
                del paths[lean]
                continue
            term = np.exp(log_term[:end])
            paths[lean].append(np.array([term.sum(), term @ (saddle + offset[:end])]))
            if negligible.size:
                tail, density = log_peak + np.log(np.sum(paths[lean], axis=0).real * _STEP / np.pi)
                return float(tail), float(density)
    raise ArithmeticError(f"The tail integral did not converge at {x} for {weights.size} weights.")


def pair_sum_null(covariance: Array, coupling: Array, dropped: float = _DROPPED_VARIANCE) -> NullDistribution:
    """Return the distribution of Σ_{a<b} coupling[a, b] uₐ·u_b over its standard deviation.

    Args:
        covariance: The covariance of each independent, zero-mean Gaussian uₐ, shape (P, k, k).
        coupling: Symmetric with a zero diagonal, shape (P, P).
        dropped: The share of the variance that may be left out, for speed.
    """
    variances, directions = np.linalg.eigh(covariance)
    roots = np.sqrt(variances.clip(0))[..., None] * directions.swapaxes(1, 2)
    partners = np.tensordot(coupling**2, covariance, axes=1)
    # Each direction's part in the variance of the sum. Every pair appears twice.
    shares = np.sum((roots @ partners) * roots, axis=-1).clip(0).ravel()
    variance = shares.sum() / 2
    order = np.argsort(shares)
    kept = np.sort(order[np.cumsum(shares[order]) > dropped * variance])
    owner = kept // covariance.shape[-1]
    rows = roots.reshape(shares.size, -1)[kept]
    form = rows @ rows.T
    form *= (coupling / (2 * np.sqrt(variance)))[np.ix_(owner, owner)]
    return NullDistribution(linalg.eigvalsh(form.T, overwrite_a=True, check_finite=False, driver="evd"))
