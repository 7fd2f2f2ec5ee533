"""Log-likelihoods and gradients of an uncorrelated model, for only the pulsars whose parameters moved.

An optimiser that fits pulsars side by side soon leaves most of them at rest.
"""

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
from enterprise_franken.backend.runtime import in_parallel, workers

_Tree = TypeVar("_Tree")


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


@jax.jit
def _evaluate(batch: BatchArrays, x: jax.Array, members: jax.Array, count: jax.Array) -> jax.Array:
    """Row i < count is the log-likelihood of `members[i]`, followed by its gradient."""

    def step(i: jax.Array, rows: jax.Array) -> jax.Array:
        arrays, inputs = _one_pulsar(batch, members[i]), [BatchInputs(None, GramInputs([], [], [], []))]
        value, gradient = jax.value_and_grad(lambda x: summarise_batches(arrays, x, inputs).lnlike[0])(x)
        return rows.at[i].set(jnp.append(or_minus_infinity(value), gradient))

    return jax.lax.fori_loop(0, count, step, jnp.zeros((len(members), 1 + len(x))))


class CachedGradients:
    """`Objective.by_pulsar` for a model with no formula and no correlation.

    All such models of one shape share the compiled code. `touches` is (parameters, pulsars)."""

    def __init__(self, arrays: StackedArrays, touches: np.ndarray) -> None:
        size, count = touches.shape
        stacked = np.argsort(arrays.order)
        ends = np.cumsum([len(batch.diagonal) for batch in arrays.batches])
        self._batches = list(zip(arrays.batches, np.split(stacked, ends[:-1]), strict=True))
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
            for batch, pulsars in queue:
                members = np.flatnonzero(moved[pulsars])
                rows = np.asarray(_evaluate(batch, x, np.resize(members, len(pulsars)), members.size))
                self._rows[pulsars[members]] = rows[: members.size]

        in_parallel([work] * min(workers(), len(waiting)))
        self._x = x.copy()
        # One pulsar's NaN must not reach parameters that are not its own.
        return self._rows[:, 0].copy(), self._rows[:, 1:].sum(axis=0, where=self._touches.T)
