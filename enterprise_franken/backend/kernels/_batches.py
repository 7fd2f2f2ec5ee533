"""Summarise stacks of pulsars in one JAX call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._gram import GramArrays, varying_gram
from enterprise_franken.backend.kernels._linalg import each
from enterprise_franken.backend.kernels._parametric import LogLinear
from enterprise_franken.backend.kernels._pulsar import Summary, summarise


class BatchArrays(NamedTuple):
    fixed: tuple[Any, Any] | None  # Gram matrices and constants
    varying: GramArrays | None
    spectra: LogLinear  # (layers, pulsars, own + k)
    formula_columns: Any  # flat indices into (pulsars, own + k)
    diagonal: Any
    mixing: Any


class StackedArrays(NamedTuple):
    batches: list[BatchArrays]
    order: Any  # where each pulsar is in the concatenated batches


@jax.jit
def summarise_batches(arrays: StackedArrays, x: jax.Array, inputs: list[Any]) -> Summary:
    """Every pulsar's summary, in the pulsars' order."""

    def summarise_one(pulsar: Any) -> Summary:
        fixed, varying, gram_inputs, *rest = pulsar
        return summarise(*(fixed or varying_gram(varying, x, gram_inputs)), *rest)

    summaries = []
    for one, (further, gram_inputs) in zip(arrays.batches, inputs, strict=True):
        variance = one.spectra.at(x).sum(axis=0)
        if further is not None:
            variance = variance.ravel().at[one.formula_columns].add(further).reshape(variance.shape)
        pulsars = one.fixed, one.varying, gram_inputs, variance, one.diagonal, one.mixing
        summaries.append(each(summarise_one, pulsars))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[arrays.order], *summaries)


def or_minus_infinity(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)
