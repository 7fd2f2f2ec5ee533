"""One pulsar's `SignalCollection` as `PulsarSignals`."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from enterprise.signals import parameter, signal_base

from enterprise_franken.backend.describe._classes import COMMON_MAKERS, SIGNAL_METHODS, makers_of, only_delays
from enterprise_franken.backend.describe._copies import drop_caches
from enterprise_franken.backend.describe._epochs import epochs_of
from enterprise_franken.backend.describe._functions import describe_call
from enterprise_franken.backend.describe._signals import (
    CW_DELAY,
    BandLimited,
    BasisRecipe,
    Call,
    Correlation,
    Delay,
    EcorrTerm,
    GaussianProcess,
    Labels,
    Params,
    PulsarSignals,
    Rewrite,
    UnsupportedModel,
    WhiteTerm,
)
from enterprise_franken.backend.describe._tracing import spread
from enterprise_franken.backend.runtime import Lock

# Below this column norm, enterprise's prior variance of 1e40 is not effectively infinite.
_SMALLEST_FLAT_COLUMN = 1e-12


def describe(model: signal_base.SignalCollection) -> PulsarSignals:
    """Describe one pulsar's `SignalCollection`."""
    if type(model).__module__ != signal_base.__name__ or not hasattr(model, "_signals"):
        raise UnsupportedModel(f"{model.psrname} has a signal collection of its own class")
    pulsar = PulsarSignals(model.psrname, np.asarray(model._residuals, dtype=float), _backends(model))
    for signal in model.signals:
        cls: type = type(signal)
        makers = makers_of(cls) | {"instance" for name in SIGNAL_METHODS if name in vars(signal)}
        if makers == {"WhiteNoise"}:
            for key, mask in zip(signal._keys, signal._masks, strict=True):
                variance = signal._ndiag[key]
                mask = np.asarray(mask)
                pulsar.white.append(
                    WhiteTerm(signal.name, mask, describe_call(variance), variance._psr.toaerrs)
                )
        elif makers == {"EcorrKernelNoise"}:
            for key, epochs in signal._idxs.items():
                ecorr = signal._params[key]
                value = ecorr.value if isinstance(ecorr, parameter.ConstantParameter) else ecorr.name
                pulsar.ecorr.append(EcorrTerm([np.asarray(e) for e in epochs if len(e) > 1], value))
        elif makers == {"MarginalizingTimingModel"}:
            pulsar.designs.append(signal.Mmat()[0])
        elif makers == {"WidebandTimingModel", "BasisGP"} and not signal.params:
            _add_wideband(pulsar, signal)
        elif makers == {"Deterministic"}:
            pulsar.delays.append(_waveform(signal))
        elif only_delays(signal, makers):
            pulsar.delays.append(_opaque_delay(signal))
        elif makers == {"BasisGP"}:
            _add_processes(pulsar, signal)
        elif makers and makers <= COMMON_MAKERS:
            pulsar.processes.append(_common_process(signal))
        else:
            raise UnsupportedModel(f"the signal {signal.name} is a {cls.__name__}")
    return pulsar


def pulsar_of(model: signal_base.SignalCollection) -> Any:
    """Return a collection's pulsar, which only its white-noise functions keep. None if it has none."""
    variances = (f for s in model.signals if makers_of(type(s)) == {"WhiteNoise"} for f in s._ndiag.values())
    return next((variance._psr for variance in variances), None)


def _backends(model: signal_base.SignalCollection) -> np.ndarray | None:
    flags = getattr(pulsar_of(model), "backend_flags", None)
    return None if flags is None else np.asarray(flags)


def _add_wideband(pulsar: PulsarSignals, signal: signal_base.Signal) -> None:
    """With their noise fixed, the measured DMs give each DMX a Gaussian prior: a delay and a process."""
    clone = copy.copy(signal)
    drop_caches(clone)
    design, windows = clone.get_basis(), clone._dmindex
    variances, delay = np.array(clone.get_phi({}))[windows], clone.get_delay({})
    spectrum = describe_call(parameter.Function(_as_labelled)(signal.name))
    recipe = partial(_constant_basis, design[:, windows], variances)
    everywhere = np.ones(len(design), dtype=bool)
    pulsar.designs.append(np.delete(design, windows, axis=1))
    pulsar.processes.append(
        GaussianProcess(signal.name, signal.signal_id, spectrum, (), recipe, everywhere, None)
    )
    pulsar.delays.append(Delay(signal.name, signal.signal_id, (), lambda *_: delay))
    pulsar.constants.append(float(clone.get_logsignalprior({})))


def _as_labelled(variances: np.ndarray) -> np.ndarray:
    return variances


def _waveform(signal: signal_base.Signal) -> Delay:
    calls = [describe_call(signal._wf[key]) for key in signal._keys]

    def recipe(params: Params, rewrite: Rewrite | None) -> Any:
        delay: Any = np.zeros(signal._ntoas)
        for call, mask in zip(calls, signal._masks, strict=True):
            delay = spread(call.evaluate(params, rewrite, mask=mask), mask, delay)
        return delay

    names = tuple(name for call in calls for name in call.names)
    delay = Delay(signal.name, signal.signal_id, names, recipe, function=calls[0].own_name if calls else "")
    if [call.origin for call in calls] != [CW_DELAY]:
        return delay
    return replace(delay, origin=CW_DELAY, band=_band(signal, calls[0]) if signal._masks[0].all() else None)


