"""Cross-correlations of pulsar pairs, and the least-squares fits to them.

Every array may have a leading axis of chain draws. Pairs run over a < b, row by row, as in
enterprise_extensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._orf import Orf, correlation


@dataclass(frozen=True, eq=False)
class Pairs:
    """The measured correlation of each pulsar pair.

    Attributes:
        names: The two pulsars of each pair.
        angle: Their separation in radians, shape (pairs,).
        correlation: An estimate of A² Γ(angle), shape (..., pairs). 0 if the pair holds no information.
        error: Its standard deviation with no correlated signal. Infinite if the pair holds no information.
    """

    names: tuple[tuple[str, str], ...]
    angle: Array
    correlation: Array
    error: Array


@dataclass(frozen=True, eq=False)
class JointFit:
    """Several correlations fitted together.

    Attributes:
        orfs: The correlations, in the order of the last axis below.
        amplitude2: The squared amplitude of each, shape (..., orfs).
        covariance: Its covariance with no correlated signal, shape (..., orfs, orfs).
    """

    orfs: tuple[Orf, ...]
    amplitude2: Array
    covariance: Array

    @property
    def amplitude2_error(self) -> Array:
        """The standard deviation of `amplitude2`."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def snr(self) -> Array:
        """`amplitude2` over its standard deviation."""
        return self.amplitude2 / self.amplitude2_error


@dataclass(frozen=True, eq=False)
class Binned:
    """Pair correlations averaged in bins of separation that hold equal numbers of pairs.

    Attributes:
        angle: The weighted mean separation in radians, shape (..., bins).
        correlation: The weighted mean of A² Γ.
        error: Its standard deviation with no correlated signal. Cosmic variance is not included.
        count: The number of pairs, shape (bins,).
    """

    angle: Array
    correlation: Array
    error: Array
    count: Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The correlated power at each frequency.

    Attributes:
        frequencies: In Hz, shape (frequencies,).
        power: The variance of one Fourier coefficient in s², which is the square of a free
            spectrum's ρ, shape (..., frequencies).
        error: Its standard deviation with no correlated signal.
        snr: The S/N of the correlations at that frequency alone.
    """

    frequencies: Array
    power: Array
    error: Array
    snr: Array


def pair_products(vectors: Array) -> Array:
    """Return vₐ·v_b for each pair a < b, from shape (..., P, n) to (..., pairs)."""
    first, second = np.triu_indices(vectors.shape[-2], 1)
    return (vectors @ vectors.swapaxes(-1, -2))[..., first, second]


def square(pairs: Array) -> Array:
    """Return the symmetric matrix, with a zero diagonal, of one value for each pair."""
    return squareform(pairs, checks=False)


@dataclass(frozen=True, eq=False)
class PairSums:
    """For each pair, a product of data whose mean is A² Γ `response` and whose null variance is `variance`.

    The two are equal when the weights are optimal. Pairs are uncorrelated under the null.
    """

    angle: Array
    product: Array
    response: Array
    variance: Array

    def fit(self, orf: Orf) -> tuple[Array, Array]:
        """Return A² and its standard deviation for one correlation."""
        gamma = correlation(orf, self.angle)
        norm = self.response @ gamma**2
        if not np.all(norm > 0):
            raise FrankenError(
                f"No pulsar pair is sensitive to the correlation {orf!r}: it is zero at every separation, "
                "or the timing models absorb the common process. Add pulsars, or choose another orf."
            )
        return self.product @ gamma / norm, np.sqrt(self.variance @ gamma**2) / norm

    def joint(self, orfs: Sequence[Orf]) -> JointFit:
        orfs = (orfs,) if isinstance(orfs, str) else tuple(orfs)
        design = np.array([correlation(orf, self.angle) for orf in orfs]).reshape(len(orfs), self.angle.size)
        outer = design[:, None] * design
        normal = np.tensordot(self.response, outer, axes=(-1, -1))
        if not orfs or np.any(np.linalg.matrix_rank(normal, hermitian=True) < len(orfs)):
            raise FrankenError(
                f"{self.angle.size} pulsar pairs cannot tell the correlations {list(orfs)} apart. "
                "Fit fewer of them, each once, or add pulsars."
            )
        inverse = np.linalg.inv(normal)
        amplitude2 = (inverse @ (self.product @ design.T)[..., None])[..., 0]
        return JointFit(
            orfs, amplitude2, inverse @ np.tensordot(self.variance, outer, axes=(-1, -1)) @ inverse
        )

    def binned(self, bins: int) -> Binned:
        if bins < 1:
            raise FrankenError(f"bins must be at least 1, not {bins}.")
        informative = np.flatnonzero(np.atleast_2d(self.response > 0).all(axis=0))
        order = informative[np.argsort(self.angle[informative], kind="stable")]
        groups = np.array_split(order, min(bins, order.size))

        def total(values: Array) -> Array:
            return np.stack([values[..., group].sum(axis=-1) for group in groups], axis=-1)

        weight = total(self.response)
        return Binned(
            angle=total(self.response * self.angle) / weight,
            correlation=total(self.product) / weight,
            error=np.sqrt(total(self.variance)) / weight,
            count=np.array([group.size for group in groups]),
        )

    def pairs(self, pulsars: Sequence[str]) -> Pairs:
        known = self.response > 0
        response = np.where(known, self.response, 1)
        first, second = np.triu_indices(len(pulsars), 1)
        return Pairs(
            names=tuple((pulsars[a], pulsars[b]) for a, b in zip(first, second, strict=True)),
            angle=self.angle,
            correlation=np.where(known, self.product / response, 0),
            error=np.where(known, np.sqrt(self.variance) / response, np.inf),
        )
