"""The densities of a ladder, each with as many draws as have been asked of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from enterprise_franken._progress import progress

_FIRST_DRAWS = 256
_GROWTH = 0.5


class Rung:
    """`samples` is (chains, draws, parameters). `extend(count)` adds that many draws and returns all.

    Evaluating a neighbour's density can cost more than a draw, so only every `stride`th draw is used.
    """

    def __init__(
        self,
        t: float,
        ln_density: Callable[[np.ndarray], float],
        samples: np.ndarray,
        extend: Callable[[int], np.ndarray],
        comm: Any,
    ) -> None:
        self.t, self.ln_density, self.samples, self._extend, self._comm = t, ln_density, samples, extend, comm
        self.stride = 2 ** int(np.log2(max(1, samples[..., 0].size / _FIRST_DRAWS)))
        self._known: dict[tuple[float, int, int], float] = {}

    def refine(self) -> None:
        if self.stride > 1:
            self.stride //= 2
        else:
            self.samples = self._extend(int(_GROWTH * self.samples.shape[1]))

    def values(self, rung: "Rung") -> np.ndarray:
        """The log-density of `rung` at this one's draws."""
        chains, draws, _ = self.samples.shape
        keys = [(rung.t, chain, draw) for chain in range(chains) for draw in range(0, draws, self.stride)]
        rank, size = self._comm.Get_rank(), self._comm.Get_size()
        ours = [key for key in keys if key not in self._known][rank::size]
        shown = progress(ours, what="Bridging", unit="draw", show=rank == 0 and bool(ours))
        for found in self._comm.allgather({key: rung.ln_density(self.samples[key[1:]]) for key in shown}):
            self._known.update(found)
        return np.array([self._known[key] for key in keys]).reshape(chains, -1)
