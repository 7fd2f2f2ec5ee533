"""A proposal density for a few parameters: a mixture of Student-t densities, fitted to earlier draws.

Besides a fit of the posterior it has wide parts, so that no chain sticks in a tail or a rare mode
(Giordani and Kohn 2010, J. Comput. Graph. Stat. 19, 243).
"""

from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace

# Each part's number of components and its weight: the posterior, a coarse and stretched fit of it, the
# draws that it covers worst, the tempered posterior, and the prior.
_POSTERIOR, _STRETCHED, _OUTLIERS, _TEMPERED, _PRIOR = _PARTS = (
    (6, 0.74),
    (2, 0.1),
    (2, 0.05),
    (3, 0.07),
    (1, 0.04),
)
# Chains that have not yet spread out give too narrow a fit, which would then keep them from spreading.
# So the stretched part takes over from the first as the independent draws get fewer than this.
_STRETCH, _ENOUGH_DRAWS = 2.5, 40
_ITERATIONS = 10
_DEGREES_OF_FREEDOM = 6  # even, so that χ² is a sum of exponential variates

_Fit = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, means, covariances


class Mixture(NamedTuple):
    weight: np.ndarray  # (components,)
    mean: np.ndarray  # (components, dimensions)
    factor: np.ndarray  # (components, dimensions, dimensions): the lower root of the scale matrix
    inverse: np.ndarray
    log_height: np.ndarray  # (components,): ln (weight / det factor)

    def with_prior_share(self, share: float) -> "Mixture":
        """With that much more weight on the last component, which is the prior unless there are peaks."""
        weight = (1 - share) * self.weight + share * np.eye(len(self.weight))[-1]
        return self._replace(weight=weight, log_height=self.log_height + np.log(weight / self.weight))

    def scatter(self, random: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The means of components chosen by weight, and Gaussian vectors with their scale matrices."""
        normal = random.standard_normal((*shape, 1, self.mean.shape[1]))
        xp = namespace(normal)
        component = xp.searchsorted(self.weight.cumsum()[:-1], random.random(shape))
        return xp.asarray(self.mean)[component], (xp.asarray(self.factor)[component] * normal).sum(axis=-1)

    def draw(self, random: Any, shape: tuple[int, ...]) -> Array:
        mean, scatter = self.scatter(random, shape)
        uniform = random.random((_DEGREES_OF_FREEDOM // 2, *shape, 1)).prod(axis=0)
        return mean + scatter * (-2 / _DEGREES_OF_FREEDOM * namespace(uniform).log(uniform)) ** -0.5

    def log_density(self, values: Array) -> Array:
        """Return the log-density at `values`, (..., dimensions), up to a constant."""
        xp, size = namespace(values), self.mean.shape[1]
        whitened = values @ self.inverse.reshape(-1, size).T - (self.inverse @ self.mean[..., None]).ravel()
        squares = (whitened**2).reshape(*values.shape[:-1], -1, size).sum(axis=-1)
        peak = self.log_height.max()
        tails = (1 + squares / _DEGREES_OF_FREEDOM) ** (-0.5 * (_DEGREES_OF_FREEDOM + size))
        return peak + xp.log(tails @ np.exp(self.log_height - peak))


def _gaussians(
    draws: np.ndarray, count: int, worth: float, rng: np.random.Generator
) -> tuple[_Fit, np.ndarray]:
    """Expectation-maximisation from k-means++ seeds. Also return each draw's log-density.

    A chain repeats its points, on which scikit-learn's components collapse. So each covariance is pulled
    towards the whole sample's: the more strongly, the less a draw is `worth` beside an independent one.
    """
    length, size = draws.shape
    centre, spread = draws.mean(axis=0), draws.std(axis=0) + 1e-4
    points = (draws - centre) / spread
    usual = (points.T @ points / length + 1e-3 * np.eye(size)) * count ** (-2 / size)
    padded = np.column_stack([points, np.ones(length)])
    products = (padded[..., None] * padded[:, None]).reshape(length, -1)
    odds, distances = np.ones(length), []
    for _ in range(count):
        distances.append(((points - points[(odds / rng.exponential(size=length)).argmax()]) ** 2).sum(axis=1))
        odds = np.min(distances, axis=0)
    share, pull = 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None]), 0.6 * (size + 2) / worth
    for _ in range(_ITERATIONS):
        sums = (share @ products).reshape(count, size + 1, size + 1)
        mass = sums[:, -1:, -1:] + 1e-3
        mean = sums[:, :-1, -1:] / mass
        covariance = (sums[:, :-1, :-1] - mass * mean * mean.mT + pull * usual) / (mass + pull)
        offsets = points.T - mean
        squares = (offsets * (np.linalg.inv(covariance) @ offsets)).sum(axis=1)
        share = np.log(mass[:, 0]) - 0.5 * (squares + np.linalg.slogdet(covariance)[1][:, None])
        peak = share.max(axis=0)
        share = np.exp(np.maximum(share - peak, -50.0))
        total = share.sum(axis=0)
        share /= total
    return (
        mass.ravel(),
        centre + spread * mean[..., 0],
        covariance * np.outer(spread, spread),
    ), peak + np.log(total)


def _worth(draws: np.ndarray) -> float:
    """Return the rough ESS per draw, (1 - ρ) / (1 + ρ), for the largest lag-1 autocorrelation ρ."""
    moved = (np.diff(draws, axis=0) ** 2).mean(axis=0) / (2 * draws.var(axis=0) + 1e-12)
    return float(np.clip(moved / (2 - moved).clip(1), 0.02, 1).min())


def fit_mixture(
    draws: np.ndarray, tempered: np.ndarray, peaks: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """Fit a proposal to (draws, dimensions) in `Coordinates`. A row of `peaks` is [weight, centre, width]."""
    size = draws.shape[1]
    parts: list[_Fit] = [(np.ones(1), np.zeros((1, size)), np.eye(size)[None])]
    shares = np.ones(1)
    if len(draws):
        worth = _worth(draws)
        main, density = _gaussians(draws, _POSTERIOR[0], worth, rng)
        worst = np.argsort(density)[: max(12, len(draws) // 30)]
        weight, mean, covariance = _gaussians(draws, _STRETCHED[0], worth, rng)[0]
        parts[:0] = [
            main,
            (weight, mean, _STRETCH**2 * covariance),
            _gaussians(draws[worst], _OUTLIERS[0], worth, rng)[0],
            _gaussians(tempered, _TEMPERED[0], _worth(tempered), rng)[0],
        ]
        shares = np.array([share for _, share in _PARTS])
        shares[:2] += _POSTERIOR[1] / (1 + (worth * len(draws) / _ENOUGH_DRAWS) ** 2) * np.array([-0.8, 0.8])
    if len(peaks):
        parts.append(
            (peaks[:, 0] + 1e-6, peaks[:, 1 : 1 + size], peaks[:, 1 + size :, None] ** 2 * np.eye(size))
        )
        shares = np.append(0.7 * shares, 0.3)
    masses, means, covariances = zip(*parts, strict=True)
    # A small mode is proposed more often than it was seen: too seldom, and the chain sticks in it.
    weight = np.hstack([share * m**0.75 / (m**0.75).sum() for share, m in zip(shares, masses, strict=True)])
    factor = np.linalg.cholesky(0.85 * np.vstack(covariances))  # A Student-t is wider than its scale.
    log_height = np.log(weight) - np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
    return Mixture(weight, np.vstack(means), factor, np.linalg.inv(factor), log_height)
