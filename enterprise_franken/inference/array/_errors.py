"""Importance weights of a pulsar's stored draws, and the Monte Carlo error from their finite number.

To first order, the posterior mean of any f is in error by Σₐ meanₖ wₐₖ (mₐₖ - mean f), where wₐₖ is the
weight of pulsar a's k-th draw and mₐₖ the mean of f given that draw. We take m to be linear in a few
features of the draw's matrix, and fit it on the second stage's draws. The variance of each pulsar's sum
then follows from the means of batches of its draws, which allows for their autocorrelation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from enterprise_franken.backend.evaluate import OnCommon
from enterprise_franken.backend.kernels import response

_FEATURES, _BATCH, _CHUNK = 10, 40, 128
# Weights fail if their ESS is under the first fraction of the draws, or under the second with a Pareto k̂
# above the third number.
_LEAST_SHARE, _DOUBTFUL_SHARE, _HEAVY_TAIL = 0.04, 0.2, 0.7
# The weights have missed a mode if a feature's variance is this many times as large in the second stage.
# Its draws are then cut into so many stretches, which go to the two halves in turn.
_MISSED, _STRETCHES = 4.0, 32

#: Each draw's term in a pulsar's sum, (2, chains, draws), fitted on each half of the second stage's draws.
Influence = np.ndarray


class Weighed(NamedTuple):
    """The importance weights of one pulsar's stored draws, and the regressors for m."""

    weights: np.ndarray  # (chains, draws), with a mean of 1
    features: np.ndarray  # (chains, draws, features), uncorrelated and of unit variance under the weights
    failed: bool

    def influence(self, values: np.ndarray, numbers: np.ndarray) -> Influence:
        """Return the `Influence` on the mean of f, from its `values` and this pulsar's draw indices."""
        features, offsets = np.concatenate(self.features)[numbers], values - values.mean()
        features = features - features.mean(axis=0)
        if features.var(axis=0).max(initial=0) > _MISSED:
            return self._from_visits(offsets, features, numbers)
        slopes = np.array([half.mean(axis=0) for half in np.array_split(offsets[:, None] * features, 2)])
        return np.moveaxis(self.features @ slopes.T, -1, 0) * self.weights / self.weights.size

    def _from_visits(self, offsets: np.ndarray, features: np.ndarray, numbers: np.ndarray) -> Influence:
        """Take each weight w from how often the chains visited that draw, and fit m by least squares.

        `weights` come from a few values of the common parameters. They can miss a small mode, such as one in
        which the common process stands in for this pulsar's red noise.
        """
        is_odd, halves = np.arange(len(numbers)) * _STRETCHES // len(numbers) % 2 == 1, []
        for half in (is_odd, ~is_odd):
            fitted = features[half] @ np.linalg.lstsq(features[half], offsets[half])[0]
            halves.append(np.bincount(numbers[half], fitted / len(fitted), self.weights.size))
        return np.reshape(halves, (2, *self.weights.shape))

    def own_errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two errors for each own parameter, from their `values`, (chains, draws, parameters).

        They are the variance of the weighted CDF at the median, and what the chains' disagreement will add to
        the square of R-hat.
        """
        if not values.size:
            return np.zeros(0), np.zeros(0)
        weights, flat = self.weights.ravel() / self.weights.size, np.concatenate(values)
        order, ranks = np.argsort(flat, axis=0), np.empty(flat.shape)
        np.put_along_axis(ranks, order, weights[order].cumsum(axis=0) - weights[order] / 2, axis=0)
        terms = np.moveaxis(
            (((ranks < 0.5) - weights @ (ranks < 0.5)) * weights[:, None]).reshape(values.shape), -1, 0
        )
        scores = ndtri(np.clip([ranks, abs(2 * ranks - 1)], 1e-4, 1 - 1e-4)).reshape(2, *values.shape)
        means = (scores * self.weights[..., None]).sum(axis=2) / self.weights.sum(axis=1)[:, None]
        return np.array([variance_of(np.stack([each, each])) for each in terms]), means.var(
            axis=1, ddof=1
        ).max(axis=0)


def variance_of(influence: Influence) -> float:
    """Return the batch-means variance of a pulsar's sum.

    It multiplies the two halves' fits, whose independent noise then averages out. So it may be negative.
    """
    count = max(4, influence.shape[-1] // _BATCH)
    sums = np.add.reduceat(influence, np.arange(count) * influence.shape[-1] // count, axis=-1).reshape(2, -1)
    return float(sums[0] @ sums[1] * sums.shape[1] / (sums.shape[1] - 1))


@np.errstate(all="ignore")
def weigh(table: np.ndarray, ln_evidence: np.ndarray, signals: np.ndarray, size: int) -> Weighed:
    """Weight a pulsar's draws by L / Z, averaged over rows of `signals`: `size` variances, then delays."""
    from arviz_stats.base import array_stats

    spectra, delays = np.hsplit(signals, [size])
    unpack, typical = OnCommon.unpacker(signals.shape[1]), spectra.mean(axis=0)
    ln_weights, features = [], []
    for chain in table:
        for noise in map(unpack, np.array_split(chain, -(-len(chain) // _CHUNK))):
            ln_weights.append(noise.delayed(delays[:, None]).lnlike(spectra[:, None]))
            noise = noise.delayed(delays.mean(axis=0))
            weight, filtered = response(noise.gram, noise.precision(typical))
            features.append(np.hstack([filtered * np.sqrt(typical), weight.diagonal(0, 1, 2) * typical]))
    each = softmax(np.maximum(np.hstack(ln_weights) - ln_evidence.ravel(), -1e300), axis=1)
    weights, share = each.mean(axis=0), float(np.median(1 / (each**2).sum(axis=1))) / ln_evidence.size
    failed = share < _LEAST_SHARE
    if _LEAST_SHARE <= share < _DOUBTFUL_SHARE:  # Pareto k̂: Vehtari et al. 2024, JMLR 25, 72
        failed = bool(array_stats.psislw(-np.log(weights + 1e-300), axis=-1)[1] > _HEAVY_TAIL)

    found = np.nan_to_num(np.hstack([np.vstack(features), (each / (weights + 1e-300)).T]), posinf=0, neginf=0)
    found -= weights @ found
    values, vectors = np.linalg.eigh(found.T * weights @ found)
    kept = np.flatnonzero(values > 1e-6 * max(values[-1], 1e-6))[-_FEATURES:]
    whitened = (found @ (vectors[:, kept] / np.sqrt(values[kept]))).reshape(*ln_evidence.shape, len(kept))
    return Weighed(weights.reshape(ln_evidence.shape) * len(weights), whitened, failed)


def growth_factors(variances: np.ndarray, costs: np.ndarray, allowed: float) -> np.ndarray:
    """How many times its draws each pulsar needs, for the variances to sum to `allowed` at the least cost.

    `costs` are those of the present draws. The best factor goes as √(variance / cost), and is kept under 4.
    """
    need = np.sqrt(variances.clip(0) / costs)
    trials = np.clip(np.geomspace(1, 1e4, 200)[:, None] * need / (need.max() + 1e-300), 1, 4)
    trials = np.where(trials < 1.2, 1, trials)
    enough = (variances / np.where(variances > 0, trials, 1)).sum(axis=1) <= allowed
    return trials[enough.argmax() if enough.any() else 100]
