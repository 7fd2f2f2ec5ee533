"""Pulsars of one size, and the way of their matrices down the layers in the course of a sweep.

The columns are in the order [slow, middle, fast, common]. Entering a layer marginalises, once, the
columns that its steps leave alone. A step then factorises only the rest, and keeps no large matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from enterprise_franken.inference.posterior.target._free_white import FreeWhite
from enterprise_franken.inference.posterior.target._matrices import (
    ColumnVariances,
    Piece,
    carry,
    draw_coefficients,
    marginalise,
    with_edge,
    without_leading,
    without_trailing,
)
from enterprise_franken.inference.posterior.target._rows import choose, for_all, revise
from enterprise_franken.inference.posterior.target._varying import VaryingEdge, VaryingMatrix

_Tree = TypeVar("_Tree")


class Layer(IntEnum):
    """Where a parameter enters. A sweep takes the layers in this order."""

    GRAM = 0  # white noise, bases, and whatever else needs the first matrix anew
    SLOW = 1  # a pulsar's own processes, but for those of the next layers
    MIDDLE = 2  # in a large pulsar, the achromatic ones
    DELAY = 3  # its delays, which change the last row alone
    FAST = 4  # its red noise, which trades power with the common process and so must move often
    COMMON = 5  # the columns that shared parameters reach
    WHITE = 6  # the white noise of a `FreeWhite` pulsar


class Point(NamedTuple):
    """The parameters, and the prior that they give the common columns of a bucket's pulsars."""

    x: Array
    precision: Array
    mean: Array | None


class Ground(NamedTuple):
    """What stays the same through the steps of a layer. Each array has a row for each pulsar."""

    matrix: Any = None  # what `pieces` have left of the first matrix
    edge: Array | None = None  # its last row, unless it has the right one
    pieces: tuple[Piece, ...] = ()
    focus: Any = None  # the matrix of the slow columns alone, or the residuals that are left to white noise


