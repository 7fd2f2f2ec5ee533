"""A pulsar's first matrix, before any column is marginalised, where it depends on the parameters."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from enterprise_franken.backend.kernels import (
    DelayArrays,
    GramArrays,
    GramInputs,
    delayed_border,
    varying_gram,
)
from enterprise_franken.backend.plan import Formula
from enterprise_franken.inference.posterior.target._matrices import corner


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
    return xp.where(corner(len(order)), -2 * constant, matrix)
