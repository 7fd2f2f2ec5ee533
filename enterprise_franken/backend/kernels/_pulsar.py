"""Marginalise one pulsar's Gaussian processes.

The *Gram matrix* is Tᵀ D⁻¹ T for T = [own columns, Q, r]. Q is a well-conditioned basis for the *target*
columns, which are those of the correlated processes, or of a statistic's signal. The *own* columns are
those of the pulsar's other processes. The last diagonal entry is the huge number `CORNER`, in place of
rᵀ D⁻¹ r. So the last row of a Cholesky factor is L⁻¹ Tᵀ D⁻¹ r, with no solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from enterprise_franken.backend.kernels._arrays import Array, namespace
from enterprise_franken.backend.kernels._linalg import (
    invert_lower,
    log_diagonal,
    shifted_cholesky,
    solve_lower,
)

CORNER = 1e200
# A variance below this is zero for every purpose, and the square of its inverse is still finite.
SMALLEST_VARIANCE = 1e-150


class Summary(NamedTuple):
    """Each pulsar's ln L without correlations, and its data on the target columns F.

    C is the pulsar's whole covariance. F has k columns, and k may be 0.
    """

    lnlike: Array  # (pulsars,)
    root: Array  # (pulsars, k, k): rootᵀ root = Fᵀ C⁻¹ F, the weakest rows first
    data: Array  # (pulsars, k): rootᵀ data = Fᵀ C⁻¹ r
    variance: Array  # (pulsars, k): the total prior variance of each target column


def usable_variance(variance: Array) -> Array:
    """Return φ, floored so that 1 / φ is finite. A negative or infinite φ gives NaN, and so does ln L."""
    xp = namespace(variance)
    return xp.where((variance >= 0) & (variance < np.inf), xp.maximum(variance, SMALLEST_VARIANCE), np.nan)


def marginal_logdet(factor: Array, precision: Array) -> Array:
    """Return ln det A + ln det φ, from A's Cholesky factor. `precision` is 1 / φ, or 0 for a flat prior."""
    pivots = factor.diagonal(0, -2, -1)[..., : precision.shape[-1]]
    return namespace(factor).log(pivots * pivots / (precision + (precision == 0))).sum(-1)


def read_factor(factor: Array, precision: Array) -> tuple[Array, Array]:
    """Return `marginal_logdet` and bᵀ A⁻¹ b, from the Cholesky factor of [[A, b], [bᵀ, CORNER]]."""
    solved = factor[..., -1, :-1]
    return marginal_logdet(factor, precision), namespace(factor).vecdot(solved, solved)


def _logdet_and_quadratic(bordered: Array, precision: Array) -> tuple[Array, Array]:
    return read_factor(shifted_cholesky(bordered, precision), precision)


_differentiable = jax.custom_jvp(_logdet_and_quadratic)


def logdet_and_quadratic(bordered: Array, precision: Array) -> tuple[Array, Array]:
    """ln det A + ln det φ, and bᵀ A⁻¹ b, for `bordered` = [[Z, b], [bᵀ, CORNER]] and A = Z + 1 / φ.

    `precision` is 1 / φ. Where it is zero, the column has no φ.
    """
    in_numpy = namespace(bordered, precision) is np
    return (_logdet_and_quadratic if in_numpy else _differentiable)(bordered, precision)


def _logdet_and_quadratic_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # One triangular inverse; differentiating the factorisation itself takes several products more.
    (bordered, precision), (d_bordered, d_precision) = primals, tangents
    factor = shifted_cholesky(bordered, precision)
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
    return read_factor(factor, precision), (d_logdet, d_quadratic)


_differentiable.defjvp(_logdet_and_quadratic_jvp, symbolic_zeros=True)


def summarise(
    gram: Array, constant: Array | float, variance: Array, diagonal: Array, mixing: Array
) -> Summary:
    """Marginalise the Gaussian processes of one pulsar.

    Args:
        gram: (own + k + 1, own + k + 1).
        constant: the log-likelihood with no process at all.
        variance: (own + k,), φ of the own columns and then of the target columns.
        diagonal: (own,), false where the prior is in `gram` already.
        mixing: (k, k), with F = Q mixing.
    """
    own, variance = len(diagonal), usable_variance(variance)
    precision, target = diagonal / variance[:own], variance[own:]
    if not len(target):
        logdet, quadratic = logdet_and_quadratic(gram, precision)
        return Summary(constant + 0.5 * (quadratic - logdet), mixing, target, target)

    xp, factor = namespace(gram, variance), shifted_cholesky(gram, precision)
    logdet, quadratic = read_factor(factor, precision)
    lnlike = constant + 0.5 * (quadratic - logdet)
    # The target columns' own variance joins as a covariance, I + R φ Rᵀ: as a precision it would
    # cancel against the data's. Eliminating the weak rows first keeps their digits.
    root = (factor[own:-1, own:-1].T @ mixing)[::-1]
    second = shifted_cholesky((root * target) @ root.T, xp.ones(len(target)))
    solved = solve_lower(second, xp.concatenate([root, factor[-1, own:-1][::-1, None]], axis=1))
    root, data = solved[:, :-1], solved[:, -1]
    return Summary(lnlike - 0.5 * data @ data - log_diagonal(second), root, data, target)