class Carried(NamedTuple):
    """What the steps change. Each array has a row for each pulsar."""

    lnlike: Array
    edge: Array | None = None  # the last row of the first matrix, where that is made on its own
    common: Array | None = None  # from the fast layer on, the matrix of the common columns


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bucket:
    """Pulsars that are padded to one size. They have `fixed` matrices, each a `varying` one, or both.

    A `FreeWhite` pulsar has a bucket to itself.
    """

    fixed: Array | None
    varying: list[VaryingMatrix] | list[VaryingEdge] | list[FreeWhite]
    slow: ColumnVariances
    middle: ColumnVariances
    fast: ColumnVariances
    layers: frozenset[Layer] = field(metadata={"static": True})  # those whose steps reach it
    focused: bool = field(metadata={"static": True})  # whether slow steps see the slow columns alone
    at_once: bool = field(metadata={"static": True})  # see `revise`

    def __len__(self) -> int:
        return len(self.slow.used)

    @property
    def _white(self) -> FreeWhite | None:
        return self.varying[0] if self.varying and isinstance(self.varying[0], FreeWhite) else None

    def _precision(self, point: Point, layer: Layer) -> Array:
        """Of the columns that are left in a layer."""
        own = [self.slow] * (layer <= Layer.SLOW) + [self.middle] * (layer <= Layer.MIDDLE) + [self.fast]
        return jnp.hstack([*(part.precision(part.at(point.x)) for part in own), point.precision])

    def _varying(self, x: Array, active: Array | None) -> Array:
        if active is None:
            return jnp.stack([one.at(x) for one in self.varying])
        blank = jnp.zeros_like(jax.eval_shape(self.varying[0].at, x))
        each: Any = zip(self.varying, active, strict=True)
        return jnp.stack([lax.cond(due, one.at, lambda _: blank, x) for one, due in each])

    def _first(self, x: Array, active: Array | None = None) -> Ground:
        """The first matrices, of the `active` pulsars at least."""
        if not self.varying:
            return Ground(self.fixed)
        if self._white:
            return Ground(self._white.matrix(x)[None], self._varying(x, None))
        new = self._varying(x, active)
        return Ground(new) if self.fixed is None else Ground(self.fixed, new)

    def _for_all(self, function: Callable[..., _Tree], ground: Ground, *rows: Any) -> _Tree:
        def one(matrix: Array, edge: Array | None, *rest: Any) -> _Tree:
            return function(with_edge(matrix, edge), *rest)

        return for_all(one, (ground.matrix, ground.edge, *rows), self.at_once)

    def enter(
        self, layer: Layer, key: Array, point: Point, ground: Ground, old: Carried
    ) -> tuple[Ground, Carried]:
        """Go on from the layer before."""
        if layer == Layer.SLOW:
            ground = self._first(point.x)
            old = old._replace(edge=ground.edge)
            if self.focused:
                focus = self._for_all(
                    without_trailing, ground, self._precision(point, Layer.MIDDLE), point.mean
                )
                ground = ground._replace(focus=focus)
        elif layer in (Layer.MIDDLE, Layer.DELAY):
            done = self.slow if layer == Layer.MIDDLE else self.middle
            if done.used.shape[1]:
                piece, matrix = self._for_all(without_leading, ground, done.precision(done.at(point.x)))
                ground = Ground(matrix, None, (*ground.pieces, piece))
        elif layer == Layer.FAST:
            if Layer.DELAY in self.layers:
                ground = ground._replace(edge=for_all(carry, (ground.pieces, old.edge), self.at_once)[1])
            stop = partial(marginalise, stop=self.fast.used.shape[1])
            common, lnlike = self._for_all(stop, ground, self._precision(point, layer), point.mean)
            old = Carried(lnlike, old.edge, common)
        elif layer == Layer.WHITE and self._white:
            rows = ground.pieces, old.edge, ground.matrix, self._precision(point, layer), point.mean
            drawn = draw_coefficients(key, *jax.tree.map(lambda leaf: leaf[0], rows))
            ground = Ground(focus=self._white.unexplained(point.x, drawn))
        # Steps in its white noise have left the pulsar with a likelihood given the coefficients.
        if self._white and layer in {Layer.SLOW, Layer.WHITE} | ({Layer.GRAM} & self.layers):
            never = jnp.full(1, -jnp.inf)
            old, _ = self._try(layer, point, ground, old._replace(lnlike=never), never < 0, never)
        return ground, old

    def update(
        self, layer: Layer, point: Point, ground: Ground, old: Carried, active: Array, needed: Array
    ) -> tuple[Carried, Array]:
        """Move the `active` pulsars to `point`, if their log-likelihood is as high as `needed`.

        Return who moved, too. Where a layer's steps do not reach the bucket, nothing changes by moving.
        """
        if layer not in self.layers:
            return old, active
        return self._try(layer, point, ground, old, active, needed)

    def _try(
        self, layer: Layer, point: Point, ground: Ground, old: Carried, active: Array, needed: Array
    ) -> tuple[Carried, Array]:
        if layer == Layer.WHITE:
            assert self._white
            lnlike = lax.cond(active[0], self._white.lnlike, lambda *_: -jnp.inf, point.x, ground.focus)[None]
            moved = is_enough(lnlike, needed)
            return old._replace(lnlike=jnp.where(moved, lnlike, old.lnlike)), moved

        precision, mean = self._precision(point, layer), point.mean
        if layer == Layer.GRAM:
            ground = self._first(point.x, active)
        elif layer == Layer.SLOW and self.focused:
            ground, precision, mean = Ground(ground.focus), precision[:, : self.slow.used.shape[1]], None
        elif layer == Layer.DELAY:
            ground = ground._replace(edge=self._varying(point.x, active))
        pieces = ground.pieces if layer == Layer.DELAY else ()
        rows = ground.matrix, ground.edge, pieces, precision, mean, needed
        kept = old.common if layer == Layer.FAST else None
        (common, lnlike), moved = revise(
            partial(try_one, self.fast.used.shape[1] * (kept is not None)),
            rows,
            ((kept, old.lnlike), jnp.zeros_like(active)),
            active,
            self.at_once,
        )
        edge = choose(moved, ground.edge, old.edge) if layer == Layer.DELAY else old.edge
        return Carried(lnlike, edge, common), moved


def is_enough(lnlike: Array, needed: Array) -> Array:
    return (lnlike >= needed) & (lnlike > -jnp.inf)


def try_one(stop: int, rows: Any, state: Any) -> Any:
    """One pulsar's new matrix, if it keeps one, and log-likelihood; and whether that is as high as needed."""
    (matrix, edge, pieces, precision, mean, needed), (old, _) = rows, state
    left, lnlike = marginalise(with_edge(matrix, carry(pieces, edge)[1]), precision, mean, stop)
    moved = is_enough(lnlike, needed)
    return choose(moved, (None if old[0] is None else left, lnlike), old), moved
