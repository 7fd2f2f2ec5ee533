"""The likelihood as a sampler calls it: recompute only the pulsars that a step has moved."""

import math
from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.evaluate._evaluator import Evaluator
from enterprise_franken.backend.evaluate._parallel import ParallelSummaries
from enterprise_franken.backend.evaluate._single import SinglePulsar
from enterprise_franken.backend.evaluate.cached._common_step import CommonStep, common_step
from enterprise_franken.backend.evaluate.cached._coupling import Coupling
from enterprise_franken.backend.kernels import Summary, prior_is_definite
from enterprise_franken.backend.plan import Correlations, Plan
from enterprise_franken.backend.runtime import Device, Lock, device_name, jax_usable, once, one_blas_thread

# A proposal starts from the accepted point, which may be some rejections back.
_REMEMBERED_POINTS = 4
# With more pulsars moved than this, one JAX call for all beats a LAPACK call for each.
_MOST_SINGLES, _SHARE_OF_SINGLES = 2, 0.25
# With more pulsars than this away from a factorisation, a new one beats an update.
_MOST_UPDATED = 6
# Below this size, OpenBLAS factorises in one thread without being told to.
_THREADED_SIZE = 64


class _Visit(NamedTuple):
    """The cached results at a recent point. A point where the likelihood is undefined is not cached."""

    parts: list[np.ndarray]  # of the `Summary`; only the first if there are no correlations
    coupling: Coupling | None  # at this point, or at one near it


class CachedEvaluator(Evaluator):
    """The likelihood for samplers on a CPU, which reuses results from recent points. One thread at a time."""

    def __init__(self, plan: Plan, size: int, device: Device) -> None:
        self._plan, self._device = plan, device
        self._singles = [SinglePulsar(pulsar, device) for pulsar in plan.pulsars]
        self._fixed = np.flatnonzero([pulsar.varying is None for pulsar in plan.pulsars])
        self._varying = frozenset(range(len(plan.pulsars))) - set(self._fixed.tolist())
        self._summaries = ParallelSummaries([plan.pulsars[i] for i in self._fixed], device)
        self._small = frozenset(i for i in self._fixed.tolist() if len(plan.pulsars[i].gram) < _THREADED_SIZE)
        self._most_singles = max(_MOST_SINGLES, _SHARE_OF_SINGLES * len(self._fixed))

        self._depends = plan.dependence(size)
        self._dependants = [frozenset(np.flatnonzero(row).tolist()) for row in self._depends]
        self._is_own = self._depends.sum(axis=1) == 1
        self._common = plan.correlated.indices if plan.correlated else np.zeros(0, dtype=int)

        self._lock = Lock()
        self._points = np.full((_REMEMBERED_POINTS, size), np.nan)
        self._visits: list[_Visit | None] = [None] * _REMEMBERED_POINTS
        self._last_used, self._calls = [0] * _REMEMBERED_POINTS, 0

    def where(self) -> str:
        if not jax_usable():
            return "LAPACK on the host, because JAX cannot run in this forked process"
        return f"JAX on {device_name(self._device)}; LAPACK on the host for a step in few pulsars" + (
            " and for the correlations" if self._plan.correlated else ""
        )

    def __call__(self, x: np.ndarray) -> float:
        with self._lock:
            return self._evaluate(x)

    @np.errstate(all="ignore")
    def _evaluate(self, x: np.ndarray) -> float:
        differs = self._points != x
        nearest = int(differs.sum(axis=1).argmin())
        parent = self._visits[nearest]
        parts = self._summarise(x, parent, differs[nearest])
        value, coupling = float(parts[0].sum()), None
        if self._plan.correlated and math.isfinite(value):
            near = parent.coupling if parent else None
            coupling, correction = self._couple(self._plan.correlated, x, Summary(*parts), near)
            value += correction
        if not math.isfinite(value):
            return -math.inf

        self._calls += 2
        self._last_used[nearest] = self._calls - 1
        slot = self._last_used.index(min(self._last_used))
        self._last_used[slot] = self._calls
        # In this order, an interruption never leaves a point with another point's visit.
        self._visits[slot] = None
        self._points[slot] = x
        self._visits[slot] = _Visit(parts, coupling)
        return value

    @once
    def _common_step(self) -> CommonStep | None:
        pulsars = [self._plan.pulsars[i] for i in self._fixed]
        return common_step(pulsars, self._depends.sum(axis=1) > 1, self._device)

    def _moved(self, differs: np.ndarray) -> frozenset[int]:
        changed = differs.nonzero()[0]
        if len(changed) > 8:
            return frozenset((differs @ self._depends).nonzero()[0].tolist())
        return frozenset().union(*[self._dependants[i] for i in changed.tolist()])

    def _summarise(self, x: np.ndarray, parent: _Visit | None, differs: np.ndarray) -> list[np.ndarray]:
        if parent is None:
            count, size = len(self._singles), len(self._plan.pulsars[0].mixing)
            shapes = [(count,), (count, size, size), (count, size), (count, size)]
            moved, parts = frozenset(range(count)), [np.zeros(shape) for shape in shapes[: 4 if size else 1]]
        else:
            moved, parts = self._moved(differs), [part.copy() for part in parent.parts]
        if len(moved) > self._most_singles and len(moved - self._varying) > self._most_singles:
            few_own = np.count_nonzero(differs & self._is_own) <= self._most_singles
            route = (few_own and jax_usable() and self._common_step) or self._summaries
            for part, values in zip(parts, route.summarise(x), strict=False):
                part[self._fixed] = values
            moved &= self._varying
        if moved <= self._small:
            self._summarise_singly(x, moved, parts)
        else:
            with one_blas_thread():
                self._summarise_singly(x, moved, parts)
        return parts

    def _summarise_singly(self, x: np.ndarray, pulsars: frozenset[int], parts: list[np.ndarray]) -> None:
        for index in pulsars:
            for part, values in zip(parts, self._singles[index].summarise(x), strict=False):
                part[index] = values

    def _couple(
        self, correlations: Correlations, x: np.ndarray, summary: Summary, near: Coupling | None
    ) -> tuple[Coupling | None, float]:
        """What the correlations add, and the factorisation that gave it."""
        if near is not None and not np.array_equal(near.x[self._common], x[self._common]):
            near = None
        spectra, orfs = (near.spectra, near.orfs) if near else map(np.asarray, correlations.at(x))
        if not (correlations.semidefinite or prior_is_definite(summary.variance, spectra, orfs)):
            return None, -np.inf

        if near is not None:
            moved = sorted(self._moved(near.x != x))
            if not moved:
                return near, near.value
            if len(moved) <= min(_MOST_UPDATED, len(self._singles) // 2):
                value = near.updated(summary, moved)
                if value is not None:
                    return near, value
        fresh = Coupling(x.copy(), summary, spectra, orfs)
        return fresh, fresh.value
