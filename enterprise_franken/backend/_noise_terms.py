"""Each pulsar's noise TOA by TOA, for diagnostics that take a model apart."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from enterprise.signals import signal_base
from numpy.typing import ArrayLike
from scipy import sparse

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend._pta import compiled
from enterprise_franken.backend.describe import (
    Delay,
    GaussianProcess,
    Labels,
    Params,
    PulsarSignals,
    UnsupportedModel,
    describe,
)
from enterprise_franken.backend.plan import Context, compile_white


@dataclass(frozen=True)
class NoiseTerms:
    """The covariance C = diag(variance) + epochs epochsᵀ + basis diag(phi) basisᵀ, timing model aside."""

    name: str
    residuals: np.ndarray  # (TOAs,) in s, with the deterministic delays subtracted
    variance: np.ndarray  # (TOAs,)
    epochs: sparse.csr_array  # (TOAs, epochs), holding ECORR in seconds
    basis: np.ndarray  # (TOAs, m)
    phi: np.ndarray  # (m,)
    common: np.ndarray  # (TOAs, k), the chosen signal's basis; k is 0 if none was chosen


def noise_terms(
    pta: signal_base.PTA, params: ArrayLike | Params, signal: str | None = "gw"
) -> Iterator[NoiseTerms]:
    """Yield the terms of each pulsar in turn."""
    model = compiled(pta, params if isinstance(params, Mapping) else None)
    x = model.layout.vector(params)
    for pulsar in _described(model):
        yield _terms(pulsar, x, signal, Context(model.layout, model.prior.probes))


def _described(model: CompiledModel) -> Iterator[PulsarSignals]:
    try:
        yield from map(describe, model.pta.pulsarmodels)
    except UnsupportedModel as reason:
        raise FrankenError(f"This needs a model that runs on the JAX backend, but {reason}.") from None


def _diagonal(process: GaussianProcess, params: Params, basis: Any, labels: Labels) -> tuple[Any, np.ndarray]:
    """Return a basis F and variances φ, with F diag(φ) Fᵀ the process's covariance in this pulsar."""
    phi = np.asarray(process.spectrum.evaluate(params, None, labels), dtype=float)
    if process.correlation is not None:
        phi = phi * process.correlation.orf.evaluate(params, None, process.position, process.position)
    if phi.ndim == 2:
        return basis @ np.linalg.cholesky(phi), np.ones(len(phi))
    return np.asarray(basis), np.broadcast_to(phi, basis.shape[1])


