"""The Gram matrix of a pulsar for which it depends on the parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend._formula import Evaluate, Formula
from enterprise_franken.backend._kernels import CORNER
from enterprise_franken.backend._linalg import invert
from enterprise_franken.backend._live import Live, live_gram


class Inputs(NamedTuple):
    """Formulas, or their values."""

    variances: list[Any]  # each (TOAs,)
    bases: list[Any]  # each (TOAs, columns)
    delays: list[Any]  # each (TOAs,)
    kernels: list[Any]  # each a non-diagonal φ


class DynamicArrays(NamedTuple):
    live: Live | None
    order: Any  # of the live Gram matrix's columns in the pulsar's
    base: Any  # the fixed part of the Gram matrix
    constant: Any
    kernel_columns: list[Any]


@dataclass(frozen=True)
class Dynamic:
    arrays: DynamicArrays
    formulas: Inputs
    indices: np.ndarray  # the parameters that the Gram matrix depends on

    def inputs(self, x: Any, evaluate: Evaluate) -> Inputs:
        return Inputs(*([evaluate(formula, x) for formula in kind] for kind in self.formulas))

    def all_formulas(self) -> list[Formula]:
        return [formula for kind in self.formulas for formula in kind]


@jax.jit
def dynamic_gram(arrays: DynamicArrays, x: jax.Array, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    """The Gram matrix, and the log-likelihood with no Gaussian process."""
    gram, constant = arrays.base, arrays.constant
    if arrays.live is not None:
        moving = [basis.T for basis in inputs.bases]
        if inputs.delays:
            moving.append((arrays.live.residuals - sum(inputs.delays))[None])
        whole, logdet = live_gram(
            arrays.live, x, sum(inputs.variances), jnp.vstack(moving) if moving else None
        )
        if moving:
            whole = whole[arrays.order][:, arrays.order]
        constant -= 0.5 * (logdet + whole[-1, -1])
        gram += whole
    for columns, kernel in zip(arrays.kernel_columns, inputs.kernels, strict=True):
        precision, logdet = invert(kernel)
        gram = gram.at[columns[:, None], columns].add(precision)
        constant -= 0.5 * logdet
    return gram.at[-1, -1].set(CORNER), constant
