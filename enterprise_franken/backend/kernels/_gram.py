"""The Gram matrix Tᵀ D⁻¹ [T, r] of a pulsar in which it depends on free parameters."""

from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from enterprise_franken.backend.kernels._arrays import Array, add_at, namespace, with_last_row
from enterprise_franken.backend.kernels._delays import DelayArrays, delayed_borders
from enterprise_franken.backend.kernels._linalg import invert
from enterprise_franken.backend.kernels._timing import ToaArrays, toa_gram

_Item = TypeVar("_Item")


class Gram(NamedTuple):
    matrix: Array
    constant: Array  # the log-likelihood with no Gaussian process


class GramInputs(NamedTuple, Generic[_Item]):
    """The parts of a Gram matrix that Python functions compute: each a `Formula`, or its value."""

    variances: list[_Item]  # each (TOAs,)
    bases: list[_Item]  # each (TOAs, columns)
    delays: list[_Item]  # each (TOAs,)
    kernels: list[_Item]  # each a non-diagonal φ


class GramArrays(NamedTuple):
    toas: ToaArrays | None  # None unless the white noise or a basis is free
    order: Array  # of the columns of the TOAs' Gram matrix in the pulsar's
    base: Array  # the fixed part of the Gram matrix
    constant: Array
    kernel_columns: list[Array]
    delays: DelayArrays | None = None  # if delays are free, but no white noise and no basis


def _gram(arrays: GramArrays, x: Array, inputs: GramInputs[Array]) -> Gram:
    gram, constant = arrays.base, arrays.constant
    if arrays.toas is not None:
        moving = [basis.T for basis in inputs.bases]
        if inputs.delays:
            moving.append((arrays.toas.residuals - sum(inputs.delays))[None])
        whole, logdet = toa_gram(
            arrays.toas, x, inputs.variances, namespace(x).vstack(moving) if moving else None
        )
        if moving:
            whole = whole[arrays.order][:, arrays.order]
        constant = constant - 0.5 * (logdet + whole[-1, -1])
        gram = gram + whole  # the last diagonal entry stays CORNER, to rounding
    if arrays.delays is not None:
        delays = [delay[None] for delay in inputs.delays]
        (border,), (square,) = delayed_borders(arrays.delays, x[None], delays, arrays.delays.noises(x))
        gram, constant = with_last_row(gram, border), constant - 0.5 * square
    for columns, kernel in zip(arrays.kernel_columns, inputs.kernels, strict=True):
        precision, logdet = invert(kernel)
        gram = add_at(gram, (columns[:, None], columns), precision)
        constant = constant - 0.5 * logdet
    return Gram(gram, constant)


_compiled_gram = jax.jit(_gram)


def varying_gram(arrays: GramArrays, x: Array, inputs: GramInputs[Array]) -> Gram:
    """The Gram matrix at `x`. It is compiled if `arrays` or `x` are JAX's."""
    return (_gram if namespace(arrays.base, x) is np else _compiled_gram)(arrays, x, inputs)
