"""Sort a pulsar's parameters by what they change, and choose which of them step together."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations, compress
from typing import Any

import numpy as np

from enterprise_franken.backend.evaluate import PulsarLikelihood
from enterprise_franken.backend.kernels import (
    Array,
    carry,
    eliminate,
    for_rows,
    with_entries,
)
from enterprise_franken.backend.plan import rival_ecorrs
from enterprise_franken.inference._density import Density
from enterprise_franken.inference.mcmc import (
    Coordinates,
    NarrowSignal,
    ParameterBlock,
    State,
    Sweep,
    TuningData,
    narrow_signals,
    parameter_groups,
)
from enterprise_franken.inference.noise._reference import SPECTRA, Reference
from enterprise_franken.inference.noise._sweep import PulsarSweep, Reach
from enterprise_franken.inference.noise._tree import tree_of, work

# Two processes also step together if any of their parameters are this strongly correlated.
_DEPENDENT, _MOST_JOINED = 0.25, 5
# In operations: Python's share of a block's steps in one chain, and a pass over one TOA.
_BLOCK, _TOA = 3e6, 2e3
# How many proposals a pair of parameters gets in a sweep, by what they change.
_JUMPS = {Reach.DELAY: 4, Reach.WHITE: 4, Reach.GRAM: 2}


class PulsarSampler:
    """The Gibbs sampler of one pulsar's noise θ. One more coordinate picks the `Reference` spectrum φⱼ.

    `hidden` caches the chain's ln L, or is NaN. A draw's recorded log-likelihood is ln Z(θ), and its `extra`
    is `OnCommon.packed` followed by each ln L(θ, φⱼ).
    """

    patience = 1

    def __init__(self, density: Density, pulsar: PulsarLikelihood, frequencies: np.ndarray) -> None:
        self.pulsar, self.frequencies, own = pulsar, frequencies, pulsar.indices
        self.halved_from = np.inf if len(frequencies) else 4e7  # In an array, other pulsars fill the cores.
        signals = {
            Reach.VARIANCE: [indices for indices, _ in pulsar.processes],
            Reach.DELAY: pulsar.delays,
            Reach.WHITE: [pulsar.white],
            Reach.GRAM: [pulsar.in_gram],
        }
        reaches = [[kind for kind in Reach if any(i in each for each in signals[kind])] for i in own]
        kinds = [found[0] if len(found) == 1 else Reach.GRAM for found in reaches]
        together = [*signals[Reach.VARIANCE], *(each.indices for each in pulsar.reduced.delays)]
        groups = parameter_groups(density.names, own, together, kinds)
        self.groups = {kind: [group for group in groups if kinds[group[0]] == kind] for kind in Reach}
        self.coordinates = Coordinates(density, own, groups, extra=1)
        columns = [self.columns_of(group) for group in self.groups[Reach.VARIANCE]]
        self._eliminations = tree_of([*columns, pulsar.common], pulsar.size).cost
        toas = len(pulsar.reduced.white.variances.kind)
        passes = len(self.groups[Reach.GRAM]) * 4 + bool(self.groups[Reach.WHITE])
        self.cost = (
            self._eliminations
            + sum(5 * work(len(each)) for each in columns)
            + SPECTRA * work(len(pulsar.common))
            + _BLOCK * (len(groups) + 1)
            + passes * toas * (pulsar.size**2 / 2 + 20 * _TOA)
            + sum(len(group) > 1 for group in self.groups[Reach.DELAY]) * 10 * toas * _TOA
        )

    def columns_of(self, group: list[int]) -> np.ndarray:
        """Return the basis columns whose variance depends on the parameters in `group`."""
        indices = self.pulsar.indices[group]
        return np.unique(
            np.concatenate([c for own, c in self.pulsar.processes if np.isin(own, indices).any()])
        )

    def lnlike(self, z: Array) -> Array:
        return self.pulsar.lnlike(self.coordinates.vector(z))

    @cached_property
    def narrow(self) -> list[NarrowSignal]:
        signals = [*self.pulsar.reduced.delays, *self.pulsar.reduced.bases]
        return narrow_signals(
            signals, self.coordinates, [*self.groups[Reach.DELAY], *self.groups[Reach.GRAM]]
        )

    def near(self, z: np.ndarray, places: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        if places not in self.groups[Reach.DELAY]:
            return lambda trials: for_rows(self.lnlike, trials)
        pulsar, x, everything = self.pulsar, self.coordinates.vector(z), np.arange(self.pulsar.size)
        prior = pulsar.precision_of(everything)(x, np.zeros(len(pulsar.common)))
        step = eliminate(pulsar.gram(x).matrix, everything, np.array([pulsar.size]), prior)[0]
        borders = pulsar.borders(x)

        def lnlike(trials: np.ndarray) -> Any:
            rows, constants = borders(self.coordinates.vector(trials))
            return constants + carry([step], rows.T)[2]

        return lnlike

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.full((len(z), 1), np.nan)

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        """Tune the reference prior: its spectra early in the warm-up, and its weights in the last windows."""
        reference = Reference.unpacked(state.adapted) if len(state.adapted) else None
        if reference is None or (reference.revisable and left in (3, 4)):
            vectors = self.coordinates.vector(self.coordinates.position(state.x))
            noise = [self.pulsar.on_common(x, without=self.red_columns) for x in vectors]
            reference = Reference.wide(self.frequencies, noise, rng)
        elif state.rows.shape[1] and left < 3:
            reference = reference.balanced(state.extra[..., -SPECTRA:].reshape(-1, SPECTRA))
        return replace(state, adapted=reference.packed(), hidden=self.hidden(state.x, rng))

    @cached_property
    def red_groups(self) -> list[list[int]]:
        """The processes that can stand in for the common one."""
        groups = self.groups[Reach.VARIANCE]
        return list(compress(groups, self.pulsar.like_common(list(map(self.columns_of, groups)))))

    @property
    def red_columns(self) -> np.ndarray:
        return np.concatenate([self.pulsar.common[:0], *map(self.columns_of, self.red_groups)])

    def _spectral_blocks(self, seen: TuningData) -> list[tuple[ParameterBlock, np.ndarray]]:
        """Return a block and its columns for each process and correlated pair. Red noise steps with φⱼ."""
        groups, red, reference = self.groups[Reach.VARIANCE], self.red_groups, [self.coordinates.size - 1]
        links = [
            (seen.dependence(a, b), a + b) for a, b in combinations(groups, 2) if len(a + b) <= _MOST_JOINED
        ]
        pairs = [pair for link, pair in sorted(links, reverse=True)[: len(groups) // 2] if link > _DEPENDENT]
        blocks = []
        for group in groups + pairs:
            columns = self.columns_of(group)
            share = (self._eliminations / len(groups) + _BLOCK) / work(len(columns))
            if group in red:
                group, columns = group + reference, np.union1d(columns, self.pulsar.common)
            blocks.append((seen.block(group, np.clip(1.5 * share**0.5, 2.5, 6), smooth=True), columns))
        return blocks

    @cached_property
    def _rivals(self) -> np.ndarray:
        places = np.array([place for group in self.groups[Reach.WHITE] for place in group], dtype=int)
        return (
            places[rival_ecorrs(self.pulsar.free_white, self.pulsar.indices[places])]
            if len(places)
            else places
        )

    def kernel(self, seen: TuningData, adapted: np.ndarray) -> Sweep:
        others = {
            kind: [seen.block(group, jumps) for group in self.groups[kind]] for kind, jumps in _JUMPS.items()
        }
        # Either of two ECORRs of the same TOAs may carry their jitter, so both are also proposed swapped.
        for pair in self._rivals:
            swapped = with_entries(seen.draws, pair, seen.draws[:, pair[::-1]])
            others[Reach.WHITE].append(
                replace(seen, draws=np.vstack([seen.draws, swapped])).block(pair, 3, True)
            )
        return PulsarSweep(
            self.pulsar, self.coordinates, Reference.unpacked(adapted), self._spectral_blocks(seen), others
        )
