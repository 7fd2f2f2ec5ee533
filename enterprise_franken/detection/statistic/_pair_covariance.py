"""The covariance between pulsar pairs that a correlated background causes, and bins that allow for it.

Each pair measures uₐ·u_b, where uₐ is a pulsar's filtered data, weighted by the template. With
S_ab = ⟨uₐ u_bᵀ⟩, Isserlis' theorem gives cov(uₐ·u_b, u_c·u_d) = S_ac : S_bd + S_ad : S_bc.
The bins are those of Allen and Romano (2023).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._modes import Modes
from enterprise_franken.detection.statistic._orf import hellings_downs
from enterprise_franken.detection.statistic._pairs import square

# The matrix of all pairs by all pairs takes 1.3 GB at this many pulsars.
MOST_PULSARS = 160


@dataclass(frozen=True, eq=False)
class Curve:
    """The binned correlations, with the errors that a Hellings-Downs background implies.

    Attributes:
        gamma: The spectral index that the amplitudes refer to.
        draws: The number of noise draws that were averaged.
        angle: Each bin's mean separation in radians, shape (bins,).
        count: Its number of pairs.
        correlation: The estimate of A² Γ(angle), averaged over the draws.
        covariance: Shape (bins, bins): pulsar noise, cosmic variance and the scatter between the draws.
        amplitude2: A², fitted to all pairs with their covariance.
        amplitude2_error: Its standard deviation, which includes cosmic variance too.
    """

    gamma: float
    draws: int
    angle: Array
    count: Array
    correlation: Array
    covariance: Array
    amplitude2: float
    amplitude2_error: float

    @property
    def error(self) -> Array:
        """The standard deviation of `correlation`."""
        return np.sqrt(np.diag(self.covariance))


def _moments(modes: Modes) -> Array:
    """Return S_ab, flattened to shape (P, P, k²), if the model's common process is a background."""
    count, k = modes.filtered.shape
    carried = (np.sqrt(modes.template)[:, None] * modes.response * np.sqrt(modes.phi)[:, None]).reshape(-1, k)
    moments = (carried @ carried.T).reshape(count, k, count, k).swapaxes(1, 2).copy()
    moments *= square(hellings_downs(modes.angle))[..., None, None]
    moments[np.diag_indices(count)] = modes.template_covariance()
    return moments.reshape(count, count, -1)


def pair_covariance(modes: Modes) -> Array:
    """Return the covariance of the pairs' products at one noise point, shape (pairs, pairs)."""
    count = len(modes.filtered)
    if count > MOST_PULSARS:
        raise FrankenError(f"The covariance between pairs takes at most {MOST_PULSARS} pulsars, not {count}.")
    moments = _moments(modes)
    covariance = np.empty((modes.angle.size,) * 2)
    start = 0
    for a in range(count - 1):
        # The pairs (a, b) against themselves and all that follow.
        c, d = np.triu_indices(count - a, 1)
        products = moments[a + 1 :, a:] @ moments[a, a:].T
        rows = products[:, c, d] + products[:, d, c]
        end = start + len(rows)
        covariance[start:end, start:], covariance[start:, start:end] = rows, rows.T
        start = end
    return covariance


def bins_between_zeros(angle: Array, usable: NDArray[np.bool_], bins: int) -> list[NDArray[np.intp]]:
    """Group the pairs in about equal numbers, with no group across a zero of the Hellings-Downs curve.

    A bin's estimate is scaled to the curve at its centre, so a bin centred on a zero would show no error.
    """
    if bins < 1:
        raise FrankenError(f"bins must be at least 1, not {bins}.")
    order = np.flatnonzero(usable)[np.argsort(angle[usable], kind="stable")]
    zeros = [optimize.brentq(hellings_downs, *ends) for ends in ((0.1, np.pi / 2), (np.pi / 2, np.pi))]
    edges = [0, *np.searchsorted(angle[order], zeros), order.size]
    lobes = [order[low:high] for low, high in pairwise(edges) if high > low]
    sizes, parts = np.array([lobe.size for lobe in lobes]), np.ones(len(lobes), dtype=int)
    while parts.sum() < min(bins, order.size):
        parts[np.argmax(sizes / parts)] += 1
    return [group for lobe, n in zip(lobes, parts, strict=True) for group in np.array_split(lobe, n)]


def _best_weights(covariance: Array, mean: Array) -> Array:
    """Return the weights of the unbiased estimate of A² with the least variance, given E = A² `mean`."""
    scale = np.diag(covariance) ** -0.5
    scaled = scale[:, None] * covariance * scale
    weights = scale * linalg.cho_solve(linalg.cho_factor(scaled, overwrite_a=True), scale * mean)
    return weights / (weights @ mean)


def binned_curve(draws: Iterable[Modes], groups: list[NDArray[np.intp]]) -> Curve:
    """Estimate each bin at each draw, and average. All draws must have one template."""
    estimates, covariances = [], []
    for modes in draws:
        sums, covariance = modes.sums(), pair_covariance(modes)
        mean = hellings_downs(modes.angle) * sums.response
        angle = np.array([modes.angle[group].mean() for group in groups])
        weights = np.zeros((len(groups) + 1, mean.size))
        targets = zip([*groups, np.concatenate(groups)], [*hellings_downs(angle), 1], strict=True)
        for row, (group, height) in zip(weights, targets, strict=True):
            row[group] = height * _best_weights(covariance[np.ix_(group, group)], mean[group])
        estimates.append(weights @ sums.product)
        covariances.append(weights @ covariance @ weights.T)
    values = np.mean(estimates, axis=0)
    total = np.mean(covariances, axis=0) + np.cov(estimates, rowvar=False, ddof=0)
    return Curve(
        gamma=float(modes.gamma),
        draws=len(estimates),
        angle=angle,
        count=np.array([group.size for group in groups]),
        correlation=values[:-1],
        covariance=total[:-1, :-1],
        amplitude2=float(values[-1]),
        amplitude2_error=float(np.sqrt(total[-1, -1])),
    )


def variance_in_background(modes: Modes, weights: Array) -> Array:
    """Return the variance of each row of `weights` @ products, without the matrix of all pairs."""
    count, k = modes.filtered.shape
    moments = _moments(modes).reshape(count, -1)
    mixed = ((square(row) @ moments).reshape(count, count, k, k) for row in weights)
    return np.array([np.einsum("abij,baji->", each, each) / 2 for each in mixed])
