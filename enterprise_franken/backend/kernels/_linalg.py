"""Cholesky factors, triangular solves and loops over pulsars that are safe and fast in JAX or NumPy.

On a CPU, jaxlib spreads a *stack* of matrices over XLA's thread pool and waits for it. When every
thread of the pool does that at once, the process hangs for good. So on a CPU, LAPACK only ever gets
one matrix, even under a user's `vmap`, and no derivative calls it with a tangent.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from scipy.linalg import lapack

from enterprise_franken.backend.kernels._arrays import Array, namespace

_Stack = TypeVar("_Stack")
_Result = TypeVar("_Result")
_SMALL = 8
# From this size on, SciPy's call for each matrix costs less than the copies that NumPy makes of a stack.
_WORTH_A_CALL = 50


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
_lax_cholesky = _one_matrix_at_a_time(lambda matrix: lax.linalg.cholesky(matrix.mT, symmetrize_input=False))
_lax_solve = _one_matrix_at_a_time(lambda a, b: lax.linalg.triangular_solve(a, b, left_side=True, lower=True))


@jax.custom_jvp
def _jax_cholesky(matrix: Array) -> Array:
    return _lax_cholesky(matrix)


@jax.custom_jvp
def _jax_solve(factor: Array, right: Array) -> Array:
    return _lax_solve(factor, right)


@_jax_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _jax_cholesky(*primals)
    inverse, size = invert_lower(factor), factor.shape[-1]
    lower_half = jnp.tri(size) - 0.5 * jnp.eye(size)
    return factor, factor @ ((inverse @ tangents[0] @ inverse.mT) * lower_half)


@_jax_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solution = _jax_solve(*primals)
    return solution, invert_lower(primals[0]) @ (tangents[1] - tangents[0] @ solution)


def _factorise_in_place(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix.T, 1, 1, 1)
    return np.full_like(factor, np.nan) if failed else factor


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or of each in a stack. NaN if that is not positive definite."""
    if not isinstance(matrix, np.ndarray):
        return _jax_cholesky(matrix)
    if matrix.ndim == 2:
        return _factorise_in_place(matrix.copy())
    try:
        return np.linalg.cholesky(matrix.mT)
    except np.linalg.LinAlgError:
        return np.stack([cholesky(one) for one in matrix])


def shifted_cholesky(matrix: Array, shift: Array) -> Array:
    """The factor of `matrix` with `shift` added to the start of its diagonal."""
    size, count = matrix.shape[-1], shift.shape[-1]
    if namespace(matrix, shift) is jnp:
        shift = jnp.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(0, size - count)])
        return cholesky(matrix + jnp.where(jnp.eye(size, dtype=bool), shift[..., None], 0.0))
    if matrix.ndim == 2 and shift.ndim == 1:
        shifted = np.array(matrix, order="C")
        shifted.reshape(-1)[: count * (size + 1) : size + 1] += shift
        return _factorise_in_place(shifted)
    shifted = np.empty((*np.broadcast_shapes(matrix.shape[:-2], shift.shape[:-1]), size, size))
    shifted[:] = matrix
    shifted.reshape(*shifted.shape[:-2], -1)[..., : count * (size + 1) : size + 1] += shift
    if size < _WORTH_A_CALL:
        return cholesky(shifted)
    for one in shifted.reshape(-1, size, size):
        if lapack.dpotrf(one.T, 1, 1, 1)[1]:
            one[:] = np.nan
    return shifted.mT


def solve_lower(factor: Array, right: Array) -> Array:
    """Solves `factor @ x = right` for a matrix x."""
    if namespace(factor, right) is jnp:
        return _jax_solve(factor, right)
    if not right.size:
        return right
    if factor.ndim == 2:  # Unlike BLAS's dtrsm, this lets other threads run meanwhile.
        solution, singular = lapack.dtrtrs(factor, right, lower=1)
        return np.full(right.shape, np.nan) if singular else solution
    return np.linalg.solve(factor, right) if np.isfinite(factor).all() else np.full(right.shape, np.nan)


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solves `matrix @ x = right` for a stack of small positive definite matrices."""
    if namespace(matrix, right) is np:
        return np.linalg.solve(matrix, right)
    inverse = invert_lower(cholesky(matrix))
    return inverse.mT @ (inverse @ right)


def invert_lower(factor: Array) -> Array:
    xp = namespace(factor)
    return solve_lower(factor, xp.broadcast_to(xp.eye(factor.shape[-1]), factor.shape))


def _invert_small(stack: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of a whole stack at once: a call of LAPACK costs more than a tiny matrix."""
    size = stack.shape[-1]
    if namespace(stack) is np:
        work = np.moveaxis(np.asarray(stack), (-2, -1), (0, 1)).copy()
        logdet = np.zeros(stack.shape[:-2])
        for index in range(size):
            row, pivot = work[index].copy(), work[index, index].copy()
            work -= row[:, None] * (scaled := row / pivot)
            work[index] = work[:, index] = scaled
            work[index, index], logdet = -1 / pivot, logdet + np.log(pivot)
        return -np.moveaxis(work, (0, 1), (-2, -1)), logdet

    def eliminate(matrix: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        here, row = jnp.arange(size) == index, jnp.take(matrix, index, axis=-2)
        pivot = jnp.take(row, index, axis=-1)
        scaled = jnp.where(here, -1.0, row) / pivot[..., None]
        others = jnp.where(here, 0.0, matrix) - row[..., None] * scaled[..., None, :]
        return jnp.where(here[:, None], scaled[..., None, :], others), jnp.log(pivot)

    negative, logs = lax.scan(eliminate, jnp.asarray(stack), jnp.arange(size))
    return -negative, logs.sum(axis=0)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix, and its log-determinant."""
    if matrix.ndim > 2 and matrix.shape[-1] <= _SMALL:
        return _invert_small(matrix)
    factor = cholesky(matrix)
    inverse = invert_lower(factor)
    return inverse.mT @ inverse, 2 * log_diagonal(factor)


def log_diagonal(factor: Array) -> Array:
    return namespace(factor).log(factor.diagonal(0, -2, -1)).sum(-1)


@jax.jit
def absorb_rows(triangle: Array, rows: Array) -> jax.Array:
    """Update a QR factorisation in JAX: return the R factor of `triangle` stacked on further `rows`."""
    return jnp.linalg.qr(jnp.concatenate([triangle, rows]), mode="r")


def each(function: Callable[[_Stack], _Result], stacked: _Stack) -> _Result:
    """Map over a leading axis: in a loop on a CPU, where one item then stays in the cache, else at once."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], stacked)))
    return lax.platform_dependent(
        stacked, cpu=lambda items: lax.map(function, items), default=jax.vmap(function)
    )
