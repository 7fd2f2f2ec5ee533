"""The second stage: sample the common parameters c, and for each pulsar the number k of a stored draw.

Given c, the draw θₖ has the weight L(θₖ, c) / Z(θₖ). Every step is on matrices of the common columns,
whatever the TOAs and the noise model (Lunn et al. 2013, J. R. Stat. Soc. C 62, 551; Hooten, Johnson and
Brost 2021, Am. Stat. 75, 185).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from enterprise_franken.backend.evaluate import OnCommon, SplitLikelihood
from enterprise_franken.backend.kernels import (
    Array,
    for_rows,
    namespace,
    or_minus_infinity,
    response,
    solve_definite,
    usable_variance,
    with_last_row,
)
from enterprise_franken.inference._density import Density
from enterprise_franken.inference.mcmc import (
    Coordinates,
    Point,
    Random,
    State,
    Sweep,
    Swept,
    TuningData,
    coefficients,
    ensemble,
    metropolis,
    narrow_signals,
    parameter_groups,
    stored_draw,
)

_PILOT_DRAWS = 6
# The costly ensemble steps are for the first few blocks, and in every sweep only up to this many pulsars.
_ENSEMBLE_BLOCKS, _ENSEMBLE_PULSARS = 2, 25
_MOST_JOINED = 20  # parameters of delays, which also step all at once


class ArraySampler:
    """The second stage's Gibbs sampler.

    `hidden` holds each pulsar's draw index k, its log-weight, and the correlated coefficients ξ (see
    `mcmc.coefficients`). `extra` holds the indices. Different chains use different first-stage chains, so
    that R-hat sees a mode that one missed. `adapted` holds a few draws of c that set the proposals for k.

    Args:
        tables: For each pulsar, `OnCommon.packed` of its draws, (chains, draws, numbers).
        ln_evidences: For each pulsar, ln Z of its draws, (chains, draws).
        weigh: From `signals` to each pulsar's mean weights, (chains, draws).
    """

    patience, halved_from = 2, 2e7

    def __init__(
        self,
        density: Density,
        tables: Sequence[np.ndarray],
        ln_evidences: Sequence[np.ndarray],
        chains: int,
        weigh: Callable[[np.ndarray], list[np.ndarray]],
    ) -> None:
        assert isinstance(density.split, SplitLikelihood)
        self._split, self._weigh, self.count = density.split, weigh, len(tables)
        common, shared = self._split.common, self._split.shared
        spectra, waves = [each.indices for each, _ in common.variances], [d.indices for d in common.delays]
        groups = parameter_groups(density.names, shared, [*waves, *spectra])

        def process_of(group: list[int]) -> int:
            return next(
                (i for i, own in enumerate(spectra) if np.isin(shared[group], own).any()), len(spectra)
            )

        self._groups = sorted(
            (g for g in groups if process_of(g) < len(spectra) or not waves), key=process_of
        )
        self._delay_groups = [group for group in groups if group not in self._groups]
        self.coordinates = Coordinates(density, shared, groups)
        shapes = [wave for delay in common.delays for wave in delay.waveforms.values() if not wave.linear]
        self.narrow = narrow_signals(shapes, self.coordinates, groups)
        self._correlated = common.correlations and coefficients.init(common)
        self._xi_shape = (len(common.matrices), self.count, common.size)
        self._ensemble_share = float(np.clip(_ENSEMBLE_PULSARS / self.count, 0.25, 1))
        evaluations = 2 + 3 * len(self._groups) + 8 * len(common.matrices) + 12 * self._ensemble_share
        self.cost = evaluations * (self.count * (common.size**3 / 3 + 150 * common.width**2) + 1e6)
        self.cost += len(self._delay_groups) * (3e6 + 2e3 * sum(wave.shape[0] for wave in shapes))

        self._table = np.concatenate([chain for table in tables for chain in table])
        self._ln_evidence = np.concatenate([each.ravel() for each in ln_evidences])
        self._table[:, 0] -= self._ln_evidence
        self.starts = np.cumsum([0, *(each.size for each in ln_evidences)])
        self._parts = [min(chains, len(each)) for each in ln_evidences]
        self._ranges = [
            np.array_split(start + np.arange(each.size).reshape(each.shape), parts)
            for start, each, parts in zip(self.starts, ln_evidences, self._parts, strict=False)
        ]

    def signals(self, x: np.ndarray) -> np.ndarray:
        """The common variances and the delays' coefficients, (points, pulsars, k + m), at values of c."""
        common, vectors = self._split.common, self.coordinates.vector(self.coordinates.position(x))
        parts = common.variance(vectors), common.coefficients(vectors)
        return np.dstack([np.broadcast_to(each, (len(x), self.count, each.shape[-1])) for each in parts])

    def _noise(self, numbers: Array) -> OnCommon:
        return self._split.unpack(namespace(numbers).asarray(self._table)[numbers])

    def _prior(self, x: Array, xi: Array) -> tuple[Array, Array]:
        """The variance and the mean of the common processes' coefficients, given ξ."""
        variance = self._split.common.variance(x)
        if not self._correlated:
            return variance, 0 * variance
        amplitudes = self._correlated.amplitudes(x)
        return variance - self._correlated.variance(amplitudes), self._correlated.delays(amplitudes, xi)

    def _delayed(self, noise: OnCommon, x: Array) -> OnCommon:
        return noise.delayed(self._split.common.coefficients(x)) if self._split.common.delays else noise

    def _gain_of_delays(self, noise: OnCommon, x: Array, xi: Array) -> Callable[[Array], Array]:
        """Return a function for what the common delays B c add to each pulsar's ln L, at fixed spectra.

        It is gᵀ c - cᵀ H c / 2, where [H, g] is Bᵀ C⁻¹ [B, r] with the common processes in C.
        """
        size, (variance, mean) = self._split.common.size, self._prior(x, xi)
        precision = 1 / usable_variance(noise.variance[..., :size] + variance)
        top, bottom = noise.gram[..., :size, :], noise.gram[..., size:-1, :]
        right = top[..., size:] + (precision * mean)[..., None] * np.eye(top.shape[-1] - size)[-1]
        solved = solve_definite(top[..., :size] + precision[..., None] * np.eye(size), right)
        both = bottom[..., size:] - bottom[..., :size] @ solved

        def gain(points: Array) -> Array:
            c = self._split.common.coefficients(points)
            return (c * (both[..., -1] - 0.5 * (both[..., :-1] @ c[..., None])[..., 0])).sum(axis=-1)

        return gain

    def _ln_weights(self, noise: OnCommon, x: Array, xi: Array) -> Array:
        """Return each pulsar's log importance weight, ln (L / Z), given ξ."""
        noise, (variance, mean) = self._delayed(noise, x), self._prior(x, xi)
        if not self._correlated:
            return noise.lnlike(variance)
        pull = noise.precision(variance) * mean
        shifted = noise._replace(gram=with_last_row(noise.gram, noise.gram[..., -1, :-1] + pull))
        return or_minus_infinity(shifted.lnlike(variance) - 0.5 * (pull * mean).sum(axis=-1))

    def lnlike(self, z: Array) -> Array:
        noise = self._noise(namespace(z).asarray(self.starts[:-1]))
        return self._ln_weights(noise, self.coordinates.vector(z), np.zeros(self._xi_shape)).sum()

    def near(self, z: np.ndarray, places: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        if places not in self._delay_groups:
            return partial(for_rows, self.lnlike)
        noise, xi = self._noise(self.starts[:-1]), np.zeros(self._xi_shape)
        gain = self._gain_of_delays(noise, self.coordinates.vector(z), xi)
        return lambda trials: np.asarray(gain(self.coordinates.vector(trials)).sum(axis=-1))

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        numbers = np.array(
            [[rng.choice(own[i % len(own)].ravel()) for own in self._ranges] for i in range(len(z))]
        )
        xi = rng.standard_normal((len(z), *self._xi_shape))
        ln_weights = self._ln_weights(self._noise(numbers), self.coordinates.vector(z), xi)
        return np.hstack([numbers, ln_weights, xi.reshape(len(z), -1)])

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        if left > 1 or len(state.adapted):
            return state
        return replace(state, adapted=rng.choice(state.fitted, _PILOT_DRAWS))

    def _odds(self, pilot: np.ndarray) -> stored_draw.Chances:
        """Propose each stored draw in proportion to its mean weight at the `pilot` values of c, plus 0.15."""
        weights = (
            self._weigh(self.signals(pilot))
            if len(pilot)
            else [np.ones(np.vstack(own).shape) for own in self._ranges]
        )
        parts = zip(weights, self._parts, strict=True)
        return stored_draw.init(
            [0.15 + each.ravel() for own, count in parts for each in np.array_split(own, count)]
        )

    def kernel(self, seen: TuningData, adapted: np.ndarray) -> Sweep:
        blocks = [seen.block(group, 1.7) for group in self._groups]
        odds = self._odds(adapted)
        count = self.count
        of_delays = [seen.block(group, 4) for group in self._delay_groups]
        if len(self._delay_groups) > 1 and len(every := np.concatenate(self._delay_groups)) <= _MOST_JOINED:
            of_delays.append(seen.block(every.tolist(), 2, smooth=True))
        swaps, even, often = 2 + len(blocks) // 3, self._odds(adapted[:0]), self._ensemble_share
        if not any(len(pulsar.indices) for pulsar in self._split.pulsars):
            swaps = often = 0  # The stored draws are all alike.

        def sweep(random: Random, z: Array, hidden: Array, beta: Array) -> Swept:
            xp = namespace(z)
            numbers, ln_weights = hidden[:, :count].astype(int), hidden[:, count : 2 * count]
            xi = hidden[:, 2 * count :].reshape(len(z), *self._xi_shape)

            def weigh(members: Array, trials: Array) -> tuple[Array, Array]:
                x, lnprior = self.coordinates.with_prior(trials)
                return self._ln_weights(
                    self._noise(members[:, None]), x[:, :, None], xi[:, None, None]
                ), lnprior

            # A compiled sweep cannot leave out a step by chance, and a GPU has no need to.
            if often and (xp is not np or often == 1 or random.random(()) < often):
                for block in blocks[:_ENSEMBLE_BLOCKS]:
                    z, numbers, ln_weights = ensemble.step(random, z, numbers, weigh, block, even, beta)
            noise = self._noise(numbers[:, None])

            def density(trials: Array) -> Array:
                x, lnprior = self.coordinates.with_prior(trials)
                return xp.concatenate(
                    [beta * self._ln_weights(noise, x, xi[:, None]), lnprior[..., None]], axis=-1
                )

            point = Point(z, xp.column_stack([beta * ln_weights, self.coordinates.with_prior(z)[1]]))
            for block in blocks:
                point = metropolis(random, point, density, block)
            if of_delays:
                x = self.coordinates.vector(point.position)[:, None]
                gain = self._gain_of_delays(noise, x, xi[:, None])
                rest = point.terms[:, None, :-1] - beta * gain(x)

                def given_spectra(trials: Array) -> Array:
                    x, lnprior = self.coordinates.with_prior(trials)
                    return xp.concatenate([rest + beta * gain(x), lnprior[..., None]], axis=-1)

                for block in of_delays:
                    point = metropolis(random, point, given_spectra, block)
            z = point.position
            x = self.coordinates.vector(point.position)
            ln_weights = point.terms[:, :-1] / beta
            for _ in range(swaps):
                numbers, ln_weights = stored_draw.step(
                    random,
                    numbers,
                    ln_weights,
                    lambda new: self._ln_weights(self._noise(new), x, xi),
                    odds,
                    beta,
                )
            lnlike: Any = (ln_weights + xp.asarray(self._ln_evidence)[numbers]).sum(axis=1)
            if self._correlated:
                noise, amplitudes = self._delayed(self._noise(numbers), x), self._correlated.amplitudes(x)
                precision = noise.precision(self._prior(x, xi)[0])
                xi, change = coefficients.step(
                    random, xi, self._correlated, amplitudes, *response(noise.gram, precision), beta
                )
                # The chain knows the likelihood only given ξ.
                ln_weights, lnlike = ln_weights + change, np.nan * lnlike
            row = xp.column_stack([self.coordinates.parameters(z), lnlike])
            return Swept(z, xp.hstack([numbers, ln_weights, xi.reshape(len(z), -1)]), row, numbers)

        return sweep
