"""Cholesky factors, triangular solves and loops over pulsars that are safe and fast on any device.

On a CPU, jaxlib spreads a *stack* of matrices over XLA's thread pool and waits for it. When every
thread of the pool does that at once, the process hangs for good. So on a CPU, LAPACK only ever gets
one matrix, even under a user's `vmap`, and no derivative calls it with a tangent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap


def _one_matrix_at_a_time(operation: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def in_a_loop(*stacks: jax.Array) -> jax.Array:
        flat = [lax.collapse(stack, 0, stack.ndim - 2) for stack in stacks]
        return lax.map(lambda matrices: operation(*matrices), flat).reshape(stacks[-1].shape)

    @custom_vmap
    def guarded(*stacks: jax.Array) -> jax.Array:
        if stacks[0].ndim == 2:
            return operation(*stacks)
        return lax.platform_dependent(*stacks, cpu=in_a_loop, default=operation)

    @guarded.def_vmap
    def _(size: int, batched: list[bool], *stacks: jax.Array) -> tuple[jax.Array, bool]:
        return guarded(
            *(s if b else lax.broadcast(s, [size]) for s, b in zip(stacks, batched, strict=True))
        ), True

    return guarded


# The transpose of a symmetric matrix is the same matrix, in the layout that LAPACK wants.
_cholesky = _one_matrix_at_a_time(lambda matrix: lax.linalg.cholesky(matrix.mT, symmetrize_input=False))
_solve = _one_matrix_at_a_time(lambda a, b: lax.linalg.triangular_solve(a, b, left_side=True, lower=True))


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a symmetric matrix, NaN if that is not positive definite."""
    return _cholesky(matrix)


@jax.custom_jvp
def solve_lower(factor: jax.Array, right: jax.Array) -> jax.Array:
    """Solves `factor @ x = right` for a matrix x."""
    return _solve(factor, right)


def invert_lower(factor: jax.Array) -> jax.Array:
    return solve_lower(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape))


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    factor = cholesky(*primals)
    inverse, size = invert_lower(factor), factor.shape[-1]
    lower_half = jnp.tri(size) - 0.5 * jnp.eye(size)
    return factor, factor @ ((inverse @ tangents[0] @ inverse.mT) * lower_half)


@solve_lower.defjvp
def _solve_lower_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    solution = solve_lower(*primals)
    return solution, invert_lower(primals[0]) @ (tangents[1] - tangents[0] @ solution)


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of a positive definite matrix, and its log-determinant."""
    factor = cholesky(matrix)
    inverse = invert_lower(factor)
    return inverse.mT @ inverse, 2 * log_diagonal(factor)


def log_diagonal(factor: jax.Array) -> jax.Array:
    return jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


def each(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Map over a leading axis: in a loop on a CPU, where one item then stays in the cache, else at once."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], stacked)))
    return lax.platform_dependent(
        stacked, cpu=lambda items: lax.map(function, items), default=jax.vmap(function)
    )