def _white(pulsar: PulsarSignals, x: np.ndarray, context: Context) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the `variance` and the `epochs` of `NoiseTerms`."""
    white = compile_white(pulsar, context)
    return white.variance(x), sparse.csr_array(white.epochs.multiply(10.0 ** white.log10_ecorr.at(x)))


def _terms(pulsar: PulsarSignals, x: np.ndarray, signal: str | None, context: Context) -> NoiseTerms:
    params, count = context.layout.params(x), len(pulsar.residuals)
    common = np.zeros((count, 0)) if signal is None else None
    variances: dict[bytes, float] = {}
    for process in pulsar.processes:
        basis, labels = process.basis(params, None)
        if process.signal_id == signal:
            common = np.asarray(basis)
        basis, phi = _diagonal(process, params, basis, labels)
        for column, variance in zip(basis.T, phi, strict=True):
            key = column.tobytes()
            variances[key] = variances.get(key, 0.0) + variance
    if common is None:
        raise FrankenError(f"{pulsar.name} has no Gaussian process named {signal!r}.")
    return NoiseTerms(
        pulsar.name,
        pulsar.residuals - sum(delay.recipe(params, None) for delay in pulsar.delays),
        *_white(pulsar, x, context),
        np.array([np.frombuffer(column) for column in variances]).reshape(-1, count).T,
        np.array(list(variances.values())),
        common,
    )


@dataclass(frozen=True)
class ProcessTerm:
    """One Gaussian process, which adds basis diag(phi) basisᵀ to the covariance of the TOAs in `mask`."""

    name: str
    mask: np.ndarray  # (TOAs,)
    basis: np.ndarray  # (TOAs in `mask`, m)
    phi: np.ndarray  # (m,)


@dataclass(frozen=True)
class SeparateTerms:
    """As `NoiseTerms`, with each process apart, and each delay as a function of the parameters by name."""

    variance: np.ndarray
    epochs: sparse.csr_array
    processes: list[ProcessTerm]
    delays: list[tuple[str, Callable[[Params], np.ndarray]]]


def separate_terms(pta: signal_base.PTA, params: Params) -> SeparateTerms:
    """Return the terms of a model of one pulsar."""
    model = compiled(pta, params)
    (pulsar,), layout, x = _described(model), model.layout, model.layout.vector(params)
    named = layout.params(x)
    processes = [
        ProcessTerm(each.signal_id, each.mask, *_diagonal(each, named, *each.covered_basis(named, None)))
        for each in pulsar.processes
    ]

    def delay_at(delay: Delay, point: Params) -> np.ndarray:
        return np.asarray(delay.recipe(layout.params(layout.vector(point)), None))

    delays = [
        (delay.signal.removeprefix(f"{pulsar.name}_"), partial(delay_at, delay)) for delay in pulsar.delays
    ]
    return SeparateTerms(*_white(pulsar, x, Context(layout, model.prior.probes)), processes, list(delays))


@dataclass(frozen=True)
class Landmarks:
    """The indices of one pulsar's red-noise and event-date parameters, which a MAP fit treats specially."""

    red_noise: np.ndarray  # those of its own achromatic process, which trades power with a common one
    dates: dict[int, np.ndarray]  # each date of an event, and the MJDs at which the pulsar was observed


def landmarks(pta: signal_base.PTA, besides: str | None = None) -> list[Landmarks]:
    """Return each pulsar's `Landmarks`. The signal named `besides` is never taken for red noise.

    Of several achromatic processes, the red noise is the one with the fewest frequencies.
    """
    model, found = compiled(pta), []
    layout, collections = model.layout, model.pta.pulsarmodels
    owners = Counter(name for each in collections for name in {p.name for p in each.params})
    low, high = model.prior.densities.lower, model.prior.densities.upper
    for collection, pulsar in zip(collections, _described(model), strict=True):
        # With one pulsar, only enterprise's prefix tells its own parameters from common ones.
        own = {n for n, count in owners.items() if count == 1 and (len(collections) > 1 or pulsar.name in n)}
        red = [
            (modes, process.signal_id, process.spectrum.names)
            for process in pulsar.processes
            if process.signal_id != besides and process.spectrum.names and own >= set(process.spectrum.names)
            if (modes := _achromatic_modes(process))
        ]
        mjd = _observed_mjd(collection)
        delays = layout.indices(name for delay in pulsar.delays for name in delay.names if name in own)
        # No other parameter of a delay has a prior that starts so high and overlaps the data's MJDs.
        dates = {
            int(i): mjd
            for i in delays
            if mjd.size and mjd[0] / 2 < low[i] < mjd[-1] and mjd[0] < high[i] < np.inf
        }
        found.append(Landmarks(np.sort(layout.indices(min(red)[2] if red else ())), dates))
    return found


def _achromatic_modes(process: GaussianProcess) -> int:
    """Return the number of frequencies of an achromatic Fourier basis on all TOAs, or 0 for any other."""
    if process.basis_names or not process.mask.all():
        return 0
    basis = np.asarray(process.covered_basis({}, None)[0])
    power = np.einsum("ij,ij->i", basis, basis)
    modes = basis.shape[1] // 2
    return modes if np.allclose(power, modes, rtol=1e-9) else 0


def _observed_mjd(collection: signal_base.SignalCollection) -> np.ndarray:
    """Return the distinct MJDs of the TOAs, from the pulsar that a delay's function keeps, if any does."""
    psrs = (function._psr for each in collection.signals for function in getattr(each, "_wf", {}).values())
    return np.unique(getattr(next(psrs, None), "toas", ())) / 86400
