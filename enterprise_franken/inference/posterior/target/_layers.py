"""A likelihood in layers, so that a step repeats only the work that its parameters reach."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from enterprise_franken.backend.kernels import cholesky, solve_lower
from enterprise_franken.inference.posterior.target._buckets import (
    Bucket,
    Carried,
    Ground,
    Layer,
    Point,
    try_one,
)
from enterprise_franken.inference.posterior.target._coefficients import (
    SharedProcess,
    redraw,
    shared_delays,
    shared_variance,
)
from enterprise_franken.inference.posterior.target._matrices import ColumnVariances
from enterprise_franken.inference.posterior.target._rows import for_all, revise


class Cache(NamedTuple):
    """The buckets' `Carried`. Between sweeps, a chain keeps the log-likelihoods alone."""

    lnlike: Array  # (pulsars,)
    edges: list[Array | None] | None = None  # by bucket
    common: Array | None = None  # (pulsars, k + 1, k + 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LayeredLikelihood:
    """Pulsars that are independent, given the shared parameters and the shared coefficients.

    A sweep must `enter` every layer in turn. `at_once` is that of `revise`.
    """

    buckets: list[Bucket]
    common: ColumnVariances
    shared: list[SharedProcess]
    at_once: bool = field(metadata={"static": True})

    @property
    def units(self) -> int:
        return len(self.common.used)

    def _precision(self, x: Array) -> Array:
        variance = self.common.at(x)
        return self.common.precision(variance - shared_variance(self.shared, x) if self.shared else variance)

    def _mean(self, x: Array, coefficients: list[Array]) -> Array | None:
        return shared_delays(self.shared, x, coefficients) if self.shared else None

    def _split(
        self, x: Array, coefficients: list[Array], cache: Cache, *more: Array
    ) -> list[tuple[Any, ...]]:
        """For each bucket: its `Point`, its `Carried`, and its rows of `more`."""
        tables = self._precision(x), self._mean(x, coefficients), cache.lnlike, cache.common, *more
        ends, parts = np.cumsum([len(bucket) for bucket in self.buckets]), []
        for bucket, end, edge in zip(self.buckets, ends, cache.edges or [None] * len(ends), strict=True):
            span = slice(end - len(bucket), end)
            precision, mean, lnlike, common, *rest = (each if each is None else each[span] for each in tables)
            parts.append((Point(x, precision, mean), Carried(lnlike, edge, common), *rest))  # type: ignore[arg-type]
        return parts

    def enter(
        self, layer: Layer, key: Array, x: Array, coefficients: list[Array], grounds: Any, cache: Cache
    ) -> tuple[list[Ground], Cache]:
        """Return what the layer's steps stand on, from the `grounds` of the layer before, or None."""
        if layer == Layer.COMMON:
            return grounds, cache
        parts = zip(
            self._split(x, coefficients, cache), grounds or [Ground()] * len(self.buckets), strict=True
        )
        entered = [
            self.buckets[number].enter(layer, jax.random.fold_in(key, number), point, ground, carried)
            for number, ((point, carried), ground) in enumerate(parts)
        ]
        return [ground for ground, _ in entered], _joined([carried for _, carried in entered])

    def update(
        self,
        layer: Layer,
        x: Array,
        coefficients: list[Array],
        grounds: list[Ground],
        old: Cache,
        active: Array,
        needed: Array,
    ) -> tuple[Cache, Array]:
        """Move the `active` pulsars to `x`, which differs from their point as the layer allows.

        One whose log-likelihood there is below `needed` stays as it was. Return who moved, too.
        """
        if layer == Layer.COMMON:
            rows = old.common, None, (), self._precision(x), self._mean(x, coefficients), needed
            state = (None, old.lnlike), jnp.zeros_like(active)
            (_, lnlike), moved = revise(partial(try_one, 0), rows, state, active, self.at_once)
            return old._replace(lnlike=lnlike), moved
        parts = zip(self.buckets, grounds, self._split(x, coefficients, old, active, needed), strict=True)
        new = [bucket.update(layer, point, ground, *rest) for bucket, ground, (point, *rest) in parts]
        return _joined([carried for carried, _ in new]), jnp.concatenate([moved for _, moved in new])

    def redraw(
        self, key: Array, x: Array, coefficients: list[Array], cache: Cache, beta: Array
    ) -> tuple[list[Array], Cache]:
        """Draw the shared coefficients afresh, given the parameters."""
        response = for_all(_response, (cache.common, self._precision(x)), self.at_once)
        coefficients, gain = redraw(key, self.shared, x, coefficients, response, beta)
        return coefficients, cache._replace(lnlike=cache.lnlike + gain)


def _joined(parts: list[Carried]) -> Cache:
    lnlike, edges, common = zip(*parts, strict=True)
    return Cache(jnp.concatenate(lnlike), list(edges), None if common[0] is None else jnp.concatenate(common))


def _response(matrix: Array, precision: Array) -> Array:
    """Fᵀ C⁻¹ [F, r] for the common columns F, as a product so that nothing cancels."""
    size = len(precision)
    factor = cholesky(matrix[:size, :size] + jnp.diag(precision))
    solved = solve_lower(factor, jnp.hstack([jnp.diag(precision), matrix[:size]]))
    return jnp.matmul(solved[:, :size].T, solved[:, size:])
