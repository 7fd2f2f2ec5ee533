"""Dropout factors: does each pulsar share the common process that the others see?

The Bayes factor against pulsar a having it is the posterior mean of Lₐ(without) / Lₐ(with). That ratio
is wild, because without the common process the pulsar's own red noise must take its place. So both
likelihoods are first averaged over the pulsar's noise, by importance sampling. A posterior of two stages
has stored draws for that. With any other chain, the red noise gets trial values at each draw. The draw's
own value is one of them, which makes the ratio of the sums unbiased.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, special

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.backend import (
    AcceleratedPTA,
    Projected,
    accelerate,
    landmarks,
    objective,
    one_blas_thread,
    project,
)
from enterprise_franken.detection._array import Array
from enterprise_franken.detection._chain import choose_draws, read_chain
from enterprise_franken.inference import variance_of_mean, weights_by_pulsar

_TRIALS, _SPECTRA = 12, 100
_CELLS = 32
# The proposals learn from this share of the draws, which the result leaves out.
_PILOT = 0.25
_FEWEST_EFFECTIVE = 20


@dataclass(frozen=True, eq=False)
class Dropout:
    """Each pulsar's support for the common process. The arrays have shape (P,).

    Attributes:
        pulsars: The pulsars' names.
        ln_factor: The log Bayes factor for the pulsar having the common process, given the other pulsars.
        error: Its Monte Carlo standard error.
        reliable: False where under 20 draws carry the estimate. It is then likely to be too high.
    """

    pulsars: tuple[str, ...]
    ln_factor: Array
    error: Array
    reliable: Array


class _Proposal:
    """A density that is constant in the cells of a grid over the prior of one pulsar's red noise."""

    def __init__(self, columns: Any, lower: Array, upper: Array, samples: Array) -> None:
        self.columns, self._lower, self._width = columns, lower[columns], (upper - lower)[columns] / _CELLS
        self._shape = (_CELLS,) * len(columns)
        self._mass = np.full(_CELLS ** len(columns), float(_CELLS) ** -len(columns))
        self.learn(samples, np.ones(len(samples)), share=0.4, blur=0.5)

    def _cells(self, x: Array) -> Any:
        index = ((x[:, self.columns] - self._lower) // self._width).astype(int).clip(0, _CELLS - 1)
        return np.ravel_multi_index(tuple(index.T), self._shape)

    def learn(self, x: Array, weights: Array, *, share: float, blur: float) -> None:
        """Move `share` of the probability to where the weighted points `x` lie."""
        counts = np.bincount(self._cells(x), weights, self._mass.size)
        smooth = ndimage.gaussian_filter(counts.reshape(self._shape), blur).ravel()
        self._mass = (1 - share) * self._mass + share * smooth / smooth.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        index = np.transpose(np.unravel_index(rng.choice(self._mass.size, count, p=self._mass), self._shape))
        return self._lower + self._width * (index + rng.random(index.shape))

    def ln_density(self, x: Array) -> Array:
        return np.log(self._mass[self._cells(x)])


def _gain_without(projected: Projected) -> Array:
    """Return ln L(without the signal) - ln L(with it), shape (..., P)."""
    root, data, phi = projected
    covariance = np.eye(phi.shape[-1]) - (root * phi[..., None, :]) @ root.swapaxes(-1, -2)
    quadratic = np.sum(data * (np.linalg.solve(covariance, data[..., None])[..., 0] - data), axis=-1)
    return -0.5 * (quadratic + np.linalg.slogdet(covariance)[1])


def _from_stored(ln_weights: Array) -> tuple[float, float, bool]:
    """Return one pulsar's entries of `Dropout`, from `weights_by_pulsar`."""
    evidence = special.logsumexp(ln_weights, axis=(1, 2))
    weights, odds = np.exp(ln_weights - evidence[:, None, None]), special.softmax(-evidence[:-1])
    # The error of the stored draws, by their first-order terms, and that of the few common spectra.
    terms = (np.tensordot(odds, weights[:-1], axes=1) - weights[-1]) * weights[-1].size
    error = np.sqrt(variance_of_mean(terms) + np.sum(odds**2) - 1 / len(odds) + 1e-15)
    carried = max(np.sum(weights[-1] ** 2), np.sum(odds**2)) < 1 / _FEWEST_EFFECTIVE
    return np.log(len(odds)) - special.logsumexp(evidence[-1] - evidence[:-1]), error, bool(carried)


def dropout_factors(
    pta: Any, posterior: Any, *, signal: str = "gw", draws: int = 400, seed: int = 0
) -> Dropout:
    """Compute each pulsar's Bayes factor for sharing the common process, against its own noise alone.

    Args:
        pta: A model whose common process is uncorrelated, such as `curn`.
        posterior: Its `Posterior`, or any chain that `optimal_statistic` takes.
        signal: The name of the common process.
        draws: How many samples to use. Each costs 12 likelihoods. With stored noise, 100 are used at most.
        seed: For their choice, and for the trial values.
    """
    pta = pta if isinstance(pta, AcceleratedPTA) else accelerate(pta)
    target, projection = objective(pta), project(pta, signal)
    if not target.separable:
        raise FrankenError("Dropout factors need a model with independent pulsars and priors, such as curn.")
    chain = read_chain(posterior, target.names)
    samples, lower, upper = chain.of_model(target.names), np.asarray(target.lower), np.asarray(target.upper)
    if chain.posterior is not None:
        chain.posterior.check(pta)
    rng = np.random.default_rng(seed)
    chosen = rng.permutation(choose_draws(samples, draws, seed))
    if len(chosen) < 4:
        raise FrankenError(f"Dropout factors need at least 4 draws, not {len(chosen)}.")
    if chain.posterior and (stored := weights_by_pulsar(pta, chain.posterior, chosen[:_SPECTRA], signal)):
        return Dropout(
            tuple(projection.pulsars), *map(np.array, zip(*map(_from_stored, stored), strict=True))
        )
    bounded = np.isfinite(upper - lower)
    red = [each.red_noise[bounded[each.red_noise]] for each in landmarks(pta, besides=signal)]
    # The pulsars take their random numbers in the order of their names, whatever the model's order.
    proposals = {
        int(a): _Proposal(red[a], lower, upper, samples)
        for a in np.argsort(projection.pulsars)
        if 1 <= len(red[a]) <= 2
    }

    def trials(draw: Array) -> tuple[Array, Array]:
        """Return the points, and their log weights (trials, P) without the signal over the sum with it."""
        x = np.tile(draw, (_TRIALS if proposals else 1, 1))
        for proposal in proposals.values():
            x[1:, proposal.columns] = proposal.draw(_TRIALS - 1, rng)
        priors = np.array([target.prior_terms(row)[0] for row in x])
        projected, weights = projection.with_likelihoods(x)
        weights = np.where(np.isfinite(weights), weights, -np.inf)
        for a, proposal in proposals.items():
            weights[:, a] += priors[:, proposal.columns].sum(axis=1) - proposal.ln_density(x)
        weights -= special.logsumexp(weights, axis=0)
        return x, weights + _gain_without(projected)

    pilot = int(_PILOT * len(chosen))
    with one_blas_thread():
        x, weights = map(np.concatenate, zip(*map(trials, chosen[:pilot]), strict=True))
        for a, proposal in proposals.items():
            # The root keeps one lucky trial from taking all the probability.
            proposal.learn(x, special.softmax(weights[:, a] / 2), share=0.45, blur=1.0)
        rest = progress(chosen[pilot:], what="Dropout factors", unit="draw")
        ratios = np.array([special.logsumexp(trials(draw)[1], axis=0) for draw in rest])
    squares = np.sum(special.softmax(ratios, axis=0) ** 2, axis=0)
    return Dropout(
        pulsars=tuple(projection.pulsars),
        ln_factor=np.log(len(ratios)) - special.logsumexp(ratios, axis=0),
        error=np.sqrt((squares - 1 / len(ratios)).clip(0)),
        reliable=squares < 1 / _FEWEST_EFFECTIVE,
    )
