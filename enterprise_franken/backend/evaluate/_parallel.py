"""Compute every pulsar's `Summary` in JAX, with the pulsars divided among the cores of a CPU."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from enterprise_franken.backend.evaluate._single import SinglePulsar
from enterprise_franken.backend.kernels import BatchInputs, StackedArrays, Summary, summarise_batches
from enterprise_franken.backend.plan import Batches, PulsarPlan, stack_pulsars
from enterprise_franken.backend.runtime import (
    Device,
    in_parallel,
    jax_usable,
    on_cpu,
    once,
    one_blas_thread,
    require_jax,
    workers,
)

# Fewer pulsars than this do not repay a thread's start.
_FEWEST_FOR_A_THREAD = 12


def summarise_to_numpy(arrays: StackedArrays, x: np.ndarray, inputs: list[BatchInputs]) -> Summary:
    return Summary(*map(np.asarray, summarise_batches(arrays, x, inputs)))


class ParallelSummaries:
    """Runs `summarise_batches` in threads. A forked process, which lacks JAX, loops over pulsars instead."""

    def __init__(self, pulsars: Sequence[PulsarPlan], device: Device) -> None:
        self._pulsars, self._device = pulsars, device
        self._by_size = np.argsort([len(pulsar.gram) for pulsar in pulsars], kind="stable")
        self._order = np.argsort(self._by_size)
        self._varying = any(pulsar.varying for pulsar in pulsars)

    @once
    def _groups(self) -> list[Batches]:
        """One group for each thread, with pulsars of similar size and about the same total work."""
        pulsars, by_size, device = self._pulsars, self._by_size, self._device
        count = max(1, min(workers(), len(pulsars) // _FEWEST_FOR_A_THREAD)) if on_cpu(device) else 1
        work = np.array([len(pulsars[i].gram) ** 2.5 for i in by_size])
        group = ((np.cumsum(work) - work / 2) * count / work.sum()).astype(int)
        return [stack_pulsars([pulsars[i] for i in by_size[group == s]], device) for s in np.unique(group)]

    def summarise(self, x: np.ndarray) -> Summary:
        return self._at([x])[0]

    def summarise_each(self, points: Sequence[np.ndarray]) -> list[Summary]:
        """Return each point's summary: in one pass, unless each point needs arrays as long as the TOAs."""
        return [self.summarise(x) for x in points] if self._varying else self._at(points)

    def _at(self, points: Sequence[np.ndarray]) -> list[Summary]:
        if not jax_usable():
            return [self._in_turns(x) for x in points]

        def run(group: Batches, inputs: list[list[BatchInputs]]) -> list[Summary]:
            return [summarise_to_numpy(group.arrays, *point) for point in zip(points, inputs, strict=True)]

        # Formulas are the user's code, so they stay in this thread.
        tasks = [partial(run, group, [group.inputs(x) for x in points]) for group in self._groups]
        return [
            Summary(*(np.concatenate(parts)[self._order] for parts in zip(*groups, strict=True)))
            for groups in zip(*in_parallel(tasks), strict=True)
        ]

    def _in_turns(self, x: np.ndarray) -> Summary:
        if not on_cpu(self._device):
            require_jax("A model on a GPU")
        with one_blas_thread(), np.errstate(all="ignore"):
            summaries = [SinglePulsar(pulsar, self._device).summarise(x) for pulsar in self._pulsars]
        return Summary(*map(np.array, zip(*summaries, strict=True)))
