"""The Gram matrix of a pulsar for which it depends on the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._linalg import invert
from enterprise_franken.backend.kernels._pulsar import CORNER
from enterprise_franken.backend.kernels._timing import ToaArrays, toa_gram


class GramInputs(NamedTuple):
    """Formulas, or their values."""

    variances: list[Any]  # each (TOAs,)
    bases: list[Any]  # each (TOAs, columns)
    delays: list[Any]  # each (TOAs,)
    kernels: list[Any]  # each a non-diagonal φ


class GramArrays(NamedTuple):
    toas: ToaArrays | None
    order: Any  # of the TOAs' Gram matrix's columns in the pulsar's
    base: Any  # the fixed part of the Gram matrix
    constant: Any
    kernel_columns: list[Any]


@jax.jit
def varying_gram(arrays: GramArrays, x: jax.Array, inputs: GramInputs) -> tuple[jax.Array, jax.Array]:
    """The Gram matrix, and the log-likelihood with no Gaussian process."""
    gram, constant = arrays.base, arrays.constant
    if arrays.toas is not None:
        moving = [basis.T for basis in inputs.bases]
        if inputs.delays:
            moving.append((arrays.toas.residuals - sum(inputs.delays))[None])
        whole, logdet = toa_gram(
            arrays.toas, x, sum(inputs.variances), jnp.vstack(moving) if moving else None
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
