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
    DelayArrays,
    GramArrays,
    GramInputs,
    LogLinear,
    cholesky,
    delayed_border,
    or_minus_infinity,
    solve_lower,
    varying_gram,
)
from enterprise_franken.backend.plan import Formula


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VaryingMatrix:
    """The first matrix of a pulsar whose white noise, delays or bases have parameters."""

    arrays: GramArrays
    order: Array  # see `arrange`
    formulas: tuple[tuple[Formula, ...], ...] = field(metadata={"static": True})

    def at(self, x: Array) -> Array:
        inputs: GramInputs[Any] = GramInputs(
            *([formula.in_jax(x) for formula in kind] for kind in self.formulas)
        )
        return arrange(*varying_gram(self.arrays, x, inputs), self.order)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VaryingEdge:
    """The last row of the first matrix, which is all that a delay changes."""

    arrays: DelayArrays
    constant: Array
    order: Array
    formulas: tuple[Formula, ...] = field(metadata={"static": True})

    def at(self, x: Array) -> Array:
        border, square = delayed_border(self.arrays, x, [formula.in_jax(x) for formula in self.formulas])
        row = jnp.asarray(border).at[self.order[:-1]].get(mode="fill", fill_value=0.0)
        return jnp.append(row, square - 2 * self.constant)


def arrange(gram: Any, constant: Any, order: Any) -> Any:
    """A Gram matrix in the layers' form. An index of `order` that is out of range adds an idle column."""
    xp = jnp if isinstance(gram, jax.Array) else np
    real = order < len(gram)
    index = xp.where(real, order, 0)
    matrix = xp.where(real[:, None] & real, gram[index][:, index], xp.eye(len(order)))
    return xp.where(_corner(len(order)), -2 * constant, matrix)


def _corner(size: int) -> np.ndarray:
    last = np.arange(size) == size - 1
    return last[:, None] & last


def _with_edge(matrix: Array, edge: Array) -> Array:
    """A new last row and column, in a form that XLA fuses with what comes before and after."""
    last = np.arange(len(edge)) == len(edge) - 1
    return jnp.where(last, edge[:, None], jnp.where(last[:, None], edge, matrix))


def _log_determinants(diagonal: Any, precision: Array) -> Array:
    return jnp.log(diagonal**2 / jnp.where(precision > 0, precision, 1.0))


class Source(NamedTuple):
    """The matrix that a step starts from, and any new last row of the first matrix.

    With a `root`, the matrix is one whose first columns have been marginalised, with that `precision`.
    """

    matrix: Any
    edge: Array | None = None
    root: Array | None = None  # those columns of the first matrix's factor, as rows
    precision: Any = None

    def whole(self) -> Array:
        if self.edge is None:
            return self.matrix
        if self.root is None:
            return _with_edge(self.matrix, self.edge)
        done = len(self.root)
        explained = solve_lower(self.root[:, :done].T, self.edge[:done, None])[:, 0]
        logdet = _log_determinants(self.root.diagonal(), self.precision).sum()
        border = self.edge[done:-1] - explained @ self.root[:, done:-1]
        return _with_edge(self.matrix, jnp.append(border, self.edge[-1] - explained @ explained + logdet))


def marginalise(matrix: Array, precision: Array, mean: Array | None, stops: list[int]) -> list[Any]:
    """The factor, the matrices left by integrating out the first `stops` columns, and the log-likelihood.

    The coefficients have the prior N(mean, 1 / precision). `mean` is that of the last few, which no
    stop reaches, and a precision of zero means no prior.
    """
    size, border, cost = len(matrix), matrix[-1, :-1], matrix[-1, -1]
    if mean is not None:
        mean = jnp.pad(mean, (size - 1 - len(mean), 0))
        border, cost = border + precision * mean, cost + (precision * mean**2).sum()
    shifted = matrix + jnp.where(jnp.eye(size) > 0, jnp.pad(precision, (0, 1)), 0)
    factor = cholesky(_with_edge(shifted, jnp.append(border, CORNER)))
    logdets = _log_determinants(factor.diagonal()[:-1], precision)
    left, done = [matrix], 0
    for stop in stops:
        explained, rest = factor[stop:, done:stop], left[-1][stop - done :, stop - done :]
        left.append(
            rest - explained @ explained.T + jnp.where(_corner(size - stop), logdets[done:stop].sum(), 0)
        )
        done = stop
    return [factor, *left[1:], or_minus_infinity(0.5 * ((factor[-1, :-1] ** 2 - logdets).sum() - cost))]
