"""One pulsar's matrix [[Tᵀ D⁻¹ T, Tᵀ D⁻¹ r], [·, -2 ln L]] and the variances of its columns T.

Marginalising the leading columns leaves a smaller matrix of the same form, and marginalising all of
them leaves the likelihood.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from enterprise_franken.backend.kernels import (
    CORNER,
    SMALLEST_VARIANCE,
    LogLinear,
    cholesky,
    or_minus_infinity,
    shifted_cholesky,
    solve_lower,
)
from enterprise_franken.backend.plan import Formula

_WORTH_HALVING = 400


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ColumnVariances:
    """φ of one layer's columns, (pulsars, columns)."""

    stock: LogLinear  # (terms, pulsars, columns)
    used: Array  # false for padding, and where the prior is in the Gram matrix already
    places: list[Array]  # for each formula, the flat index of each of its values; out of range for none
    formulas: tuple[Formula, ...] = field(metadata={"static": True})

    def at(self, x: Array) -> Array:
        total = self.stock.at(x).sum(axis=0).ravel()
        for place, formula in zip(self.places, self.formulas, strict=True):
            total = total.at[place].add(formula.in_jax(x), mode="drop")
        return jnp.where(total < 0, jnp.nan, total).reshape(self.used.shape)

    def precision(self, variance: Array) -> Array:
        return jnp.where(self.used, 1 / jnp.maximum(variance, SMALLEST_VARIANCE), 0.0)


def corner(size: int) -> np.ndarray:
    last = np.arange(size) == size - 1
    return last[:, None] & last


def with_edge(matrix: Array, edge: Array | None) -> Array:
    """A new last row and column, in a form that XLA fuses with what comes before and after."""
    if edge is None:
        return matrix
    last = np.arange(len(edge)) == len(edge) - 1
    return jnp.where(last, edge[:, None], jnp.where(last[:, None], edge, matrix))


def symmetric_product(left: Array, right: Array) -> Array:
    """left rightᵀ, where that is symmetric. XLA would compute both triangles."""
    if len(left) < _WORTH_HALVING:
        return left @ right.T
    top, bottom = slice(len(left) // 2), slice(len(left) // 2, None)
    first, last = (symmetric_product(left[half], right[half]) for half in (top, bottom))
    below = left[bottom] @ right[top].T
    return jnp.block([[first, below.T], [below, last]])


def _log_determinants(diagonal: Any, precision: Array) -> Array:
    return jnp.log(diagonal**2 / jnp.where(precision > 0, precision, 1.0))


def _pull(precision: Array, mean: Array | None) -> Array:
    """What a prior mean of the last few columns adds to the last row."""
    if mean is None:
        return jnp.zeros(len(precision) + 1)
    mean = jnp.pad(mean, (len(precision) - len(mean), 0))
    return jnp.append(precision * mean, (precision * mean**2).sum())


class Piece(NamedTuple):
    """The columns of L, for a matrix L Lᵀ, that have been marginalised."""

    triangle: Array  # their own rows, transposed, which is LAPACK's layout
    along: Array  # the rows below
    logdet: Array


def _eliminate(head: Any, cross: Array, tail: Array, precision: Array) -> tuple[Piece, Array]:
    factor: Any = shifted_cholesky(head, precision)
    along: Any = solve_lower(factor, cross.T).T
    logdet = _log_determinants(factor.diagonal(), precision).sum()
    rest = tail - symmetric_product(along, along) + jnp.where(corner(len(tail)), logdet, 0)
    return Piece(factor.T, along, logdet), rest


def without_leading(matrix: Array, precision: Array) -> tuple[Piece, Array]:
    """Marginalise the first columns, whose coefficients have the prior N(0, 1 / precision)."""
    size = len(precision)
    return _eliminate(matrix[:size, :size], matrix[size:, :size], matrix[size:, size:], precision)


def without_trailing(matrix: Array, precision: Array, mean: Array | None) -> Array:
    """Marginalise the last columns. See `marginalise` for their prior."""
    size, pull = len(matrix) - 1 - len(precision), _pull(precision, mean)
    cross = jnp.vstack([matrix[:size, size:-1], matrix[-1, size:-1] + pull[:-1]])
    tail = with_edge(matrix[: size + 1, : size + 1], jnp.append(matrix[-1, :size], matrix[-1, -1] + pull[-1]))
    return _eliminate(matrix[size:-1, size:-1], cross, tail, precision)[1]


def carry(pieces: list[Piece], edge: Array) -> tuple[list[Array], Array]:
    """Take a new last row of the first matrix through the pieces. Return L⁻¹ of it, and what is left."""
    solved: list[Any] = []
    for triangle, along, logdet in pieces:
        solved.append(solve_lower(triangle.T, edge[: len(triangle), None])[:, 0])
        explained = (along @ solved[-1]).at[-1].set(solved[-1] @ solved[-1] - logdet)
        edge = edge[len(triangle) :] - explained
    return solved, edge


def draw_coefficients(
    key: Array, pieces: list[Piece], edge: Array, rest: Array, precision: Array, mean: Array | None
) -> Array:
    """A draw of every column's coefficient, given the data. `rest` is the matrix that `pieces` left."""
    if len(precision):
        pieces = [*pieces, without_leading(rest, precision)[0]]
    pull = _pull(precision, mean)
    solved, _ = carry(pieces, edge + jnp.pad(pull, (len(edge) - len(pull), 0)))
    drawn = jnp.zeros(0)
    for (triangle, along, _), own, part in zip(
        pieces[::-1], solved[::-1], jax.random.split(key, len(pieces)), strict=True
    ):
        right = own + jax.random.normal(part, own.shape) - drawn @ along[:-1]
        drawn = jnp.append(solve_lower(triangle[::-1, ::-1], right[::-1, None])[::-1, 0], drawn)
    return drawn


def marginalise(matrix: Array, precision: Array, mean: Array | None, stop: int = 0) -> tuple[Array, Array]:
    """The matrix left by integrating out the first `stop` columns, and the log-likelihood.

    The coefficients have the prior N(mean, 1 / precision). `mean` is that of the last few, which
    `stop` does not reach, and a precision of zero means no prior.
    """
    size = len(matrix)
    edge = matrix[-1] if mean is None else matrix[-1] + _pull(precision, mean)
    shifted = matrix + jnp.where(jnp.eye(size) > 0, jnp.pad(precision, (0, 1)), 0)
    factor = cholesky(with_edge(shifted, jnp.append(edge[:-1], CORNER)))
    logdets = _log_determinants(factor.diagonal()[:-1], precision)
    if stop:
        explained = factor[stop:, :stop]
        matrix = matrix[stop:, stop:] - explained @ explained.T
        matrix += jnp.where(corner(size - stop), logdets[:stop].sum(), 0)
    lnlike: Any = or_minus_infinity(0.5 * ((factor[-1, :-1] ** 2 - logdets).sum() - edge[-1]))
    return matrix, lnlike
