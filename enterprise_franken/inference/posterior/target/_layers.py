"""A likelihood in layers, so that a step repeats only the work that its parameters reach.

Each pulsar's columns are in the order [slow, fast, common]. A chain keeps the matrix that is left after
marginalising each layer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from enterprise_franken.backend.kernels import (
    cholesky,
    solve_lower,
)
from enterprise_franken.inference.posterior.target._coefficients import (
    SharedProcess,
    redraw,
    shared_delays,
    shared_variance,
)
from enterprise_franken.inference.posterior.target._matrices import (
    ColumnVariances,
    Source,
    VaryingEdge,
    VaryingMatrix,
    marginalise,
)

_Tree = TypeVar("_Tree")


class Layer(IntEnum):
    """Where a parameter enters. A step recomputes this layer and those after it."""

    GRAM = 0  # white noise and bases
    SLOW = 1  # a pulsar's own processes, but for its red noise
    DELAY = 2  # its delays, which change the residuals alone and so leave the slow columns' factor as it is
    FAST = 3  # its red noise, which trades power with the common process and so must move often
    COMMON = 4  # the columns that shared parameters reach


class Bucket(NamedTuple):
    """Pulsars that are padded to one size. They have `fixed` matrices, each a `varying` one, or both."""

    fixed: Array | None
    varying: list[VaryingMatrix] | list[VaryingEdge]
    slow: ColumnVariances
    fast: ColumnVariances

    @property
    def delayed(self) -> bool:
        return self.fixed is not None and bool(self.varying)


class Cache(NamedTuple):
    """A chain's matrices. By bucket, a layer's is None where it is fixed or equals its neighbour."""

    gram: list[Array | None]  # what `Bucket.varying` gives
    root: list[Array | None]  # where delays need it, the slow columns of the factor, as rows
    fast: list[Array | None]
    common: Array  # (pulsars, k + 1, k + 1)
    lnlike: Array  # (pulsars,)


def choose(mask: Array, new: _Tree, old: _Tree) -> _Tree:
    """`new` where `mask` is true, along the leading axes, and `old` elsewhere."""

    def pick(one: Array, other: Array) -> Array:
        return one if one is other else jnp.where(mask[(..., *[None] * (one.ndim - mask.ndim))], one, other)

    return jax.tree.map(pick, new, old)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LayeredLikelihood:
    """Pulsars that are independent, given the shared parameters and the shared coefficients.

    With `at_once` all pulsars are factorised in one batch, which suits a GPU. Otherwise a loop visits
    only those that moved.
    """

    buckets: list[Bucket]
    common: ColumnVariances
    shared: list[SharedProcess]
    at_once: bool = field(metadata={"static": True})

    @property
    def units(self) -> int:
        return len(self.common.used)

    def _revise(
        self, function: Callable[[Any, _Tree], _Tree], inputs: Any, state: _Tree, active: Array
    ) -> _Tree:
        """Replace the `active` pulsars' rows of `state` by `function(inputs' rows, state's rows)`."""
        if self.at_once:
            return choose(active, jax.vmap(function)(inputs, state), state)
        counted = jnp.cumsum(active)

        def visit(i: Array | int, state: _Tree) -> _Tree:
            row = (counted <= i).sum()
            new = function(
                *jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, row, 0, False), (inputs, state))
            )
            return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), state, new)

        if len(active) == 1:  # XLA would lift the work out of a loop, and do it even for a pulsar at rest
            return lax.cond(active[0], partial(visit, 0), lambda same: same, state)
        return lax.fori_loop(0, counted[-1], visit, state)

    def empty(self) -> Cache:
        """A cache of the right shapes, to be filled by an `update` of the first layer."""
        size = self.common.used.shape[1] + 1
        gram: list[Array | None] = []
        root: list[Array | None] = []
        fast: list[Array | None] = []
        for bucket in self.buckets:
            (count, slow), rest = bucket.slow.used.shape, bucket.fast.used.shape[1] + size
            shape = (slow + rest,) * (2 if bucket.fixed is None else 1)
            gram.append(jnp.zeros((count, *shape)) if bucket.varying else None)
            root.append(jnp.zeros((count, slow, slow + rest)) if bucket.delayed and slow else None)
            fast.append(jnp.zeros((count, rest, rest)) if slow and rest > size else None)
        return Cache(gram, root, fast, jnp.zeros((self.units, size, size)), jnp.full(self.units, -jnp.inf))

    def update(
        self, layer: Layer, x: Array, coefficients: list[Array], old: Cache, active: Array, needed: Array
    ) -> tuple[Cache, Array]:
        """Move the `active` pulsars to `x`, which differs from their point from `layer` on.

        One whose log-likelihood there is below `needed` stays as it was. Return who moved, too.
        """
        mean = shared_delays(self.shared, x, coefficients) if self.shared else None
        precision = self._precision(x)
        if layer == Layer.COMMON:
            inputs, state = (
                (Source(old.common), precision, mean, needed),
                ([old.lnlike], jnp.zeros_like(active)),
            )
            (lnlike,), moved = self._revise(partial(_try, [], 0), inputs, state, active)
            return old._replace(lnlike=lnlike), moved
        parts, start = [], 0
        for bucket, gram, root, fast in zip(self.buckets, old.gram, old.root, old.fast, strict=True):
            span = slice(start, start := start + len(bucket.slow.used))
            rows = jax.tree.map(
                lambda table, span=span: table[span], (old[3:], precision, mean, active, needed)
            )
            parts.append(self._update_bucket(bucket, layer, x, gram, root, fast, *rows))
        grams, roots, fasts, *joined = zip(*parts, strict=True)
        common, lnlike, moved = map(jnp.concatenate, joined)
        return Cache(list(grams), list(roots), list(fasts), common, lnlike), moved

    def _update_bucket(
        self,
        bucket: Bucket,
        layer: Layer,
        x: Array,
        gram: Array | None,
        root: Array | None,
        fast: Array | None,
        last: tuple[Array, Array],
        precision: Array,
        mean: Array | None,
        active: Array,
        needed: Array,
    ) -> tuple[Any, ...]:
        """A bucket's matrices for each layer, its log-likelihoods, and who moved."""
        moved = jnp.zeros_like(active)
        slow_width, fast_width = (part.used.shape[1] for part in (bucket.slow, bucket.fast))
        layer = Layer.FAST if layer == Layer.DELAY and not bucket.delayed else layer
        if (layer == Layer.SLOW and not slow_width) or (
            layer == Layer.FAST and not (fast_width or precision.size)
        ):
            return gram, root, fast, *last, moved
        new_gram = gram
        if gram is not None and layer <= (Layer.DELAY if bucket.delayed else Layer.GRAM):
            each: Any = zip(bucket.varying, active, gram, strict=True)
            new_gram = jnp.stack([lax.cond(due, one.at, lambda _, m=kept: m, x) for one, due, kept in each])

        slow, rest = (part.precision(part.at(x)) for part in (bucket.slow, bucket.fast))
        rest, after_slow = jnp.hstack([rest, precision]), last[0] if fast is None else fast
        # Which of the kept matrices this step replaces.
        changing = {
            "root": root if layer < Layer.DELAY else None,
            "fast": fast if layer < Layer.FAST else None,
        }
        if layer == Layer.DELAY and root is not None:
            source, slow_width = Source(after_slow, new_gram, root, slow), 0
        elif layer == Layer.FAST and fast is not None:
            source, slow_width = Source(fast), 0
        else:
            source = Source(new_gram) if bucket.fixed is None else Source(bucket.fixed, new_gram)
            rest = jnp.hstack([slow, rest])
        kept = {name: matrix for name, matrix in changing.items() if matrix is not None}
        stops = [slow_width] * ("fast" in kept) + [slow_width + fast_width]
        function = partial(_try, stops, slow_width * ("root" in kept))
        state = [*kept.values(), *last], moved
        new, moved = self._revise(function, (source, rest, mean, needed), state, active)
        kept = dict(zip(kept, new, strict=False))
        return choose(moved, new_gram, gram), kept.get("root", root), kept.get("fast", fast), *new[-2:], moved

    def _precision(self, x: Array) -> Array:
        variance = self.common.at(x)
        return self.common.precision(variance - shared_variance(self.shared, x) if self.shared else variance)

    def redraw(
        self, key: Array, x: Array, coefficients: list[Array], cache: Cache, beta: Array
    ) -> tuple[list[Array], Cache]:
        """Draw the shared coefficients afresh, given the parameters."""
        size, everyone = self.common.used.shape[1], jnp.ones(self.units, dtype=bool)
        blank = jnp.zeros((self.units, size, size + 1))
        response = self._revise(_response, (cache.common, self._precision(x)), blank, everyone)
        coefficients, gain = redraw(key, self.shared, x, coefficients, response, beta)
        return coefficients, cache._replace(lnlike=cache.lnlike + gain)


def _try(
    stops: list[int], rooted: int, inputs: Any, state: tuple[list[Array], Array]
) -> tuple[list[Array], Array]:
    """One pulsar's new matrices and log-likelihood if that is as high as needed, and whether it is."""
    source, precision, mean, needed = inputs
    factor, *new = marginalise(source.whole(), precision, mean, stops)
    new = [factor.T[:rooted], *new] if rooted else new
    return choose(new[-1] >= needed, new, state[0]), new[-1] >= needed


def _response(inputs: tuple[Array, Array], _: Array) -> Array:
    """Fᵀ C⁻¹ [F, r] for the common columns F, as a product so that nothing cancels."""
    (matrix, precision), size = inputs, len(inputs[1])
    factor = cholesky(matrix[:size, :size] + jnp.diag(precision))
    solved = solve_lower(factor, jnp.hstack([jnp.diag(precision), matrix[:size]]))
    return jnp.matmul(solved[:, :size].T, solved[:, size:])
