"""The likelihood as a sampler calls it: recompute only the pulsars that a step has moved."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from enterprise_franken.backend.evaluate._shares import Shares
from enterprise_franken.backend.evaluate.cached._common_step import common_step
from enterprise_franken.backend.evaluate.cached._coupling import Coupling
from enterprise_franken.backend.evaluate.cached._single import SinglePulsar
from enterprise_franken.backend.kernels import Summary, prior_is_definite
from enterprise_franken.backend.plan import Plan
from enterprise_franken.backend.runtime import on_cpu, one_blas_thread

# A proposal starts from the accepted point, which may be some rejections back.
_REMEMBERED_POINTS = 4
# With more pulsars moved than this, one JAX call for all beats a LAPACK call for each.
_MOST_SINGLES, _SHARE_OF_SINGLES = 2, 0.25
# With more pulsars than this away from a factorisation, a new one beats an update.
_MOST_UPDATED = 6
# Below this size, OpenBLAS factorises in one thread without being told to.
_THREADED_SIZE = 64


class CachedEvaluator:
    def __init__(self, plan: Plan, size: int, device: Any) -> None:
        self._plan, self._device = plan, device
        self._singles = [SinglePulsar(pulsar, device) for pulsar in plan.pulsars]
        self._fixed = np.flatnonzero([pulsar.varying is None for pulsar in plan.pulsars])
        self._varying = frozenset(range(len(plan.pulsars))) - set(self._fixed.tolist())
        self._shares = Shares([plan.pulsars[i] for i in self._fixed], device) if len(self._fixed) else None
        self._small = frozenset(i for i in self._fixed.tolist() if len(plan.pulsars[i].gram) < _THREADED_SIZE)
        self._most_singles = max(_MOST_SINGLES, _SHARE_OF_SINGLES * len(self._fixed))
        self._updates = on_cpu(device)

        self._depends = np.zeros((size, len(plan.pulsars)), dtype=bool)
        for index, pulsar in enumerate(plan.pulsars):
            self._depends[pulsar.indices, index] = True
        self._dependants = [frozenset(np.flatnonzero(row).tolist()) for row in self._depends]
        self._is_own = self._depends.sum(axis=1) == 1
        shared = self._depends.sum(axis=1) > 1
        self._common_step = common_step([plan.pulsars[i] for i in self._fixed], shared, device)
        self._common = plan.correlated.indices if plan.correlated else None

        self._points = np.full((_REMEMBERED_POINTS, size), np.nan)
        self._states: list[tuple[Summary | None, Coupling | None]] = [(None, None)] * _REMEMBERED_POINTS
        self._recent = list(range(_REMEMBERED_POINTS))  # the least recently used first

    def __call__(self, x: np.ndarray) -> float:
        differs = self._points != x
        nearest = int(differs.sum(axis=1).argmin())
        parent, coupling = self._states[nearest]
        with np.errstate(all="ignore"):
            summary = self._summarise(x, parent, differs[nearest])
            value = float(summary.lnlike.sum())
            if self._common is not None and math.isfinite(value):
                coupling, correction = self._couple(x, summary, coupling)
                value += correction

        recent = self._recent
        recent.remove(nearest)
        slot = recent.pop(0)
        recent += (nearest, slot)
        self._points[slot], self._states[slot] = x, (summary, coupling)
        return value if math.isfinite(value) else -math.inf

    def _moved(self, differs: np.ndarray) -> frozenset[int]:
        changed = differs.nonzero()[0]
        if len(changed) > 8:
            return frozenset((differs @ self._depends).nonzero()[0].tolist())
        return frozenset().union(*[self._dependants[i] for i in changed.tolist()])

    def _summarise(self, x: np.ndarray, parent: Summary | None, differs: np.ndarray) -> Summary:
        count, size = len(self._singles), len(self._plan.pulsars[0].mixing)
        if parent is None:
            moved = frozenset(range(count))
            shapes = [(count,), (count, size, size), (count, size), (count, size)]
            parts = [np.zeros(shape) for shape in shapes[: 4 if size else 1]]
        else:
            moved, parts = self._moved(differs), [part.copy() for part in parent if part is not None]
        if self._shares and len(moved - self._varying) > self._most_singles:
            few_own = np.count_nonzero(differs & self._is_own) <= self._most_singles
            route = self._common_step if self._common_step and few_own else self._shares
            for part, values in zip(parts, route.summarise(x), strict=False):
                part[self._fixed] = values
            moved &= self._varying
        with nullcontext() if moved <= self._small else one_blas_thread():
            for index in moved:
                for part, values in zip(parts, self._singles[index].summarise(x), strict=False):
                    part[index] = values
        return Summary(*parts) if size else Summary(parts[0], None, None, None)

    def _couple(
        self, x: np.ndarray, summary: Summary, near: Coupling | None
    ) -> tuple[Coupling | None, float]:
        correlated = self._plan.correlated
        assert correlated is not None
        if near is not None and not np.array_equal(near.x[self._common], x[self._common]):
            near = None
        spectra, orfs = (near.spectra, near.orfs) if near else correlated.at(x)
        try:
            if not (correlated.semidefinite or prior_is_definite(summary.variance, spectra, orfs, np)):
                return near, -np.inf
        except np.linalg.LinAlgError:
            return near, -np.inf

        if near is not None and math.isfinite(near.value):
            moved = sorted(self._moved(near.x != x))
            if not moved:
                return near, near.value
            if self._updates and len(moved) <= min(_MOST_UPDATED, len(self._singles) // 2):
                value = near.updated(summary, moved)
                if value is not None:
                    return near, value
        fresh = Coupling(x.copy(), summary, spectra, orfs, self._device)
        return fresh, fresh.value
