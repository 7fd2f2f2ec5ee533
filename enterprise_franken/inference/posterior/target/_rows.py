"""Work on stacks with a row for each pulsar: at once, which suits a GPU, or in a loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_Tree = TypeVar("_Tree")


def choose(mask: Array, new: _Tree, old: _Tree) -> _Tree:
    """`new` where `mask` is true, along the leading axes, and `old` elsewhere."""

    def pick(one: Array, other: Array) -> Array:
        return one if one is other else jnp.where(mask[(..., *[None] * (one.ndim - mask.ndim))], one, other)

    return jax.tree.map(pick, new, old)


def for_all(function: Callable[..., _Tree], arguments: tuple[Any, ...], at_once: bool) -> _Tree:
    if at_once:
        return jax.vmap(function)(*arguments)
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return lax.map(lambda row: function(*row), arguments)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def revise(
    function: Callable[[Any, _Tree], _Tree], inputs: Any, state: _Tree, active: Array, at_once: bool
) -> _Tree:
    """Replace the `active` rows of `state` by `function(inputs' row, state's row)`."""
    if at_once:
        return choose(active, jax.vmap(function)(inputs, state), state)
    counted = jnp.cumsum(active)

    def visit(i: Array | int, state: _Tree) -> _Tree:
        row = (counted <= i).sum() if len(active) > 1 else 0
        new = function(
            *jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, row, 0, False), (inputs, state))
        )
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), state, new)

    if len(active) == 1:  # XLA would lift the work out of a loop, and do it even for a pulsar at rest
        return lax.cond(active[0], partial(visit, 0), lambda same: same, state)
    return lax.fori_loop(0, counted[-1], visit, state)
