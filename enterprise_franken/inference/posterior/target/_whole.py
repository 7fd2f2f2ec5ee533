"""A likelihood with no structure to use: every step evaluates all of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from enterprise_franken.inference.posterior.target._buckets import Layer, is_enough
from enterprise_franken.inference.posterior.target._layers import Cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WholeLikelihood:
    """The methods of `LayeredLikelihood`, with the whole array as its one unit."""

    function: Callable[[Array], Array] = field(metadata={"static": True})

    @property
    def units(self) -> int:
        return 1

    @property
    def shared(self) -> list[Any]:
        return []

    def enter(
        self, layer: Layer, key: Array, x: Array, coefficients: list[Array], grounds: Any, old: Cache
    ) -> tuple[None, Cache]:
        if layer != Layer.GRAM:
            return None, old
        return None, self.update(layer, x, coefficients, None, old, old.lnlike == -jnp.inf, old.lnlike)[0]

    def update(
        self,
        layer: Layer,
        x: Array,
        coefficients: list[Array],
        grounds: Any,
        old: Cache,
        active: Array,
        needed: Array,
    ) -> tuple[Cache, Array]:
        lnlike = jax.lax.cond(active[0], lambda: self.function(x)[None], lambda: old.lnlike)
        moved = active & is_enough(lnlike, needed)
        return Cache(jnp.where(moved, lnlike, old.lnlike)), moved
