"""Summarise stacks of pulsars in one JAX call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._arrays import Array, add_at
from enterprise_franken.backend.kernels._gram import Gram, GramArrays, GramInputs, varying_gram
from enterprise_franken.backend.kernels._linalg import each
from enterprise_franken.backend.kernels._parametric import LogLinear
from enterprise_franken.backend.kernels._pulsar import Summary, summarise


class BatchArrays(NamedTuple):
    """Pulsars of one size, along a leading axis. They have `fixed` or `varying` Gram matrices."""

    fixed: Gram | None
    varying: GramArrays | None
    spectra: LogLinear  # (layers, pulsars, own + k)
    formula_columns: Array  # flat indices into (pulsars, own + k)
    diagonal: Array
    mixing: Array


class BatchInputs(NamedTuple):
    """The values of a batch's formulas."""

    variances: Array | None  # at `formula_columns`
    gram: GramInputs[Array] | None


class StackedArrays(NamedTuple):
    batches: list[BatchArrays]
    order: Array  # where each pulsar is in the concatenated batches


class _Member(NamedTuple):
    fixed: Gram | None
    varying: GramArrays | None
    inputs: GramInputs[Array] | None
    variance: Array
    diagonal: Array
    mixing: Array


def total_variance(spectra: LogLinear, x: Array, columns: Array, further: Array | None) -> Array:
    """Return φ of each column: the sum over the first axis of `spectra`, plus `further` at flat `columns`."""
    variance = spectra.at(x).sum(axis=0)
    return variance if further is None else add_at(variance.ravel(), columns, further).reshape(variance.shape)


@jax.jit
def summarise_batches(arrays: StackedArrays, x: Array, inputs: list[BatchInputs]) -> Summary:
    """Every pulsar's summary, in the pulsars' order."""

    def summarise_one(pulsar: _Member) -> Summary:
        gram = pulsar.fixed
        if gram is None:
            assert pulsar.varying is not None and pulsar.inputs is not None
            gram = varying_gram(pulsar.varying, x, pulsar.inputs)
        return summarise(*gram, pulsar.variance, pulsar.diagonal, pulsar.mixing)

    summaries = []
    for one, given in zip(arrays.batches, inputs, strict=True):
        variance = total_variance(one.spectra, x, one.formula_columns, given.variances)
        members = _Member(one.fixed, one.varying, given.gram, variance, one.diagonal, one.mixing)
        summaries.append(each(summarise_one, members))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[arrays.order], *summaries)
