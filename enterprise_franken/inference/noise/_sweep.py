"""One sweep of a pulsar's noise: Metropolis within Gibbs, with each step on as small a matrix as it needs."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import cached_property
from itertools import combinations, compress
from typing import Any

import numpy as np

from enterprise_franken.backend.evaluate import OnCommon, PulsarLikelihood
from enterprise_franken.backend.kernels import (
    Array,
    Elimination,
    carry,
    draw_coefficients,
    eliminate,
    for_rows,
    marginal_gain,
    namespace,
    or_minus_infinity,
    with_edge,
    with_entries,
)
from enterprise_franken.inference._density import Density
from enterprise_franken.inference.mcmc import (
    Block,
    Coordinates,
    Experience,
    NarrowSignal,
    Point,
    Random,
    State,
    Sweep,
    Swept,
    metropolis,
    narrow_signals,
    parameter_groups,
)
from enterprise_franken.inference.noise._reference import SPECTRA, Reference
from enterprise_franken.inference.noise._tree import Node, tree_of, work

# Two processes also step together if any of their parameters are this strongly correlated.
_DEPENDENT, _MOST_JOINED = 0.25, 5
# In operations: Python's share of a block's steps in one chain, and a pass over one TOA.
_BLOCK, _TOA = 3e6, 2e3
# With so few columns, factorising a matrix again costs less than using a value that is known.
_SMALL = 100


class Reach(Enum):
    """What a parameter changes."""

    VARIANCE = "the variances of some columns"
    DELAY = "the residuals"
    WHITE = "the white noise"
    GRAM = "the whole Gram matrix"


class PulsarSampler:
    """The chain's coordinates are those of the pulsar's parameters, and one for the `Reference`.

    A chain carries its log-likelihood, if it knows that. A row's is ln Z(θ).
    Its extras are `OnCommon.packed` and each ln L(θ, φⱼ).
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
        """Those whose variance the group changes."""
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
        step, borders = (
            eliminate(pulsar.gram(x).matrix, everything, np.array([pulsar.size]), prior)[0],
            pulsar.borders(x),
        )

        def lnlike(trials: np.ndarray) -> Any:
            rows, constants = borders(self.coordinates.vector(trials))
            return constants + carry([step], rows.T)[2]

        return lnlike

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.full((len(z), 1), np.nan)

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        """The spectra follow the pulsar's other noise in the first windows, and the weights in the later."""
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

    def _spectral_blocks(self, seen: Experience) -> list[tuple[Block, np.ndarray]]:
        """Each process, and each pair that trades power. Red noise takes the reference's coordinate along."""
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

    def kernel(self, seen: Experience, adapted: np.ndarray) -> Sweep:
        others = {
            kind: [seen.block(group, jumps) for group in self.groups[kind]] for kind, jumps in _JUMPS.items()
        }
        return _Sweep(self, Reference.unpacked(adapted), self._spectral_blocks(seen), others)


_JUMPS = {Reach.DELAY: 4, Reach.WHITE: 4, Reach.GRAM: 2}


