"""Log-likelihoods and gradients of an uncorrelated model, for only the pulsars whose parameters moved.

When an optimiser fits all pulsars at once, most of them soon converge and stop moving.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.kernels import (
    BatchArrays,
    BatchInputs,
    GramInputs,
    LogLinear,
    StackedArrays,
    or_minus_infinity,
    summarise_batches,
)
from enterprise_franken.backend.plan import Batches, PulsarPlan
from enterprise_franken.backend.runtime import in_parallel, lean_jit, workers

_Tree = TypeVar("_Tree")
# (x, the pulsars of a batch that moved) -> (the pulsars evaluated, a row [ln L, gradient] for each).
_Rows = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _one_pulsar(batch: BatchArrays, member: jax.Array) -> StackedArrays:
    def take(tree: _Tree, axis: int = 0) -> _Tree:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, member, 1, axis), tree)

    one = batch._replace(
        fixed=take(batch.fixed),
        varying=take(batch.varying),
        spectra=LogLinear(*(take(leaf, leaf.ndim - 2) for leaf in batch.spectra)),
        diagonal=take(batch.diagonal),
        mixing=take(batch.mixing),
    )
    return StackedArrays([one], np.zeros(1, dtype=int))


def _evaluate(batch: BatchArrays, x: jax.Array, members: jax.Array, count: jax.Array) -> jax.Array:
    """Row i < count is the log-likelihood of `members[i]`, followed by its gradient."""

    def step(i: jax.Array, rows: jax.Array) -> jax.Array:
        arrays, inputs = _one_pulsar(batch, members[i]), [BatchInputs(None, GramInputs([], [], [], []))]
        value, gradient = jax.value_and_grad(lambda x: summarise_batches(arrays, x, inputs).lnlike[0])(x)
        return rows.at[i].set(jnp.append(or_minus_infinity(value), gradient))

    return jax.lax.fori_loop(0, count, step, jnp.zeros((len(members), 1 + len(x))))


def _evaluate_whole(
    plans: list[PulsarPlan], batch: BatchArrays, x: jax.Array, touches: jax.Array
) -> jax.Array:
    """As `_evaluate`, for a whole batch. A derivative goes in the row of the first pulsar that has it."""
    arrays = StackedArrays([batch], np.arange(len(plans)))

    def terms(x: jax.Array) -> jax.Array:
        return summarise_batches(arrays, x, Batches([plans], arrays).traced_inputs(x)).lnlike

    values, pullback = jax.vjp(terms, x)
    first = touches & (touches.cumsum(axis=0) == 1)
    return jnp.column_stack(
        [or_minus_infinity(values), jnp.where(first, pullback(jnp.ones_like(values))[0], 0)]
    )


_compiled_once = cache(lean_jit)


def _evaluator(plans: list[PulsarPlan], batch: BatchArrays, touches: np.ndarray, cpu: bool) -> _Rows:
    """Return a batch's row function. Batches of one shape with no `Formula` share their compiled code."""
    if any(plan.formulas or (plan.varying and any(plan.varying.formulas)) for plan in plans):
        whole = lean_jit(partial(_evaluate_whole, plans), cpu)
        return lambda x, _: (np.arange(len(plans)), np.asarray(whole(batch, x, touches)))
    some = _compiled_once(_evaluate, cpu)
    return lambda x, members: (
        members,
        np.asarray(some(batch, x, np.resize(members, len(plans)), members.size))[: members.size],
    )


class CachedGradients:
    """`Objective.by_pulsar` for a model with no correlation. `touches` is (parameters, pulsars)."""

    def __init__(self, batches: Batches, touches: np.ndarray, cpu: bool) -> None:
        size, count = touches.shape
        ends = np.cumsum([len(plans) for plans in batches.members])
        places = np.split(np.argsort(batches.arrays.order), ends[:-1])
        self._batches = [
            (_evaluator(plans, batch, touches.T[pulsars], cpu), pulsars)
            for plans, batch, pulsars in zip(batches.members, batches.arrays.batches, places, strict=True)
        ]
        self._touches = touches
        self._x: np.ndarray | None = None
        self._rows = np.zeros((count, 1 + size))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        before, self._x = self._x, None  # an interrupted call leaves nothing to trust
        moved = (
            np.ones(len(self._rows), dtype=bool) if before is None else self._touches[x != before].any(axis=0)
        )
        waiting = [(batch, pulsars) for batch, pulsars in self._batches if moved[pulsars].any()]
        queue = iter(waiting)  # the largest pulsars first

        def work() -> None:
            for evaluate, pulsars in queue:
                members, rows = evaluate(x, np.flatnonzero(moved[pulsars]))
                self._rows[pulsars[members]] = rows

        in_parallel([work] * min(workers(), len(waiting)))
        self._x = x.copy()
        # One pulsar's NaN must not reach parameters that are not its own.
        return self._rows[:, 0].copy(), self._rows[:, 1:].sum(axis=0, where=self._touches.T)
