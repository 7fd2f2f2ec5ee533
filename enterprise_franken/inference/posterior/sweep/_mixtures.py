"""Fit a proposal to the warm-up draws of each block of parameters."""

from typing import Any

import numpy as np

from enterprise_franken.inference.posterior.sweep._proposals import Mixtures

# The parts of a proposal, each with its number of components and its weight: the posterior, a coarse and
# stretched fit of it, the draws that it covers worst, the tempered posterior, and the prior.
# The last three reach the rare modes.
_PARTS = _POSTERIOR, _STRETCHED, _OUTLIERS, _TEMPERED, _PRIOR = (
    (6, 0.76),
    (2, 0.1),
    (2, 0.05),
    (3, 0.06),
    (1, 0.03),
)
COMPONENTS = sum(count for count, _ in _PARTS)
# Chains that have not yet spread out give too narrow a fit, which would then keep them from spreading.
# So the stretched part takes over from the first as the independent draws get fewer than this.
_STRETCH, _ENOUGH_DRAWS = 2.5, 40
_OUTLIER_SHARE, _FEWEST_OUTLIERS = 0.03, 12
_MOST_DRAWS, _ITERATIONS = 3000, 15
# A Student-t is wider than the Gaussian of the same scale matrix.
_NARROWER = 0.85
_PULL = 0.6

_Fit = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, means, covariances


