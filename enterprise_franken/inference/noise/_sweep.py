"""One sweep of a pulsar's noise: Metropolis within Gibbs, with each step on as small a matrix as it needs."""

from collections.abc import Callable
from enum import Enum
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
    with_entries,
    with_last_row,
)
from enterprise_franken.inference.mcmc import (
    Coordinates,
    ParameterBlock,
    Point,
    Random,
    Swept,
    metropolis,
)
from enterprise_franken.inference.noise._reference import Reference
from enterprise_franken.inference.noise._tree import Node, tree_of

# With so few columns, factorising a matrix again costs less than using a value that is known.
_SMALL = 100


class Reach(Enum):
    """The part of the likelihood that a parameter changes, which decides how it is updated."""

    VARIANCE = "the variances of some columns"
    DELAY = "the residuals"
    WHITE = "the white noise"
    GRAM = "the whole Gram matrix"


class PulsarSweep:
    """Updates each of a pulsar's Gibbs blocks once, in a batch of chains. Lists are indexed by chain."""

    def __init__(
        self,
        pulsar: PulsarLikelihood,
        coordinates: Coordinates,
        reference: Reference,
        spectral: list[tuple[ParameterBlock, np.ndarray]],
        others: dict[Reach, list[ParameterBlock]],
    ) -> None:
        self._pulsar = pulsar
        self._coordinates, self._reference, self._others = coordinates, reference, others
        self._blocks = [(block, pulsar.precision_of(columns)) for block, columns in spectral]
        self._tree = tree_of([*(columns for _, columns in spectral), pulsar.common], pulsar.size)
        self._routes: dict[Node, tuple[np.ndarray, np.ndarray, Callable[..., Array]]] = {}
        self._plan_routes(self._tree)
        self._own_variance = pulsar.variance_of(pulsar.common)
        self._white = [pulsar.white_lnlike(pulsar.indices[block.indices]) for block in others[Reach.WHITE]]

    def _plan_routes(self, node: Node) -> None:
        """Record for each child the columns to marginalise, those to keep, and the former's 1 / φ."""
        for child in node.children:
            gone = np.flatnonzero(~np.isin(node.columns, child.columns))
            kept = np.append(np.searchsorted(node.columns, child.columns), len(node.columns))
            self._routes[child] = gone, kept, self._pulsar.precision_of(node.columns[gone])
            self._plan_routes(child)

    def _step(
        self,
        random: Random,
        z: Array,
        block: ParameterBlock,
        beta: Array,
        lnlike: Callable[..., Array],
        known: Any = None,
    ) -> tuple[Array, Array]:
        """Return the new positions, and `lnlike` there, which may be `known` at the old ones.

        It takes the parameter vectors and the common variances, each (chains, trials, ...).
        """
        xp = namespace(z)

        def density(trials: Array, known: Any = None) -> Array:
            x, lnprior = self._coordinates.with_prior(trials)
            common, ln_weight = self._reference.at(trials)
            value = or_minus_infinity(lnlike(x, common)) if known is None else known
            return xp.stack([beta * value, lnprior + ln_weight], axis=-1)

        point = metropolis(random, Point(z, None if known is None else density(z, known)), density, block)
        return point.position, point.terms[:, 0] / beta

    def _descend(
        self, random: Random, z: Array, node: Node, grams: list[Array], beta: Array, known: Any
    ) -> tuple[Array, Any, list[Array], list[list[Elimination]]]:
        """Update every block below `node`, each on its own Schur complement.

        `known` is the `marginal_gain` of `grams` at z, or None. Returns the new z and `known`, each chain's
        Gram matrix on the common columns, and the eliminations that led to it.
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
        borders = [gram[:-1, -1] for gram in first]
        known = None if known is None else known - xp.stack(constants)
        z, _, grams, steps = self._descend(random, z, self._tree, list(first), beta, known)
        x, size = vector(z), len(pulsar.common)
        gains = [sum(step.gain for step in own) for own in steps]
        noise = OnCommon(xp.stack(grams), self._own_variance(x), xp.stack(constants) + xp.asarray(gains))

        def factors(z: Array) -> list[list[Elimination]]:
            """Return the eliminations that factorise each chain's whole matrix."""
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
        """Update the delays. They change only the Gram matrix's last row, so the factors are reused."""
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
        grams = with_last_row(noise.gram, xp.hstack(edges).T)
        return (
            z,
            [each[0] for each in borders],
            OnCommon(grams, noise.variance, xp.hstack(constants) + xp.hstack(gains)),
        )

    def _step_white(
        self, random: Random, z: Array, factors: list[list[Elimination]], borders: list[Array]
    ) -> Array:
        """Draw all basis coefficients, and update the white noise given them. This is never tempered."""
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
