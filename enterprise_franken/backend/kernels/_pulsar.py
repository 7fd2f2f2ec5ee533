"""Marginalise one pulsar's Gaussian processes.

A pulsar's *Gram matrix* is Tᵀ D⁻¹ T for T = [own columns, Q, r], where Q is a well-conditioned
basis of the *target* columns: those of the correlated processes, if there are any. Its corner
is `CORNER`, not rᵀ D⁻¹ r, so the last row of a Cholesky factor is L⁻¹ Tᵀ D⁻¹ r, with no solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from enterprise_franken.backend.kernels._linalg import cholesky, invert_lower, log_diagonal, solve_lower

CORNER = 1e200
# A variance below this is zero for every purpose, and the square of its inverse is still finite.
SMALLEST_VARIANCE = 1e-150


class Summary(NamedTuple):
    """Each pulsar alone, of covariance C. F is its k target columns; with none, only `lnlike` is set."""

    lnlike: Any  # (pulsars,)
    root: Any  # (pulsars, k, k): rootᵀ root = Fᵀ C⁻¹ F, the weakest rows first
    data: Any  # (pulsars, k): rootᵀ data = Fᵀ C⁻¹ r
    variance: Any  # (pulsars, k): the total prior variance of each target column


def _shifted_factor(matrix: jax.Array, shift: jax.Array) -> jax.Array:
    """The factor of `matrix` with `shift` added to the start of its diagonal."""
    size = matrix.shape[-1]
    shift = jnp.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(0, size - shift.shape[-1])])
    return cholesky(matrix + jnp.where(jnp.eye(size, dtype=bool), shift[..., None], 0.0))


@jax.custom_jvp
def logdet_and_quadratic(bordered: jax.Array, precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    """ln det A + ln det φ, and bᵀ A⁻¹ b, for `bordered` = [[Z, b], [bᵀ, CORNER]] and A = Z + 1 / φ.

    `precision` is 1 / φ. Where it is zero, the column has no φ.
    """
    return _read_factor(_shifted_factor(bordered, precision), precision)


def _read_factor(factor: jax.Array, precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    pivots = jnp.diagonal(factor, axis1=-2, axis2=-1)[..., :-1]
    logdet = jnp.log(pivots**2 / jnp.where(precision > 0, precision, 1.0)).sum(-1)
    return logdet, (factor[..., -1, :-1] ** 2).sum(-1)


def _logdet_and_quadratic_jvp(primals: Any, tangents: Any) -> Any:
    # One triangular inverse; differentiating the factorisation itself takes several products more.
    (bordered, precision), (d_bordered, d_precision) = primals, tangents
    factor = _shifted_factor(bordered, precision)
    lower = factor[..., :-1, :-1]
    identity = jnp.eye(lower.shape[-1])
    inverse = invert_lower(lower)
    solution = (factor[..., -1, :-1, None] * inverse).sum(-2)
    d_logdet = d_quadratic = jnp.zeros(factor.shape[:-2])
    if not isinstance(d_precision, SymbolicZero):
        # diag(A⁻¹) - φ, arranged so that a negligible process still has a gradient of the right sign.
        from_data = (bordered[..., :-1, :-1] * identity - lower**2 * (1 - identity)).sum(-1)
        on_diagonal = from_data / (lower**2 * identity).sum(-1) / jnp.where(precision > 0, precision, 1.0)
        d_logdet += (((inverse**2 * (1 - identity)).sum(-2) - on_diagonal) * d_precision).sum(-1)
        d_quadratic -= (solution**2 * d_precision).sum(-1)
    if not isinstance(d_bordered, SymbolicZero):
        d_matrix, d_vector = d_bordered[..., :-1, :-1], d_bordered[..., -1, :-1]
        d_logdet += ((inverse.mT @ inverse) * d_matrix).sum((-2, -1))
        d_quadratic += (solution * (2 * d_vector - (d_matrix * solution[..., None, :]).sum(-1))).sum(-1)
    return _read_factor(factor, precision), (d_logdet, d_quadratic)


logdet_and_quadratic.defjvp(_logdet_and_quadratic_jvp, symbolic_zeros=True)


def summarise(gram: Any, constant: Any, variance: Any, diagonal: Any, mixing: Any) -> Summary:
    """Marginalise the Gaussian processes of one pulsar.

    Args:
        gram: (own + k + 1, own + k + 1).
        constant: the log-likelihood with no process at all.
        variance: (own + k,), φ of the own columns and then of the target columns.
        diagonal: (own,), false where the prior is in `gram` already.
        mixing: (k, k), with F = Q mixing.
    """
    own = len(diagonal)
    variance = jnp.where(variance < 0, jnp.nan, jnp.maximum(variance, SMALLEST_VARIANCE))
    precision, target = jnp.where(diagonal, 1 / variance[:own], 0.0), variance[own:]
    if not len(target):
        logdet, quadratic = logdet_and_quadratic(gram, precision)
        return Summary(constant + 0.5 * (quadratic - logdet), None, None, None)

    factor = _shifted_factor(gram, precision)
    logdet, _ = _read_factor(factor[: own + 1, : own + 1], precision)
    lnlike = constant + 0.5 * ((factor[-1, :-1] ** 2).sum() - logdet)
    # The target columns' own variance joins as a covariance, I + R φ Rᵀ: as a precision it would
    # cancel against the data's. Eliminating the weak rows first keeps their digits.
    root = (factor[own:-1, own:-1].T @ mixing)[::-1]
    second = cholesky((root * target) @ root.T + jnp.eye(len(target)))
    solved = solve_lower(second, jnp.column_stack([root, factor[-1, own:-1][::-1]]))
    root, data = solved[:, :-1], solved[:, -1]
    return Summary(lnlike - 0.5 * data @ data - log_diagonal(second), root, data, target)
