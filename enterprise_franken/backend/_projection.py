"""Each pulsar's data projected on the basis of one signal: what a cross-correlation statistic needs."""

import weakref
from collections.abc import Callable
from functools import cache, partial
from numbers import Real
from typing import NamedTuple

import numpy as np
from enterprise.signals import signal_base
from numpy.typing import ArrayLike

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend._pta import compiled
from enterprise_franken.backend.describe import Params, constants_of, describe_call
from enterprise_franken.backend.evaluate import ParallelSummaries, SplitLikelihood
from enterprise_franken.backend.kernels import LogLinear, Summary
from enterprise_franken.backend.plan import (
    ReducedProcess,
    ReducedPulsar,
    listed,
    plan_pulsar,
    same_labels,
    typical_amplitudes,
)


class Projected(NamedTuple):
    """The optimal statistic's inputs. F is the signal's basis; C, a pulsar's covariance, includes it."""

    root: np.ndarray  # (..., pulsars, k, k): rootᵀ root = Fᵀ C⁻¹ F
    data: np.ndarray  # (..., pulsars, k): rootᵀ data = Fᵀ C⁻¹ r
    phi: np.ndarray  # (..., pulsars, k): the signal's spectrum in each pulsar


def _find(pulsar: ReducedPulsar, signal: str) -> ReducedProcess:
    found = [part for part in pulsar.processes if part.signal_id == signal]
    if len(found) != 1:
        names = listed([part.signal_id for part in pulsar.processes]) or "none"
        raise FrankenError(
            f"{pulsar.name} needs one Gaussian process named {signal!r}. Its processes: {names}."
        )
    if found[0].dense or np.any(found[0].columns < 0):
        raise FrankenError(
            f"The signal {signal!r} of {pulsar.name} needs a fixed basis and a diagonal spectrum."
        )
    return found[0]


def _named_index(collection: signal_base.SignalCollection, signal: str) -> str | float:
    """The `gamma` of the signal's spectrum in one pulsar: a free parameter's name, a value, or NaN."""
    for each in collection.signals:
        if each.signal_id == signal and (prior := getattr(each, "_prior", None)) is not None:
            call = describe_call(next(iter(prior.values())) if isinstance(prior, dict) else prior)
            if isinstance(index := call.free.get("gamma", call.fixed.get("gamma")), str | Real):
                return index if isinstance(index, str) else float(index)
    return np.nan


class Projection:
    """Computes `Projected` for one signal of a model, at any parameter vector."""

    def __init__(self, model: CompiledModel, signal: str) -> None:
        pulsars = model.pulsars()
        parts = [_find(pulsar, signal) for pulsar in pulsars]
        if not all(same_labels(parts[0].labels, part.labels) for part in parts):
            raise FrankenError(
                f"The signal {signal!r} has other frequencies in each pulsar. Give it one Tspan."
            )
        # Most pulsars have the same spectrum, which is then evaluated once.
        keys = [
            b"".join(table.tobytes() for table in s) if isinstance(s := part.spectrum, LogLinear) else id(s)
            for part in parts
        ]
        distinct = dict(zip(keys, parts, strict=True))
        weights = np.max([typical_amplitudes(part, model.context) for part in distinct.values()], axis=0)
        self._columns, context, device = [part.columns for part in parts], model.context, model.device
        plans = map(partial(plan_pulsar, weights=weights, context=context), pulsars, self._columns)
        self._summaries = cache(lambda: ParallelSummaries(list(plans), device))
        self._look_up: Callable[[np.ndarray], Summary] | None = None
        self._spectra = [part.spectrum for part in distinct.values()]
        self._spectrum_of, self._layout = np.array(list(map(list(distinct).index, keys))), model.layout
        fixed = next((c.value for c in constants_of(model.pta) if c.name == f"{signal}_gamma"), np.nan)
        indices = [_named_index(collection, signal) for collection in model.pta.pulsarmodels]
        self._indices = model.layout.scalars([fixed if index is np.nan else index for index in indices])
        self.probes = model.context.probes  # test points inside the prior
        self.pulsars = [pulsar.name for pulsar in pulsars]
        self.positions = np.array([part.position for part in parts], dtype=float)
        self.frequencies = np.asarray(parts[0].labels)

    def look_up_in(self, split: object) -> None:
        """Reuse the Gram matrices stored with a sampler's noise draws, if they are on this signal's basis."""
        if isinstance(split, SplitLikelihood) and split.sources:
            order = np.argsort(np.argsort(self.pulsars))
            if all(
                np.array_equal(split.columns[i], own) for i, own in zip(order, self._columns, strict=True)
            ):
                self._look_up = lambda x: Summary(*(each[order] for each in split.summary(x)))

    def vector(self, params: ArrayLike | Params) -> np.ndarray:
        return self._layout.vector(params)

    def spectra(self, x: np.ndarray) -> np.ndarray:
        """The signal's spectrum in each pulsar, (pulsars, k)."""
        each = [np.broadcast_to(spectrum.at(x), len(self.frequencies)) for spectrum in self._spectra]
        return np.array(each)[self._spectrum_of]

    def named_indices(self, x: np.ndarray) -> np.ndarray:
        """The `gamma` of each pulsar's spectrum, free or fixed, (pulsars,). It is NaN if there is none."""
        return np.asarray(self._indices.at(x))

    def _projected(self, x: np.ndarray, summary: Summary) -> Projected:
        return Projected(np.asarray(summary.root), np.asarray(summary.data), self.spectra(x))

    def at(self, x: np.ndarray) -> Projected:
        """Return the projected data as NumPy arrays, at one parameter vector or at a stack of them."""
        if np.ndim(x) == 2:
            return self.with_likelihoods(x)[0]
        point = self.vector(x)
        return self._projected(point, (self._look_up or self._summaries().summarise)(point))

    def with_likelihoods(self, x: np.ndarray) -> tuple[Projected, np.ndarray]:
        """Return `at(x)` for a stack, and each pulsar's uncorrelated ln L, (points, pulsars)."""
        points = [self.vector(row) for row in x]
        summaries = (
            list(map(self._look_up, points)) if self._look_up else self._summaries().summarise_each(points)
        )
        each = map(self._projected, points, summaries)
        return Projected(*map(np.stack, zip(*each, strict=True))), np.array([s.lnlike for s in summaries])


# Each is kept for as long as its model.
_projections: weakref.WeakKeyDictionary[CompiledModel, dict[str, Projection]] = weakref.WeakKeyDictionary()


def project(pta: signal_base.PTA, signal: str = "gw", params: Params | None = None) -> Projection:
    """The projection on `signal`. Any constants in `params` take the place of the PTA's."""
    model = compiled(pta, params)
    known = _projections.setdefault(model, {})
    if signal not in known:
        known[signal] = Projection(model, signal)
    known[signal].look_up_in(vars(model).get("split"))
    return known[signal]
