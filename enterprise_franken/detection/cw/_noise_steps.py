"""Step the pulsars' noise and the background, given a binary.

As in `inference.array`, the noise is sampled by choosing among each pulsar's stored draws.
"""

from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import (
    Array,
    for_rows,
    marginal_gain,
    namespace,
    response,
    times,
    usable_variance,
    with_last_row,
)
from enterprise_franken.detection.cw._chains import (
    Chains,
    NoiseTables,
    Proposals,
    accepts,
    choose,
    difference,
)
from enterprise_franken.detection.cw._products import Background, marginalised
from enterprise_franken.inference.mcmc import Random, coefficients


class NoiseSteps:
    """Each pulsar is offered one other draw, and a correlated background steps `rounds` times."""

    def __init__(self, background: Background, noise: NoiseTables, steps: Proposals, rounds: int) -> None:
        self._background, self._noise, self._steps = background, noise, steps
        self._pulsars, self._rounds = np.arange(len(noise.grams)), rounds

    def _of_draws(self, numbers: Array, wave: Array) -> tuple[Array, Array]:
        """Fᵀ C⁻¹ [F, r] and ln L / Z of those noise draws, with the binary subtracted."""
        xp, noise = namespace(numbers), self._noise
        on_fourier, ln_weights = (xp.asarray(each)[self._pulsars, numbers] for each in noise[1:3])

        def with_wave(own: Array, wave: Array) -> tuple[Array, Array]:
            grams = xp.asarray(noise.grams)[self._pulsars, own]
            return times(grams[..., :-1], wave), grams[..., -1] + 0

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
        pulled = times(gram[..., :-1, :-1], mean)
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
        odds: Any
        for is_symmetric in (False, False, True):
            if is_symmetric:
                trial, odds = position + difference(random, self._steps.positions, len(position)), 0.0
            else:
                trial = mixture.draw(random, (len(position),))
                odds = mixture.log_density(position) - mixture.log_density(trial)
            value = density(trial)
            position, now = choose(accepts(random, value - now + odds), (trial, value), (position, now))
        return position

    def __call__(self, random: Random, chains: Chains, wave: Array) -> tuple[Chains, tuple[Array, Array]]:
        """Also return the matrix of (x|y)₀ and the vector of (x|r)₀, where r lacks the correlated delays."""
        background, noise, xi, position = self._background, self._noise, chains.xi, chains.position
        x, xp = background.coordinates.vector(position), namespace(position)
        offered = (random.random(chains.numbers.shape) * noise.grams.shape[1]).astype(int)
        old, new = self._of_draws(chains.numbers, wave), self._of_draws(offered, wave)
        accepted = accepts(random, new[1] + self._gain(new[0], x, xi) - old[1] - self._gain(old[0], x, xi))
        numbers, on_fourier = choose(accepted, (offered, new[0]), (chains.numbers, old[0]))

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
        data = grams[..., -1] - times(grams[..., :-1], self._mean(x, xi) @ noise.fourier.T)
        return chains._replace(numbers=numbers, position=position, xi=xi), (grams[..., :-1], data)
