"""One Gibbs sweep over a binary, the pulsars' distances and phases, their noise and the background.

Given the noise and the correlated part of the background, the pulsars are independent, and a waveform is its
values at the nodes. A step in the strain or the orientation needs no new waveform, so those are more frequent
(Bécsy, Cornish and Digman 2022, Phys. Rev. D 105, 122003). Every step sums over a grid of each pulsar
term's phases. The grid passes through the present phase, which keeps the chain exact.
"""

from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace, or_minus_infinity, times
from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._chains import (
    Chains,
    Given,
    NoiseTables,
    Proposals,
    accepts,
    choose,
    difference,
    gumbel_choice,
)
from enterprise_franken.detection.cw._jumps import Jumps
from enterprise_franken.detection.cw._noise_steps import NoiseSteps
from enterprise_franken.detection.cw._products import Background
from enterprise_franken.detection.cw._source import PERIODIC, SLOW, Box, SourcePrior
from enterprise_franken.inference.mcmc import Random

_PHASES = 2 * np.pi * np.arange(24)[:, None, None] / 24
_SLOW_STEPS, _FAST_STEPS, _JUMPS = 4, 3, 3
# How many distances each pulsar holds during the jumps, and the four templates of each in `templates_at`.
_MEMBERS = 4
_FOUR = np.array([[0, 1, 2 * member + 2, 2 * member + 3] for member in range(_MEMBERS)])


