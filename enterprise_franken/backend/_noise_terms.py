"""Each pulsar's noise at one point, TOA by TOA, for diagnostics that split a pulsar by dataset."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from enterprise.signals import signal_base
from numpy.typing import ArrayLike
from scipy import sparse

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend._pta import compiled
from enterprise_franken.backend.describe import Params, PulsarSignals, UnsupportedModel, describe
from enterprise_franken.backend.plan import Context, compile_white


@dataclass(frozen=True)
class NoiseTerms:
    """But for the timing model, C = diag(variance) + epochs epochsᵀ + basis diag(phi) basisᵀ."""

    name: str
    residuals: np.ndarray  # (TOAs,), less the delays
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
    for collection in model.pta.pulsarmodels:
        try:
            pulsar = describe(collection)
        except UnsupportedModel as reason:
            raise FrankenError(f"This needs a model that runs on the JAX backend, but {reason}.") from None
        yield _terms(pulsar, x, signal, Context(model.layout, model.prior.probes))


def _terms(pulsar: PulsarSignals, x: np.ndarray, signal: str | None, context: Context) -> NoiseTerms:
    params, count = context.layout.params(x), len(pulsar.residuals)
    common = np.zeros((count, 0)) if signal is None else None
    variances: dict[bytes, float] = {}
    for process in pulsar.processes:
        basis, labels = process.basis(params, None)
        phi = np.asarray(process.spectrum.evaluate(params, None, labels), dtype=float)
        if process.correlation is not None:
            position = process.position
            phi = phi * process.correlation.orf.evaluate(params, None, position, position)
        if process.signal_id == signal:
            common = np.asarray(basis)
        if phi.ndim == 2:
            basis, phi = basis @ np.linalg.cholesky(phi), np.ones(len(phi))
        for column, variance in zip(basis.T, np.broadcast_to(phi, basis.shape[1]), strict=True):
            key = column.tobytes()
            variances[key] = variances.get(key, 0.0) + variance
    if common is None:
        raise FrankenError(f"{pulsar.name} has no Gaussian process named {signal!r}.")
    white = compile_white(pulsar, context)
    return NoiseTerms(
        pulsar.name,
        pulsar.residuals - sum(delay.recipe(params, None) for delay in pulsar.delays),
        white.variance(x),
        sparse.csr_array(white.epochs.multiply(10.0 ** white.log10_ecorr.at(x))),
        np.array([np.frombuffer(column) for column in variances]).reshape(-1, count).T,
        np.array(list(variances.values())),
        common,
    )
