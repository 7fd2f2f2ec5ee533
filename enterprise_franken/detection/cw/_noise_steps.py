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
    Given,
    NoiseTables,
    Proposals,
    accepts,
    choose,
    difference,
)
from enterprise_franken.detection.cw._products import Background, marginalised
from enterprise_franken.inference.mcmc import Random, coefficients

# How many other noise draws each of the leading pulsars holds beside its own.
_OTHERS = 5


def _gain(gram: Array, mean: Array, variance: Array) -> Array:
    """What a process adds to ln L, from Fᵀ C⁻¹ [F, r] and the mean and the variance of its coefficients."""
    data, pulled = gram[..., -1, :-1], times(gram[..., :-1, :-1], mean)
    shifted, precision = with_last_row(gram, data - pulled), 1 / usable_variance(variance)
    return marginal_gain(shifted, precision) + (mean * (data - 0.5 * pulled)).sum(axis=-1)


class NoiseSteps:
    """Each pulsar is offered one other draw, and a correlated background steps `rounds` times.

    Attributes:
        owners: The pulsar of each row of `Given`. The chain's own draws come first, and then the others.
        choices: The rows of each pulsar, (choices, pulsars). A pulsar with only one row has it in all places.
    """

    def __init__(self, background: Background, noise: NoiseTables, steps: Proposals, rounds: int) -> None:
        self._background, self._noise, self._steps = background, noise, steps
        self._pulsars, self._rounds = np.arange(len(noise.grams)), rounds
        self.owners = np.append(self._pulsars, np.tile(steps.leading, _OTHERS))
        self.choices = np.tile(self._pulsars, (1 + _OTHERS * bool(len(steps.leading)), 1))
        others = np.arange(len(self._pulsars), len(self.owners))
        self.choices[1:, steps.leading] = others.reshape(len(self.choices) - 1, len(steps.leading))

    def _random_draws(self, random: Random, shape: tuple[int, ...]) -> Array:
        return (random.random(shape) * self._noise.grams.shape[1]).astype(int)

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
        return _gain(gram, self._mean(x, xi), self._background.own_variance(x))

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

    def __call__(self, random: Random, chains: Chains, wave: Array) -> tuple[Chains, Given]:
        background, xi, position = self._background, chains.xi, chains.position
        x, xp = background.coordinates.vector(position), namespace(position)
        offered = self._random_draws(random, chains.numbers.shape)
        old, new = self._of_draws(chains.numbers, wave), self._of_draws(offered, wave)
        accepted = accepts(random, new[1] + self._gain(new[0], x, xi) - old[1] - self._gain(old[0], x, xi))
        numbers, on_fourier = choose(accepted, (offered, new[0]), (chains.numbers, old[0]))

        for _ in range(self._rounds if background.correlated else 1):
            position = self._background_steps(random, on_fourier, position, xi)
            x = background.coordinates.vector(position)
            if correlated := background.correlated:
                seen = response(on_fourier, 1 / usable_variance(background.own_variance(x)))
                xi = coefficients.step(random, xi, correlated, correlated.amplitudes(x), *seen, xp.ones(()))[
                    0
                ]

        others = self._random_draws(random, (len(numbers), len(self.owners) - len(self._pulsars)))
        given = self._given(xp.hstack([numbers, others]), x, xi)
        return chains._replace(numbers=numbers, position=position, xi=xi), given

    def _given(self, numbers: Array, x: Array, xi: Array) -> Given:
        xp, noise, owners, mean = namespace(x, xi), self._noise, self.owners, self._mean(x, xi)
        variance = xp.broadcast_to(self._background.own_variance(x), mean.shape)[:, owners]

        def of_chain(own: Array, variance: Array) -> tuple[Array, Array]:
            grams = xp.asarray(noise.grams)[owners, own]
            return marginalised(grams, noise.fourier, variance), grams[..., -1] @ noise.fourier

        (grams, data), mean = for_rows(of_chain, numbers, variance), mean[:, owners]
        on_fourier, ln_weights = (xp.asarray(each)[owners, numbers] for each in noise[1:3])
        ln_weights = ln_weights + _gain(with_last_row(on_fourier, data), mean, variance)
        weights = grams[..., :-1]
        return Given(numbers, ln_weights, weights, grams[..., -1] - times(weights, mean @ noise.fourier.T))
