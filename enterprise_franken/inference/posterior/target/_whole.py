"""A likelihood with no structure to use: every step evaluates all of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from enterprise_franken.inference.posterior.target._layers import Layer


class Value(NamedTuple):
    lnlike: Array  # (1,)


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

    def empty(self) -> Value:
        return Value(jnp.full(1, -jnp.inf))

    def update(
        self, layer: Layer, x: Array, coefficients: list[Array], old: Value, active: Array, needed: Array
    ) -> tuple[Value, Array]:
        lnlike = jax.lax.cond(active[0], lambda: self.function(x)[None], lambda: old.lnlike)
        moved = active & (lnlike >= needed)
        return Value(jnp.where(moved, lnlike, old.lnlike)), moved
