"""A kernel computes with JAX if it is given any JAX array, and otherwise with NumPy and LAPACK.

So each formula is written once, for a device, for a step too small to repay a call into JAX, and for
a forked process. Only this module and `_linalg` know both libraries. No kernel writes into an argument.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from scipy import sparse

Array: TypeAlias = np.ndarray | jax.Array
_NUMPY = np.ndarray, np.generic


def namespace(*arrays: Array) -> ModuleType:
    """`numpy` or `jax.numpy`."""
    for array in arrays:
        if not isinstance(array, _NUMPY):
            return jnp
    return np


def special(*arrays: Array) -> Any:
    """`scipy.special` or JAX's copy of it."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def for_rows(function: Callable[..., Any], *stacks: Any, axes: int = 1) -> Any:
    """Apply `function` to each row along the first `axes` axes of the stacks, and stack its results."""
    if not axes:
        return function(*stacks)

    def inner(*rows: Any) -> Any:
        return for_rows(function, *rows, axes=axes - 1)

    if namespace(*stacks) is jnp:
        return jax.vmap(inner)(*stacks)
    return jax.tree.map(lambda *rows: np.array(rows), *map(inner, *stacks))


def repeat_while(
    condition: Callable[[Any], Array], step: Callable[[Any], Any], state: tuple[Array, ...]
) -> Any:
    if namespace(*state) is jnp:
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def with_entries(array: Array, index: Array, values: Array) -> Array:
    """A copy of `array` with `values` at `index` along the last axis. Its other axes are `values`'."""
    shape = (*values.shape[:-1], array.shape[-1])
    if namespace(array, values) is jnp:
        return jnp.broadcast_to(array, shape).at[..., index].set(values)
    copy = np.empty(shape)
    copy[:] = array
    copy[..., index] = values
    return copy


def segment_sum(values: Array, segment: Array, count: int) -> Array:
    """Row i is the sum of the rows of `values` whose `segment` is i. Segments from `count` on are dropped."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values, segment, count)
    if values.size == len(values):
        return np.bincount(segment, values.ravel(), count)[:count].reshape(count, *values.shape[1:])
    rows = np.flatnonzero(segment < count)
    return sparse.csr_array((np.ones(len(rows)), (segment[rows], rows)), (count, len(segment))) @ values


def add_at(array: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    """A copy of `array` with `values` added at `index`, which may repeat."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].add(values)
    total = np.array(array)
    np.add.at(total, index, values)
    return total


def with_last_row(matrix: Array, edge: Array) -> Array:
    """Copy a square matrix, with `edge` (or each of a stack) as its last row and column, diagonal aside."""
    shape = (*edge.shape[:-1], *matrix.shape[-2:])
    if namespace(matrix, edge) is jnp:
        return jnp.broadcast_to(matrix, shape).at[..., -1, :-1].set(edge).at[..., :-1, -1].set(edge)
    edged = np.empty(shape)
    edged[:] = matrix
    edged[..., -1, :-1] = edged[..., :-1, -1] = edge
    return edged


def times(matrices: Array, vectors: Array) -> Any:
    """Each matrix of a stack times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def or_minus_infinity(value: Array) -> Array:
    xp = namespace(value)
    return xp.where(xp.isfinite(value), value, -np.inf)
