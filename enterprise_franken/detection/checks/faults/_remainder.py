"""What is left of a pulsar's TOAs once the timing model, the noise and any templates are fitted."""

from typing import Any

import numpy as np
from scipy import linalg, sparse, special
from scipy.constants import day

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._owners import systems_of
from enterprise_franken.detection.checks.faults._whitened import (
    VISIBLE,
    WhitenedPulsar,
    blocks_of,
    row_squares,
)


def standardised(score: Any, information: Array, white: Array) -> Array:
    """Return score / √information, or 0 where the model absorbs the template."""
    return score / np.sqrt(np.where(information > VISIBLE * white, information, np.inf))


def inflation(standard: Array) -> float:
    """Return the variance of values that should have a variance of 1, or 1 if it is not clearly more.

    Values beyond 4σ, by the median's measure of σ, are left out. The logarithm scatters by √(2 / n).
    """
    if len(standard) < 5:
        return 1.0
    sizes = np.abs(standard)
    variance = float(np.mean(sizes[sizes <= 4 * np.median(sizes) / special.ndtri(0.75)] ** 2))
    return variance if variance > np.exp(2.5 * np.sqrt(2 / len(sizes))) else 1.0


class Series:
    """Weighted means of whitened residuals, backend after backend, each of unit variance before any fit.

    Attributes:
        means: Their orthonormal weights, sparse, (means, n).
        first: The first TOA of each.
        variance: What the fit leaves of each one's, (means,).
        covariance: That of each with the next.
    """

    def __init__(self, order: Any, starts: Any, weight: Array) -> None:
        group, weight = np.cumsum(starts) - 1, weight[order]
        self.means = sparse.csr_array((np.sqrt(weight / np.bincount(group, weight)[group]), (group, order)))
        self.first, self.variance, self.covariance = order[starts], np.ones(starts.sum()), np.zeros(group[-1])

    def fit(self, basis: Array) -> None:
        fitted = self.means @ basis
        self.variance -= row_squares(fitted)
        self.covariance -= np.einsum("ij,ij->i", fitted[1:], fitted[:-1])


class Remainder:
    """It is made from B and the factor of `WhitenedPulsar.factorised`, and keeps nothing as large as B.

    Attributes:
        whitened: P H r, (n,), whose covariance is P.
        unmended: The same before any template was marginalised.
        information: The diagonal of W, (n,).
        series: The single TOAs, and the daily means.
    """

    def __init__(self, psr: Any, pulsar: WhitenedPulsar, basis: Array, factor: Array) -> None:
        self.name, self.mjd, self.mhz, self.factor = psr.name, psr.toas / day, psr.freqs, factor
        self.systems, self.system = systems_of(psr)
        self._whiten, self._white = pulsar.whiten, pulsar.whiten.inverse_diagonal()
        # Not by time within a day, since barycentric TOAs of one observation are sorted by their residuals.
        order = np.lexsort((psr.toaerrs, self.mhz, days := np.floor(self.mjd), self.system))
        new_day = (np.diff(self.system[order], prepend=-1) != 0) | (np.diff(days[order], prepend=-1) != 0)
        self.series = [Series(order, starts, self._white) for starts in (order >= 0, new_day)]
        self.whitened = pulsar.data[:, 0] - basis @ (basis.T @ pulsar.data[:, 0])
        self.information = self._white
        self.unmended, self._more = self.whitened, np.zeros((len(order), 0))
        self._fit(basis)

    def _fit(self, basis: Array) -> None:
        for block in map(np.ascontiguousarray, blocks_of(basis)):
            self.information = self.information - row_squares(self._whiten.transposed(block))
            for series in self.series:
                series.fit(block)

    def marginalise(self, pulsar: WhitenedPulsar, templates: Array) -> None:
        """`templates` is (n, f)."""
        whitened = self._whiten(templates)
        images = pulsar.projected(self.factor, whitened) - self._more @ (self._more.T @ whitened)
        factor = linalg.cholesky(whitened.T @ images, lower=True)
        more = linalg.solve_triangular(factor, images.T, lower=True).T
        along = linalg.solve_triangular(factor, whitened.T @ self.whitened, lower=True)
        self._more, self.whitened = np.hstack([self._more, more]), self.whitened - more @ along
        self._fit(more)

    def standard(self) -> Array:
        """Return each TOA's leave-one-out residual in σ, which is (W r)ᵢ / √Wᵢᵢ."""
        return standardised(
            self._whiten.transposed(self.whitened[:, None])[:, 0], self.information, self._white
        )

    def inflation(self) -> Array:
        """Return the `inflation` of those in each TOA's backend, (n,)."""
        standard = self.standard()
        members = ((self.system == number) & (standard != 0) for number in range(len(self.systems)))
        return np.array([inflation(standard[own]) for own in members])[self.system]