def _by_phase(earth: Array, trials: tuple[Array, Array], matrix: Array, along: Array) -> Array:
    """ln Λ of each pulsar at each trial phase, whose cosine and sine are (trials, chains, pulsars).

    `earth` is `SourcePrior.amplitudes`, and the last two are the templates' (x|y)₀ and (x|r)₀.
    """
    (cos, sin), size = trials, namespace(earth).linalg.norm(earth, axis=-1)
    pulled = times(matrix[..., :2], earth)
    of_earth = -(earth * (along[..., :2] + 0.5 * pulled[..., :2])).sum(axis=-1)
    linear, half = size[..., None] * (along + pulled)[..., 2:], 0.5 * size**2
    cc, cs, ss = half * matrix[..., 2, 2], 2 * half * matrix[..., 2, 3], half * matrix[..., 3, 3]
    return of_earth + cos * (linear[..., 0] - cc * cos - cs * sin) + sin * (linear[..., 1] - ss * sin)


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
        self._prior, self._steps, self._box, self._rounds = prior, steps, box, rounds
        self._noise_steps = NoiseSteps(background, noise, steps, rounds)

    def _products(self, source: Array, distances: Array, given: Given) -> tuple[Array, Array]:
        """(x|y)₀, (chains, pulsars, 4, 4), and (x|r)₀, for the four waveforms of `SourcePrior.templates`."""
        templates = self._prior.templates(source, distances)
        return templates @ given.weights @ templates.mT, times(templates, given.data)

    def _offer(self, random: Random, source: Array, moving: np.ndarray) -> tuple[Array, Array]:
        """New coordinates from a symmetric proposal, and ln of their prior, which is 0 or −∞."""
        xp, (kind, share) = namespace(source), random.random((2, len(source), 1))
        step = xp.where(
            kind < 0.2,
            random.random(source.shape) - source,
            difference(random, self._steps.sources, len(source)),
        )
        # Half of the steps move every coordinate that may, and the others a few.
        chosen = (share < 0.5) | (random.random(source.shape) < 0.4)
        trial = source + step * chosen * moving * self._steps.free
        trial = xp.where(PERIODIC, trial % 1, trial)
        inside = self._box.holds(trial)
        return xp.where(inside[:, None], trial, source), xp.where(inside, 0, -np.inf)

    def _jumps(
        self, random: Random, jumps: Jumps, chains: Chains, grid: tuple[Array, Array], given: Given
    ) -> tuple[Array, Array, Array]:
        """Return the source, the distances and each pulsar's row of `given`, after proposals of a new source.

        A new source puts the pulsar terms at other frequencies, which the present distances seldom suit. And
        a louder one needs less red noise in the pulsars that carry it. So each distance is joined by a few
        from its prior, and each leading pulsar's noise draw by a few others. The steps see their mean
        likelihood, and then one of each is chosen again (Neal 2011, arXiv:1101.0387).
        """
        (source, distances), xp, chain = chains[:2], namespace(*chains), np.arange(len(chains.source))
        owners, choices = self._noise_steps.owners, self._noise_steps.choices
        others = random.standard_normal((len(chain), _MEMBERS - 1, distances.shape[1]))
        members = xp.concatenate([distances[:, None], others], axis=1)
        # No proposal depends on the one before, so one pass over the pulsars' matrices serves them all.
        trials = xp.stack([source, *(jumps.offer(random, source) for _ in range(_JUMPS))])
        templates = xp.moveaxis(self._prior.templates_at(trials, members), 0, 2)[:, owners]
        weighted = templates.reshape(*given.numbers.shape, -1, templates.shape[-1]) @ given.weights
        matrix = (weighted.reshape(templates.shape) @ templates.mT)[..., _FOUR[..., None], _FOUR[:, None]]
        along = times(templates, given.data[:, :, None])[..., _FOUR]

        # The axes are now those of the distances, the trials, the chains and the rows.
        by_phase = _by_phase(
            self._prior.amplitudes(trials)[:, :, owners],
            (grid[0][:, None, None, :, owners], grid[1][:, None, None, :, owners]),
            *(xp.moveaxis(each, (3, 2), (0, 1)) for each in (matrix, along)),
        )
        by_distance = waveform.log_mean_exp(by_phase)
        by_row = or_minus_infinity(waveform.log_mean_exp(by_distance) + given.ln_weights)
        by_noise = xp.moveaxis(by_row[..., choices], 2, 0)
        ln_weights = waveform.log_mean_exp(by_noise).sum(axis=-1) + jumps.ln_weight(trials)

        held = xp.zeros(len(chain), dtype=int)
        for trial in range(1, len(trials)):
            held = xp.where(accepts(random, ln_weights[trial] - ln_weights[held, chain]), trial, held)
        pulsar = np.arange(distances.shape[1])
        rows = xp.asarray(choices)[gumbel_choice(random, by_noise[:, held, chain]), pulsar]
        member = gumbel_choice(random, by_distance[:, held[:, None], chain[:, None], rows])
        return trials[held, chain], members[chain[:, None], member, pulsar], rows

    def __call__(self, random: Random, *arrays: Array) -> tuple[Array, ...]:
        prior, chains, taken = self._prior, Chains(*arrays), []
        signal = prior.coefficients(chains.source, chains.phases)
        wave = (signal[..., None] * prior.templates(chains.source, chains.distances)).sum(axis=-2)
        chains, given = self._noise_steps(random, chains, wave)
        for _ in range(self._rounds):
            chains, outputs = self._source_steps(random, chains, given)
            taken.append([*chains[:-1], *outputs])
        return (*chains, *(namespace(*arrays).stack(each, axis=1) for each in zip(*taken, strict=True)))

    def _source_steps(self, random: Random, chains: Chains, given: Given) -> tuple[Chains, tuple[Array, ...]]:
        prior, xp, (source, distances, phases) = self._prior, namespace(*chains), chains[:3]
        grid = xp.cos(phases + _PHASES), xp.sin(phases + _PHASES)
        if self._steps.jumps:
            source, distances, rows = self._jumps(random, self._steps.jumps, chains, grid, given)
            given = given.of_rows(rows)

        def ln_ratios(source: Array, products: Any) -> Array:
            return waveform.log_mean_exp(_by_phase(prior.amplitudes(source), grid, *products))

        products = self._products(source, distances, given)
        now = ln_ratios(source, products)

        kind, size = random.random((2, *distances.shape))
        normal = random.standard_normal(distances.shape)
        trial = xp.where(kind < 0.5, normal, distances + 10 ** (-2.5 * size) * normal)
        new = self._products(source, trial, given)
        value, lnprior = ln_ratios(source, new), (kind >= 0.5) * 0.5 * (distances**2 - trial**2)
        accepted = accepts(random, value - now + lnprior)
        distances, now, *products = choose(accepted, (trial, value, *new), (distances, now, *products))

        for step in range(_SLOW_STEPS):
            trial, lnprior = self._offer(random, source, np.ones(len(SLOW)))
            moved, change = prior.keeping_lags(source, trial, distances, self._steps.resolved * (step % 2))
            new = self._products(trial, moved, given)
            value = ln_ratios(trial, new)
            accepted = accepts(random, (value - now).sum(axis=1) + lnprior + change)
            source, distances, now, *products = choose(
                accepted, (trial, moved, value, *new), (source, distances, now, *products)
            )
            for _ in range(_FAST_STEPS):
                trial, lnprior = self._offer(random, source, ~SLOW)
                value = ln_ratios(trial, products)
                accepted = accepts(random, (value - now).sum(axis=1) + lnprior)
                source, now = choose(accepted, (trial, value), (source, now))

        # Draw each phase from its grid, and then move it off the grid.
        chosen = gumbel_choice(random, _by_phase(prior.amplitudes(source), grid, *products))
        phases = phases + xp.asarray(_PHASES[:, 0, 0])[chosen]
        both = xp.stack(
            [phases, phases + 0.3 * 10 ** -random.random(phases.shape) * random.standard_normal(phases.shape)]
        )
        terms = _by_phase(prior.amplitudes(source), (xp.cos(both), xp.sin(both)), *products)
        phases = xp.where(accepts(random, terms[1] - terms[0]), both[1], both[0]) % (2 * np.pi)

        source = prior.turned(source, random.random((len(source), 1)) < 0.5)
        signal, (matrix, along) = prior.coefficients(source, phases), products
        outputs = now, (signal * along).sum(axis=(1, 2)), (signal * times(matrix, signal)).sum(axis=-1)
        return chains._replace(
            source=source, distances=distances, phases=phases, numbers=given.numbers
        ), outputs