class _Sweep:
    """Lists have an entry for each chain."""

    def __init__(
        self,
        sampler: PulsarSampler,
        reference: Reference,
        spectral: list[tuple[Block, np.ndarray]],
        others: dict[Reach, list[Block]],
    ) -> None:
        self._pulsar = pulsar = sampler.pulsar
        self._coordinates, self._reference, self._others = sampler.coordinates, reference, others
        self._blocks = [(block, pulsar.precision_of(columns)) for block, columns in spectral]
        self._tree = tree_of([*(columns for _, columns in spectral), pulsar.common], pulsar.size)
        self._routes: dict[Node, tuple[np.ndarray, np.ndarray, Callable[..., Array]]] = {}
        self._plan_routes(self._tree)
        self._own_variance = pulsar.variance_of(pulsar.common)
        self._white = [pulsar.white_lnlike(pulsar.indices[block.indices]) for block in others[Reach.WHITE]]

    def _plan_routes(self, node: Node) -> None:
        """For each child: the places of the columns that go, of those that stay, and the former's prior."""
        for child in node.children:
            gone = np.flatnonzero(~np.isin(node.columns, child.columns))
            kept = np.append(np.searchsorted(node.columns, child.columns), len(node.columns))
            self._routes[child] = gone, kept, self._pulsar.precision_of(node.columns[gone])
            self._plan_routes(child)

    def _step(
        self,
        random: Random,
        z: Array,
        block: Block,
        beta: Array,
        lnlike: Callable[..., Array],
        known: Any = None,
    ) -> tuple[Array, Array]:
        """Return the new positions, and `lnlike` there, which may be `known` at the old ones.

        It takes the parameter vectors and the common variances, each (chains, trials, ...).
        """
        xp = namespace(z)

        def density(trials: Array, known: Any = None) -> Array:
            (x, lnprior), (common, ln_weight) = (
                self._coordinates.with_prior(trials),
                self._reference.at(trials),
            )
            value = or_minus_infinity(lnlike(x, common)) if known is None else known
            return xp.stack([beta * value, lnprior + ln_weight], axis=-1)

        point = metropolis(random, Point(z, None if known is None else density(z, known)), density, block)
        return point.position, point.terms[:, 0] / beta

    def _descend(
        self, random: Random, z: Array, node: Node, grams: list[Array], beta: Array, known: Any
    ) -> tuple[Array, Any, list[Array], list[list[Elimination]]]:
        """Step in every block below `node`. Return the last block's matrices too, and the way to them.

        `known` is what marginalising all columns of `grams` gains at z, or None. It is returned anew.
        """
        xp, steps = namespace(z), [list[Elimination]() for _ in grams]
        if not (node.children or node.last):
            block, precision = self._blocks[node.block]
            stack = xp.asarray(grams[0][None] if all(each is grams[0] for each in grams) else xp.stack(grams))
            known = known if len(node.columns) > _SMALL else None
            z, known = self._step(
                random, z, block, beta, lambda *at: marginal_gain(stack[:, None], precision(*at)), known
            )
        for child in node.children:
            (gone, kept, precision), first, smaller = self._routes[child], steps, grams
            gain: Any = 0.0
            if len(gone) or (kept[:-1] != np.arange(len(kept) - 1)).any():
                priors = precision(self._coordinates.vector(z), self._reference.at(z)[0])
                done = [eliminate(gram, gone, kept, prior) for gram, prior in zip(grams, priors, strict=True)]
                first, smaller = [[step] * child.last for step, _ in done], [rest for _, rest in done]
                gain = xp.stack([step.gain for step, _ in done])
                del done
            z, known, left, later = self._descend(
                random, z, child, smaller, beta, None if known is None else known - gain
            )
            known = None if known is None else known + gain
            if child.last:
                return z, known, left, [a + b for a, b in zip(first, later, strict=True)]
        return z, known, grams, steps

    def __call__(self, random: Random, z: Array, hidden: Array, beta: Array) -> Swept:
        xp, pulsar, reference, vector = namespace(z), self._pulsar, self._reference, self._coordinates.vector

        def whole(x: Array, common: Array) -> Array:
            return for_rows(lambda y, phi: pulsar.on_common(y).lnlike(phi), x, common, axes=2)

        known = hidden[:, 0] if xp is np and np.isfinite(hidden).all() and not self._white else None
        for block in self._others[Reach.GRAM]:
            z, known = self._step(random, z, block, beta, whole, known)
        first, constants = zip(*map(pulsar.gram, vector(z)), strict=True)
        borders, known = (
            [gram[:-1, -1] for gram in first],
            None if known is None else known - xp.stack(constants),
        )
        z, _, grams, steps = self._descend(random, z, self._tree, list(first), beta, known)
        x, size = vector(z), len(pulsar.common)
        gains = [sum(step.gain for step in own) for own in steps]
        noise = OnCommon(xp.stack(grams), self._own_variance(x), xp.stack(constants) + xp.asarray(gains))

        def factors(z: Array) -> list[list[Elimination]]:
            """Of each chain's whole matrix."""
            each = zip(steps, grams, noise.precision(reference.at(z)[0]), strict=True)
            return [
                [*own, eliminate(gram, np.arange(size), np.array([size]), prior)[0]]
                for own, gram, prior in each
            ]

        if self._others[Reach.DELAY]:
            z, borders, noise = self._step_delays(random, z, factors(z), noise, beta)
        lnlike = OnCommon(*(each[:, None] for each in noise)).lnlike(reference.spectra)
        z = with_entries(
            z, np.array([-1]), reference.redrawn(beta * lnlike, random.random((len(z), 2)))[:, None]
        )
        # The draw is taken here, since steps in the white noise leave `noise` out of date.
        row = xp.column_stack([self._coordinates.parameters(z), reference.ln_evidence(lnlike)])
        if self._white:
            z = self._step_white(random, z, factors(z), borders)
        return Swept(
            z, lnlike[np.arange(len(z)), reference.number(z), None], row, xp.hstack([noise.packed(), lnlike])
        )

    def _step_delays(
        self, random: Random, z: Array, factors: list[list[Elimination]], noise: OnCommon, beta: Array
    ) -> tuple[Array, list[Array], OnCommon]:
        """A delay changes only the Gram matrix's last row, which goes through the factors that exist."""
        xp = namespace(z)
        rows = [self._pulsar.borders(x) for x in self._coordinates.vector(z)]

        def lnlike(x: Array, _: Array) -> Array:
            found = (row(trials) for row, trials in zip(rows, x, strict=True))
            return xp.stack([c + carry(own, b.T)[2] for own, (b, c) in zip(factors, found, strict=True)])

        known = noise.lnlike(self._reference.at(z)[0])
        for block in self._others[Reach.DELAY]:
            z, known = self._step(random, z, block, beta, lnlike, known)
        borders, constants = zip(
            *(row(x[None]) for row, x in zip(rows, self._coordinates.vector(z), strict=True)), strict=True
        )
        _, edges, gains = zip(
            *(carry(own[:-1], b.T) for own, b in zip(factors, borders, strict=True)), strict=True
        )
        grams = with_edge(noise.gram, xp.hstack(edges).T)
        return (
            z,
            [each[0] for each in borders],
            OnCommon(grams, noise.variance, xp.hstack(constants) + xp.hstack(gains)),
        )

    def _step_white(
        self, random: Random, z: Array, factors: list[list[Elimination]], borders: list[Array]
    ) -> Array:
        """Given a draw of every column's coefficient. The warm-up does not temper these steps."""
        pulsar, left = self._pulsar, []
        for x, own, border in zip(self._coordinates.vector(z), factors, borders, strict=True):
            drawn = draw_coefficients(own, border, random.standard_normal((pulsar.size,)))
            left.append(pulsar.free_white.unexplained(pulsar.residuals(x), drawn))
        for block, part in zip(self._others[Reach.WHITE], self._white, strict=True):

            def lnlike(x: Array, _: Array, part: Any = part) -> Array:
                each = zip(x, left, strict=True)
                return namespace(x).stack(
                    [for_rows(lambda y, r=own: part(y, r), trials) for trials, own in each]
                )

            z = self._step(random, z, block, np.array(1.0), lnlike)[0]
        return z
