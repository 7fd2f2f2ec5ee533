"""A kernel computes with JAX if it is given any JAX array, and otherwise with NumPy and LAPACK.

So each formula is written once, for a device, for a step too small to repay a call into JAX, and for
a forked process. Only this module and `_linalg` know both libraries. No kernel writes into an argument.
"""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

Array: TypeAlias = np.ndarray | jax.Array


def namespace(*arrays: Array) -> ModuleType:
    """`numpy` or `jax.numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray):
            return jnp
    return np


def segment_sum(values: Array, segment: Array, count: int) -> Array:
    """Row i is the sum of the rows of `values` whose `segment` is i. Segments from `count` on are dropped."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values, segment, count)
    rows = np.flatnonzero(segment < count)
    return sparse.csr_array((np.ones(len(rows)), (segment[rows], rows)), (count, len(segment))) @ values


def add_at(array: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    """A copy of `array` with `values` added at `index`, which may repeat."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].add(values)
    total = np.array(array)
    np.add.at(total, index, values)
    return total


def with_edge(matrix: Array, edge: Array) -> Array:
    """A copy of a square matrix with `edge` as its last row and column, but for the corner."""
    if namespace(matrix, edge) is jnp:
        return jnp.asarray(matrix).at[-1, :-1].set(edge).at[:-1, -1].set(edge)
    edged = np.array(matrix)
    edged[-1, :-1] = edged[:-1, -1] = edge
    return edged


def or_minus_infinity(value: Array) -> Array:
    xp = namespace(value)
    return xp.where(xp.isfinite(value), value, -np.inf)
