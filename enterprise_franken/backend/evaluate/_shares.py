"""Summarise all pulsars in JAX, shared between the cores of a CPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import StackedArrays, Summary, summarise_batches
from enterprise_franken.backend.plan import Batches, PulsarPlan, stack_pulsars
from enterprise_franken.backend.runtime import in_parallel, on_cpu, workers

# Fewer pulsars than this do not repay a thread's start.
_FEWEST_FOR_A_THREAD = 12


def summarise_to_numpy(arrays: StackedArrays, x: np.ndarray, inputs: list[Any]) -> Summary:
    return Summary(
        *(part if part is None else np.asarray(part) for part in summarise_batches(arrays, x, inputs))
    )


class Shares:
    """`summarise_batches` from NumPy to NumPy, with the pulsars shared between the cores of a CPU."""

    def __init__(self, pulsars: Sequence[PulsarPlan], device: Any) -> None:
        count = max(1, min(workers(), len(pulsars) // _FEWEST_FOR_A_THREAD)) if on_cpu(device) else 1
        # Each share gets pulsars of neighbouring sizes, and about the same work.
        by_size = np.argsort([len(pulsar.gram) for pulsar in pulsars], kind="stable")
        work = np.array([len(pulsars[i].gram) ** 2.5 for i in by_size])
        share = ((np.cumsum(work) - work / 2) * count / work.sum()).astype(int)
        self._shares = [
            stack_pulsars([pulsars[i] for i in by_size[share == s]], device) for s in np.unique(share)
        ]
        self._order = np.argsort(by_size)
        self._varying = any(pulsar.varying for pulsar in pulsars)

    def summarise(self, x: np.ndarray) -> Summary:
        return self._at([x])[0]

    def summarise_each(self, points: Sequence[np.ndarray]) -> list[Summary]:
        """The threads meet once, unless a point's inputs are as large as the TOAs."""
        return [self.summarise(x) for x in points] if self._varying else self._at(points)

    def _at(self, points: Sequence[np.ndarray]) -> list[Summary]:
        def run(share: Batches, inputs: list[Any]) -> list[Summary]:
            return [summarise_to_numpy(share.arrays, *point) for point in zip(points, inputs, strict=True)]

        # Formulas are the user's code, so they stay in this thread.
        tasks = [partial(run, s, [s.inputs(x) for x in points]) for s in self._shares]
        return [
            Summary(*map(self._joined, zip(*shares, strict=True)))
            for shares in zip(*in_parallel(tasks), strict=True)
        ]

    def _joined(self, parts: Sequence[Any]) -> Any:
        return None if parts[0] is None else np.concatenate(parts)[self._order]