def _band(signal: signal_base.Signal, call: Call) -> BandLimited | None:
    """Unless a binary evolves during the observations, it has no frequency above its Earth term's."""
    if call.nested or call.fixed.get("evolve", True) or call.fixed.get("check", True):
        return None
    return BandLimited(
        signal._wf[signal._keys[0]]._psr.toas,
        call.free.get("log10_fgw") or float(call.fixed["log10_fgw"]),
        lambda times, params, rewrite: call.evaluate(params, rewrite, times.copy()),  # It changes them.
    )


def _opaque_delay(signal: signal_base.Signal) -> Delay:
    lock = Lock()  # the signal writes into buffers of its own

    def recipe(params: Params, _: Rewrite | None) -> np.ndarray:
        with lock:
            drop_caches(signal, keep="_construct_basis")
            return np.array(signal.get_delay(params), dtype=float)

    stock = makers_of(type(signal)) == {"PhysicalEphemerisSignal"}
    origin = describe_call(signal._wf[""]).origin if stock else ""
    return Delay(signal.name, signal.signal_id, tuple(p.name for p in signal.params), recipe, origin)


def _built(signal: signal_base.Signal) -> signal_base.Signal:
    """The signal with its fixed basis built, in a copy, so that the basis is freed after use."""
    clone = copy.copy(signal)
    if not vars(signal).get("_cache__construct_basis"):
        drop_caches(clone)
        clone.get_basis()
    return clone


def _constant_basis(matrix: np.ndarray, labels: Labels, *_: object) -> tuple[np.ndarray, Labels]:
    return matrix, labels


def _add_processes(pulsar: PulsarSignals, signal: signal_base.Signal) -> None:
    for key, selected in zip(signal._keys, signal._masks, strict=True):
        spectrum, basis = describe_call(signal._prior[key]), describe_call(signal._bases[key])
        recipe: BasisRecipe = partial(basis.evaluate, mask=selected)
        mask = np.asarray(selected)
        if mask.dtype != bool:
            raise UnsupportedModel(f"the selection of {signal.name} is not a boolean mask")
        if _is_ecorr(spectrum, basis):
            epochs = epochs_of(signal._bases[key]._psr.toas, mask, basis.fixed["dt"], basis.fixed["nmin"])
            ecorr = spectrum.free.get("log10_ecorr") or spectrum.fixed["log10_ecorr"]
            pulsar.ecorr.append(EcorrTerm(epochs, ecorr))
            continue
        if not signal.basis_params:
            matrix, labels = _fixed_basis(signal, key, basis, mask)
            if _is_flat(spectrum, matrix, labels):
                every_row = (
                    matrix if mask.all() else spread(matrix, mask, np.zeros((len(mask), len(matrix.T))))
                )
                pulsar.designs.append(np.asarray(every_row))
                continue
            recipe = partial(_constant_basis, matrix, labels)
        signal_id = "_".join(filter(None, [signal.signal_id, key]))
        position = getattr(signal._bases[key]._psr, "pos", None)
        pulsar.processes.append(
            GaussianProcess(signal.name, signal_id, spectrum, basis.names, recipe, mask, position)
        )


def _fixed_basis(
    signal: signal_base.Signal, key: str, basis: Call, mask: np.ndarray
) -> tuple[np.ndarray, Labels]:
    """Return the basis on `mask`, and its labels. One already built is reused: it may have random phases."""
    if not vars(signal).get("_cache__construct_basis"):
        return basis.evaluate({}, None, mask=mask)
    return signal._basis[slice(None) if mask.all() else mask, signal._slices[key]], signal._labels[key]


def _is_ecorr(spectrum: Call, basis: Call) -> bool:
    return (
        spectrum.origin == "enterprise.signals.gp_signals.ecorr_basis_prior"
        and basis.origin == "enterprise.signals.utils.create_quantization_matrix"
        and not (spectrum.nested or basis.names or basis.nested or "toas" in basis.fixed)
    )


def _is_flat(spectrum: Call, matrix: np.ndarray, weights: Labels) -> bool:
    if spectrum.origin != "enterprise.signals.utils.tm_prior" or np.any(weights != 1):
        return False
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return bool(np.all((norms == 0) | (norms > _SMALLEST_FLAT_COLUMN)))


def _common_process(signal: signal_base.Signal) -> GaussianProcess:
    if signal.basis_params:
        raise UnsupportedModel(f"the basis of the correlated signal {signal.signal_id} has free parameters")
    built = _built(signal)
    correlation = Correlation(type(signal), describe_call(signal._orf))
    recipe = partial(_constant_basis, built._basis, built._labels)
    everywhere, spectrum = np.ones(len(built._basis), dtype=bool), describe_call(signal._prior)
    return GaussianProcess(
        signal.name, signal.signal_id, spectrum, (), recipe, everywhere, signal._psrpos, correlation
    )