def _seeds(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++: (blocks, count, draws), one where a draw is nearest to a seed."""
    blocks, draws, _ = points.shape
    odds, distances = np.ones((blocks, draws)), []
    for _ in range(count):
        seed = points[np.arange(blocks), (odds / rng.exponential(size=odds.shape)).argmax(axis=1)]
        distances.append(((points - seed[:, None]) ** 2).sum(axis=-1))
        odds = np.min(distances, axis=0)
    return (np.argmin(distances, axis=0)[:, None] == np.arange(count)[:, None]).astype(float)


def _gaussian_mixtures(
    draws: np.ndarray, count: int, worth: np.ndarray, rng: np.random.Generator
) -> tuple[_Fit, np.ndarray]:
    """Expectation-maximisation on (blocks, draws, dimensions). Also return each draw's log-density.

    scikit-learn fits one mixture a call, and an array needs a thousand. A chain also repeats its points,
    so each covariance is pulled towards the whole sample's, or a component would collapse on one. The
    pull is the stronger, the less a block's draws are `worth`, as a share of independent ones.
    """
    blocks, length, size = draws.shape
    centre, spread = draws.mean(axis=1, keepdims=True), draws.std(axis=1, keepdims=True) + 1e-4
    points = (draws - centre) / spread
    usual = (points.mT @ points / length + 1e-3 * np.eye(size))[:, None] * count ** (-2 / size)
    padded = np.concatenate([points, np.ones((blocks, length, 1))], axis=-1)
    products = (padded[..., None] * padded[..., None, :]).reshape(blocks, length, -1)
    share, pull = _seeds(points, count, rng), (_PULL * (size + 2) / worth)[:, None, None, None]
    for _ in range(_ITERATIONS):
        sums = (share @ products).reshape(blocks, count, size + 1, size + 1)
        mass = sums[..., -1:, -1:] + 1e-3
        mean = sums[..., :-1, -1:] / mass
        covariance = (sums[..., :-1, :-1] - mass * mean * mean.mT + pull * usual) / (mass + pull)
        precision = np.linalg.inv(covariance)
        edge = -precision @ mean
        corner = np.linalg.slogdet(covariance)[1][..., None, None] - 2 * np.log(mass) - mean.mT @ edge
        form = np.block([[precision, edge], [edge.mT, corner]]).reshape(blocks, count, -1)
        share = -0.5 * form @ products.mT
        peak = share.max(axis=1, keepdims=True)
        share = np.exp(np.maximum(share - peak, -50.0))
        total = share.sum(axis=1, keepdims=True)
        share /= total
    scales = spread[..., None] * spread[:, :, None]
    return (mass[..., 0, 0], centre + spread * mean[..., 0], covariance * scales), (peak + np.log(total))[
        :, 0
    ]


def _thinned(draws: np.ndarray) -> np.ndarray:
    return draws[:, :: -(-draws.shape[1] // _MOST_DRAWS)]


def _unit_gaussians(blocks: int, count: int, size: int) -> _Fit:
    return (
        np.ones((blocks, count)),
        np.zeros((blocks, count, size)),
        np.tile(np.eye(size), (blocks, count, 1, 1)),
    )


def _worth(draws: np.ndarray) -> np.ndarray:
    """From the largest correlation between successive draws, (blocks,)."""
    moved = (np.diff(draws, axis=1) ** 2).mean(axis=1) / (2 * draws.var(axis=1) + 1e-12)
    return np.clip(moved / (2 - moved).clip(1), 0.02, 1).min(axis=1)


def _fit(draws: np.ndarray, tempered: np.ndarray, rng: np.random.Generator) -> _Fit:
    worth = _worth(draws)
    main, density = _gaussian_mixtures(draws, _POSTERIOR[0], worth, rng)
    worst = np.argsort(density, axis=1)[:, : max(_FEWEST_OUTLIERS, int(_OUTLIER_SHARE * density.shape[1]))]
    weight, mean, covariance = _gaussian_mixtures(draws, _STRETCHED[0], worth, rng)[0]
    parts = [
        main,
        (weight, mean, _STRETCH**2 * covariance),
        _gaussian_mixtures(np.take_along_axis(draws, worst[..., None], 1), _OUTLIERS[0], worth, rng)[0],
        _gaussian_mixtures(tempered, _TEMPERED[0], _worth(tempered), rng)[0],
        _unit_gaussians(len(draws), _PRIOR[0], draws.shape[-1]),
    ]
    shares = np.tile([share for _, share in _PARTS], (len(draws), 1))
    doubt = _POSTERIOR[1] / (1 + (worth * draws.shape[1] / _ENOUGH_DRAWS) ** 2)
    shares[:, :2] += doubt[:, None] * [-0.8, 0.8]
    # A small mode is proposed more often than it was seen: too seldom, and the chain sticks in it.
    weights = [
        share[:, None] * w**0.75 / (w**0.75).sum(axis=1, keepdims=True)
        for share, (w, _, _) in zip(shares.T, parts, strict=True)
    ]
    _, means, covariances = zip(*parts, strict=True)
    return np.hstack(weights), np.hstack(means), _NARROWER * np.hstack(covariances)


def fit_mixtures(
    indices: np.ndarray, draws: np.ndarray, tempered: np.ndarray, rng: np.random.Generator
) -> Mixtures:
    """Fit each block in `indices`, (..., dimensions). Without `draws` it is the prior."""
    blocks, source = np.unique(indices.reshape(-1, indices.shape[-1]), axis=0, return_inverse=True)
    weight, mean, covariance = _unit_gaussians(len(blocks), COMPONENTS, indices.shape[-1])
    weight /= COMPONENTS
    sizes = (blocks < draws.shape[1]).sum(axis=1)
    for size in np.unique(sizes[sizes > 0]) if len(draws) else ():
        rows = np.flatnonzero(sizes == size)
        posterior, wider = [
            _thinned(each[:, blocks[rows, :size]].swapaxes(0, 1)) for each in (draws, tempered)
        ]
        weight[rows], mean[rows, :, :size], covariance[rows, :, :size, :size] = _fit(posterior, wider, rng)
    factor = np.linalg.cholesky(covariance)
    log_height = np.log(weight) - np.log(factor.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    tables: tuple[Any, ...] = weight, mean, factor, np.linalg.inv(factor), log_height
    return Mixtures(*(table[source.reshape(indices.shape[:-1])] for table in tables))
