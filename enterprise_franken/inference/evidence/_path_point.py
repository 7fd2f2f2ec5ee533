"""One density on the path between two models, with draws that can be extended."""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from enterprise_franken.inference._pool import WorkerPool
from enterprise_franken.inference.array import Influence, OneStage, TwoStages

_FIRST_DRAWS = _AT_A_TIME = 512
_GROWTH = 1.5


class PathPoint:
    """One density on the path, at `t`, and its `samples`, (chains, draws, the parameters of both models).

    Evaluating a neighbour's density can cost more than a draw, so only every `stride`th draw is used.
    `sample` sets up the sampler that made them, and `complete` puts its draws among all the parameters.
    """

    def __init__(
        self,
        t: float,
        ln_density: Callable[[np.ndarray], float],
        samples: np.ndarray,
        sample: Callable[[], OneStage | TwoStages],
        complete: Callable[[np.ndarray], np.ndarray],
        pool: WorkerPool,
    ) -> None:
        self.t, self.ln_density = t, ln_density
        self._sample, self._complete, self._pool = sample, complete, pool
        self.renew(samples)

    @cached_property
    def sampling(self) -> OneStage | TwoStages:
        return self._sample()

    def renew(self, samples: np.ndarray) -> None:
        self.samples = self._complete(samples)
        self.stride = 2 ** int(np.log2(max(1, len(samples) * samples.shape[1] / _FIRST_DRAWS)))
        self._known: dict[tuple[float, int, int], float] = {}

    def refine(self) -> None:
        if self.stride > 1:
            self.stride //= 2
            return
        samples, length = self._complete(self.sampling.extend(_GROWTH).rows[..., :-1]), self.samples.shape[1]
        if not np.array_equal(samples[:, :length], self.samples):
            self._known = {}
        self.samples = samples

    def values(self, point: "PathPoint") -> np.ndarray:
        """Return the log-density of `point` at this one's thinned draws, (chains, draws)."""
        chains, draws, _ = self.samples.shape
        keys = [(point.t, chain, draw) for chain in range(chains) for draw in range(0, draws, self.stride)]
        missing = [key for key in keys if key not in self._known]
        for start in range(0, len(missing), _AT_A_TIME):
            self._pool.check()
            some, began = missing[start : start + _AT_A_TIME], time.perf_counter()
            # The first value shows what the others cost, and makes all that the likelihood keeps.
            found = [point.ln_density(self.samples[some[0][1:]])]
            cost = 1e10 * len(some) * (time.perf_counter() - began)
            found += self._pool.map(lambda key: point.ln_density(self.samples[key[1:]]), some[1:], cost)
            self._known.update(zip(some, found, strict=True))
        return np.array([self._known[key] for key in keys]).reshape(chains, -1)

    def influences(self, values: np.ndarray) -> dict[tuple[str, int], Influence]:
        """Return each noise run's `Influence` on the mean of `values`, by pulsar name and seed."""
        if not isinstance(self.sampling, TwoStages):
            return {}
        chains, places = np.indices(values.shape).reshape(2, -1)
        found = self.sampling.influences(values.ravel(), chains, self.stride * places)
        return {
            (run.pulsar.name, run.draws.seed): each
            for run, each in zip(self.sampling.runs, found, strict=True)
        }
