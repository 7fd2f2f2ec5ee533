"""One Gibbs sweep over a binary, the pulsars' distances and phases, their noise and the background.

The noise is sampled as in `inference.array`, by choosing among each pulsar's stored draws. Given that and
the correlated part of the background, the pulsars are independent, and a waveform is its values at the
nodes. A step in the strain or the orientation needs no new waveform, so those are made more often
(Bécsy, Cornish and Digman 2022, Phys. Rev. D 105, 122003). Every step sums over a grid of each pulsar
term's phases. The grid passes through the present phase, which keeps the chain exact.
"""

from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import (
    Array,
    for_rows,
    marginal_gain,
    namespace,
    response,
    usable_variance,
    with_last_row,
)
from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._jumps import Jumps
from enterprise_franken.detection.cw._products import Background, marginalised
from enterprise_franken.detection.cw._source import PERIODIC, SLOW, Box, SourcePrior
from enterprise_franken.inference.mcmc import Mixture, Random, coefficients

_PHASES = 2 * np.pi * np.arange(24)[:, None, None] / 24
_SLOW_STEPS, _FAST_STEPS, _JUMPS = 4, 3, 3
# How many distances each pulsar holds during the jumps.
_MEMBERS = 4


class Chains(NamedTuple):
    """Each array has a row for each chain."""

    source: Array  # in the coordinates of `SourcePrior`
    distances: Array  # each pulsar's, in standard deviations from its mean
    phases: Array  # each pulsar term's at the reference time, arg(A e^{iχ})
    numbers: Array  # of each pulsar's noise draw
    position: Array  # the background's parameters, in their `Coordinates`
    xi: Array


class NoiseTables(NamedTuple):
    """For each pulsar and each of its noise draws, without the background."""

    grams: Array  # Bᵀ C⁻¹ [B, r], (pulsars, draws, m, m + 1)
    on_fourier: Array  # Fᵀ C⁻¹ F with a spare last row and column, as in `OnCommon`
    ln_weights: Array  # ln L − ln Z, where the first stage drew from prior × Z
    fourier: Array  # F at the nodes, (m, k)


class Proposals(NamedTuple):
    sources: Array  # earlier draws, whose differences are proposed (ter Braak and Vrugt 2008)
    positions: Array
    resolved: Array  # for each pulsar, whether the data measure its pulsar term's frequency
    free: Array  # for each of the source's coordinates, whether it moves
    jumps: Jumps | None
    background: Mixture | None  # fitted to its parameters, if it has any


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _choose(accepted: Array, new: Any, old: Any) -> Any:
    """Each array of `new` where a step is accepted, and that of `old` elsewhere."""
    where = namespace(accepted).where
    return [
        where(accepted.reshape(accepted.shape + (1,) * (a.ndim - accepted.ndim)), a, b)
        for a, b in zip(new, old, strict=True)
    ]


def _accepts(random: Random, ln_ratio: Array) -> Array:
    return namespace(ln_ratio).log(random.random(ln_ratio.shape)) < ln_ratio


def _gumbel_choice(random: Random, ln_weights: Array) -> Array:
    """An index along the first axis, drawn in proportion to the weights."""
    log = namespace(ln_weights).log
    return (ln_weights - log(-log(random.random(ln_weights.shape)))).argmax(axis=0)


def _difference(random: Random, earlier: Array, count: int) -> Array:
    """A symmetric step: the difference of two earlier draws or a Gaussian, of a random size."""
    kind, size, *picks = random.random((4, count, 1))
    xp, normal = namespace(kind), random.standard_normal((count, earlier.shape[1]))
    one, other = (xp.asarray(earlier)[(each[:, 0] * len(earlier)).astype(int)] for each in picks)
    scale = xp.minimum(1, 10 ** (0.5 - 2 * size))
    return xp.where(kind < 0.7, scale * (one - other), 10 ** (-3 * size) * normal)


class Sweep:
    """Steps the noise once, and the binary in several `rounds`.

    From random numbers and `Chains`, it gives the new `Chains`, and then the rounds' results, each (chains,
    rounds, ...): the `Chains` but for ξ, each pulsar's ln Λ, (s|r), and each pulsar's (s|s).
    """

    def __init__(
        self,
        prior: SourcePrior,
        background: Background,
        noise: NoiseTables,
        steps: Proposals,
        box: Box,
        rounds: int,
    ) -> None:
        self._prior, self._background, self._noise, self._steps = prior, background, noise, steps
        self._pulsars, self._box, self._rounds = np.arange(len(noise.grams)), box, rounds

    def _of_draws(self, numbers: Array, wave: Array) -> tuple[Array, Array]:
        """Fᵀ C⁻¹ [F, r] and ln L / Z of those noise draws, with the binary subtracted."""
        xp, noise = namespace(numbers), self._noise
        on_fourier, ln_weights = (xp.asarray(each)[self._pulsars, numbers] for each in noise[1:3])

        def with_wave(own: Array, wave: Array) -> tuple[Array, Array]:
            grams = xp.asarray(noise.grams)[self._pulsars, own]
            return _times(grams[..., :-1], wave), grams[..., -1] + 0

        pulled, data = for_rows(with_wave, numbers, wave)
        gain = (wave * (data - 0.5 * pulled)).sum(axis=-1)
        return with_last_row(on_fourier, (data - pulled) @ noise.fourier), ln_weights + gain

    def _mean(self, x: Array, xi: Array) -> Array:
        """The correlated part of the background's coefficients."""
        correlated = self._background.correlated
        return correlated.delays(correlated.amplitudes(x), xi) if correlated else 0 * xi[:, 0]

    def _gain(self, gram: Array, x: Array, xi: Array) -> Array:
        """What the background adds to each pulsar's ln L, given ξ."""
        mean, data = self._mean(x, xi), gram[..., -1, :-1]
        pulled = _times(gram[..., :-1, :-1], mean)
        precision = 1 / usable_variance(self._background.own_variance(x))
        shifted = with_last_row(gram, data - pulled)
        return marginal_gain(shifted, precision) + (mean * (data - 0.5 * pulled)).sum(axis=-1)

    def _background_steps(self, random: Random, on_fourier: Array, position: Array, xi: Array) -> Array:
        """Return the background's new position, after two independence proposals and a symmetric one."""
        if not (mixture := self._steps.background):
            return position

        def density(trial: Array) -> Array:
            x, lnprior = self._background.coordinates.with_prior(trial)
            return self._gain(on_fourier, x, xi).sum(axis=1) + lnprior

        now = density(position)
        for is_symmetric in (False, False, True):
            if is_symmetric:
                trial, odds = position + _difference(random, self._steps.positions, len(position)), 0.0
            else:
                trial = mixture.draw(random, (len(position),))
                odds = mixture.log_density(position) - mixture.log_density(trial)
            value = density(trial)
            position, now = _choose(_accepts(random, value - now + odds), (trial, value), (position, now))
        return position

    def _noise_steps(self, random: Random, chains: Chains, wave: Array) -> tuple[Chains, tuple[Array, Array]]:
        """Also return the matrix of (x|y)₀ and the vector of (x|r)₀, where r lacks the correlated delays."""
        background, noise, xi, position = self._background, self._noise, chains.xi, chains.position
        x, xp = background.coordinates.vector(position), namespace(position)
        offered = (random.random(chains.numbers.shape) * noise.grams.shape[1]).astype(int)
        old, new = self._of_draws(chains.numbers, wave), self._of_draws(offered, wave)
        accepted = _accepts(random, new[1] + self._gain(new[0], x, xi) - old[1] - self._gain(old[0], x, xi))
        numbers, on_fourier = _choose(accepted, (offered, new[0]), (chains.numbers, old[0]))

        for _ in range(self._rounds if background.correlated else 1):
            position = self._background_steps(random, on_fourier, position, xi)
            x = background.coordinates.vector(position)
            variance = background.own_variance(x)
            if background.correlated:
                given = (
                    background.correlated.amplitudes(x),
                    *response(on_fourier, 1 / usable_variance(variance)),
                )
                xi = coefficients.step(random, xi, background.correlated, *given, xp.ones(()))[0]

        def of_chain(own: Array, variance: Array) -> Array:
            return marginalised(xp.asarray(noise.grams)[self._pulsars, own], noise.fourier, variance)

        grams = for_rows(of_chain, numbers, variance)
        data = grams[..., -1] - _times(grams[..., :-1], self._mean(x, xi) @ noise.fourier.T)
        return chains._replace(numbers=numbers, position=position, xi=xi), (grams[..., :-1], data)

    def _products(self, source: Array, distances: Array, weights: Array, data: Array) -> tuple[Array, Array]:
        """(x|y)₀, (chains, pulsars, 4, 4), and (x|r)₀, for the four waveforms of `SourcePrior.templates`."""
        templates = self._prior.templates(source, distances)
        return templates @ weights @ templates.mT, _times(templates, data)

    def _by_phase(self, source: Array, trials: tuple[Array, Array], matrix: Array, along: Array) -> Array:
        """ln Λ of each pulsar at each trial phase, whose cosine and sine are (trials, chains, pulsars)."""
        earth, (cos, sin) = self._prior.amplitudes(source), trials
        size, pulled = namespace(earth).linalg.norm(earth, axis=-1), _times(matrix[..., :2], earth)
        of_earth = -(earth * (along[..., :2] + 0.5 * pulled[..., :2])).sum(axis=-1)
        linear, half = size[..., None] * (along + pulled)[..., 2:], 0.5 * size**2
        cc, cs, ss = half * matrix[..., 2, 2], 2 * half * matrix[..., 2, 3], half * matrix[..., 3, 3]
        return of_earth + cos * (linear[..., 0] - cc * cos - cs * sin) + sin * (linear[..., 1] - ss * sin)

    def _offer(self, random: Random, source: Array, moving: np.ndarray) -> tuple[Array, Array]:
        """New coordinates from a symmetric proposal, and ln of their prior, which is 0 or −∞."""
        xp, (kind, share) = namespace(source), random.random((2, len(source), 1))
        step = xp.where(
            kind < 0.2,
            random.random(source.shape) - source,
            _difference(random, self._steps.sources, len(source)),
        )
        # Half of the steps move every coordinate that may, and the others a few.
        chosen = (share < 0.5) | (random.random(source.shape) < 0.4)
        trial = source + step * chosen * moving * self._steps.free
        trial = xp.where(PERIODIC, trial % 1, trial)
        inside = self._box.holds(trial)
        return xp.where(inside[:, None], trial, source), xp.where(inside, 0, -np.inf)

    def _jumps(
        self,
        random: Random,
        jumps: Jumps,
        chains: Chains,
        grid: tuple[Array, Array],
        given: tuple[Array, Array],
    ) -> tuple[Array, Array]:
        """Return the source and the distances after some proposals of a whole new source.

        A new source puts the pulsar terms at other frequencies, which the present distances seldom suit. So
        each distance is joined by a few from its prior, the steps see their mean Λ, and then one of them is
        chosen again (Neal 2011, arXiv:1101.0387).
        """
        (source, distances), (weights, data), xp = chains[:2], given, namespace(*chains)
        members = xp.concatenate([distances[None], random.standard_normal((_MEMBERS - 1, *distances.shape))])

        def weigh(trial: Array) -> tuple[Array, Array]:
            each = xp.broadcast_to(trial, (_MEMBERS, *trial.shape))
            templates = xp.moveaxis(self._prior.templates(each, members), 0, 2)
            weighted = (templates.reshape(*distances.shape, 4 * _MEMBERS, -1) @ weights).reshape(
                templates.shape
            )
            products = weighted @ templates.mT, _times(templates, data[:, :, None])
            by_phase = self._by_phase(
                trial, (grid[0][:, None], grid[1][:, None]), *(xp.moveaxis(p, 2, 0) for p in products)
            )
            ratios = waveform.log_mean_exp(by_phase)
            return waveform.log_mean_exp(ratios).sum(axis=1) + jumps.ln_weight(trial), ratios.swapaxes(0, 1)

        now = source, *weigh(source)
        for _ in range(_JUMPS):
            new = (trial := jumps.offer(random, source)), *weigh(trial)
            now = _choose(_accepts(random, new[1] - now[1]), new, now)
        chosen = _gumbel_choice(random, now[2].swapaxes(0, 1))
        return now[0], xp.take_along_axis(members, chosen[None], axis=0)[0]

    def __call__(self, random: Random, *arrays: Array) -> tuple[Array, ...]:
        prior, chains, taken = self._prior, Chains(*arrays), []
        signal = prior.coefficients(chains.source, chains.phases)
        wave = (signal[..., None] * prior.templates(chains.source, chains.distances)).sum(axis=-2)
        chains, given = self._noise_steps(random, chains, wave)
        for _ in range(self._rounds):
            chains, outputs = self._source_steps(random, chains, given)
            taken.append([*chains[:-1], *outputs])
        return (*chains, *(namespace(*arrays).stack(each, axis=1) for each in zip(*taken, strict=True)))

    def _source_steps(
        self, random: Random, chains: Chains, given: tuple[Array, Array]
    ) -> tuple[Chains, tuple[Array, ...]]:
        prior, xp, (source, distances, phases) = self._prior, namespace(*chains), chains[:3]
        grid = xp.cos(phases + _PHASES), xp.sin(phases + _PHASES)
        if self._steps.jumps:
            source, distances = self._jumps(random, self._steps.jumps, chains, grid, given)

        def ln_ratios(source: Array, products: Any) -> Array:
            return waveform.log_mean_exp(self._by_phase(source, grid, *products))

        products = self._products(source, distances, *given)
        now = ln_ratios(source, products)

        kind, size = random.random((2, *distances.shape))
        normal = random.standard_normal(distances.shape)
        trial = xp.where(kind < 0.5, normal, distances + 10 ** (-2.5 * size) * normal)
        new = self._products(source, trial, *given)
        value, lnprior = ln_ratios(source, new), (kind >= 0.5) * 0.5 * (distances**2 - trial**2)
        accepted = _accepts(random, value - now + lnprior)
        distances, now, *products = _choose(accepted, (trial, value, *new), (distances, now, *products))

        for step in range(_SLOW_STEPS):
            trial, lnprior = self._offer(random, source, np.ones(len(SLOW)))
            moved, change = prior.keeping_lags(source, trial, distances, self._steps.resolved * (step % 2))
            new = self._products(trial, moved, *given)
            value = ln_ratios(trial, new)
            accepted = _accepts(random, (value - now).sum(axis=1) + lnprior + change)
            source, distances, now, *products = _choose(
                accepted, (trial, moved, value, *new), (source, distances, now, *products)
            )
            for _ in range(_FAST_STEPS):
                trial, lnprior = self._offer(random, source, ~SLOW)
                value = ln_ratios(trial, products)
                accepted = _accepts(random, (value - now).sum(axis=1) + lnprior)
                source, now = _choose(accepted, (trial, value), (source, now))

        # Draw each phase from its grid, and then move it off the grid.
        chosen = _gumbel_choice(random, self._by_phase(source, grid, *products))
        phases = phases + xp.asarray(_PHASES[:, 0, 0])[chosen]
        both = xp.stack(
            [phases, phases + 0.3 * 10 ** -random.random(phases.shape) * random.standard_normal(phases.shape)]
        )
        terms = self._by_phase(source, (xp.cos(both), xp.sin(both)), *products)
        phases = xp.where(_accepts(random, terms[1] - terms[0]), both[1], both[0]) % (2 * np.pi)

        source = prior.turned(source, random.random((len(source), 1)) < 0.5)
        signal, (matrix, along) = prior.coefficients(source, phases), products
        outputs = now, (signal * along).sum(axis=(1, 2)), (signal * _times(matrix, signal)).sum(axis=-1)
        return chains._replace(source=source, distances=distances, phases=phases), outputs
