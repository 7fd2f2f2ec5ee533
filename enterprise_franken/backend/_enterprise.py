"""The only module that touches enterprise's private attributes: it copies and describes signals.

`tests/backend/test_enterprise_internals.py` pins each of them.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from enterprise.signals import gp_signals, parameter, signal_base
from enterprise.signals.selections import selection_func
from enterprise.signals.utils import KernelMatrix

from enterprise_franken.backend._signals import (
    Call,
    Correlation,
    Delay,
    EcorrTerm,
    Params,
    Process,
    PulsarSignals,
    Rewrite,
    UnsupportedModel,
    WhiteTerm,
)
from enterprise_franken.backend._tracing import spread

_SIGNAL_METHODS = (
    *("get_ndiag", "get_delay", "get_basis", "get_phi", "get_phicross", "get_logsignalprior"),
    *("_construct_basis", "_construct_prior"),
)
_COMMON = {"BasisCommonGP", "FourierBasisCommonGP"}
# Below this column norm, enterprise's prior variance of 1e40 is not effectively infinite.
_SMALLEST_FLAT_COLUMN = 1e-12


# Copying


def copy_models(pta: Any, constant: Callable[[Any], Any], into: type | None = None) -> Any:
    """Return a PTA that shares `pta`'s data and free parameters, and none of its state.

    `constant` makes the stand-in for each constant parameter.
    """
    memo: dict[int, Any] = {}
    twin: Any = object.__new__(into or type(pta))
    vars(twin).update({k: v for k, v in vars(pta).items() if k not in ("_lnlike", "_cs", "_backend")})
    twin._signalcollections = []
    for model in pta.pulsarmodels:
        for signal in model.signals:
            _settle_random_basis(signal)
        twin._signalcollections.append(_copy(model, memo, constant))
    twin._signal_dict = {name: memo[id(signal)] for name, signal in pta.signals.items()}
    forget(twin)
    return twin


def _copy(value: Any, memo: dict[int, Any], constant: Callable[[Any], Any]) -> Any:
    if isinstance(value, np.ndarray | str | float | int):
        return value
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is dict:
        return {key: _copy(item, memo, constant) for key, item in value.items()}
    if type(value) is list:
        return [_copy(item, memo, constant) for item in value]
    if isinstance(value, parameter.ConstantParameter):
        memo[id(value)] = constant(value)
    elif isinstance(value, signal_base.Signal | parameter.FunctionBase) or hasattr(value, "_metasignals"):
        twin = memo[id(value)] = object.__new__(_own_class(type(value), memo, constant))
        for name, item in vars(value).items():
            if name in ("_delay", "_Ns"):  # buffers that enterprise writes into
                vars(twin)[name] = item.copy()
            elif name not in ("_idx", "_Fmat"):
                vars(twin)[name] = item if name == "func_kwargs" else _copy(item, memo, constant)
    return memo.get(id(value), value)


def _own_class(cls: Any, memo: dict[int, Any], constant: Callable[[Any], Any]) -> Any:
    """A common signal keeps its constants in its class, so its copy needs a class of its own."""
    if not (issubclass(cls, signal_base.CommonSignal) and _makers(cls) <= _COMMON and hasattr(cls, "_orf")):
        return cls
    if id(cls) not in memo:
        prior, orf = _copy(cls._prior, memo, constant), _copy(cls._orf, memo, constant)
        methods = vars(gp_signals.BasisCommonGP(lambda _: prior, None, lambda _: orf))
        names = ["_prior", "_orf", "_construct_prior"]
        names += [] if _is_sampled(cls) else ["get_phi", "get_phicross"]
        own = {name: methods[name] for name in names if name in methods}
        memo[id(cls)] = type(cls)(cls.__name__, (cls,), {**own, "_copied": True})
    return memo[id(cls)]


def _is_sampled(cls: type) -> bool:
    """Whether a Gaussian process has its coefficients as parameters."""
    return hasattr(cls, "_get_coefficient_logprior")


def _basis_functions(signal: Any) -> list[Any]:
    bases = getattr(signal, "_bases", {})
    return list(bases.values()) if isinstance(bases, dict) else [bases]


def _settle_random_basis(signal: Any) -> None:
    """Phase shifts are drawn on first use; draw them now, so that a copy has the same ones."""
    if any(getattr(basis, "_defaults", {}).get("pshift") for basis in _basis_functions(signal)):
        signal.get_basis()


def forget(pta: Any) -> None:
    """Drop enterprise's cached results, which do not notice a changed constant."""
    for model in pta.pulsarmodels:
        for holder in (model, *model.signals):
            settled = not any(basis._params for basis in _basis_functions(holder))
            _drop_caches(holder, keep="_construct_basis" if settled else None)
            if isinstance(vars(holder).get("_phi"), KernelMatrix):
                holder._phi = KernelMatrix(len(holder._phi))


def forget_spectra(pta: Any) -> None:
    """Drop the caches that work by side effect, and go stale when a point is revisited."""
    for model in pta.pulsarmodels:
        for signal in model.signals:
            _drop_caches(signal, keep="_construct_basis")


def _drop_caches(holder: Any, keep: str | None = None) -> None:
    for name in [name for name in vars(holder) if name.startswith("_cache_")]:
        if keep is None or not name.endswith(keep):
            del vars(holder)[name]


def constants(pta: Any) -> list[Any]:
    """Every constant parameter of the PTA's signals."""
    found = (
        p for model in pta.pulsarmodels for s in model.signals for p in getattr(s, "_params", {}).values()
    )
    return list({id(p): p for p in found if isinstance(p, parameter.ConstantParameter)}.values())


def likelihood_of(pta: Any) -> Any:
    """The PTA's own instance of its likelihood class."""
    return pta._lnlikelihood


# Describing


def describe_prior(param: Any) -> Call:
    """The density of a free parameter, or its logarithm if the parameter has no `prior`."""
    return _call(param.prior if hasattr(param, "prior") else param.logprior)


def describe(model: Any) -> PulsarSignals:
    """Describe one pulsar's `SignalCollection`."""
    if type(model).__module__ != signal_base.__name__ or not hasattr(model, "_signals"):
        raise UnsupportedModel(f"{model.psrname} has a signal collection of its own class")
    pulsar = PulsarSignals(model.psrname, np.asarray(model._residuals, dtype=float))
    for signal in model.signals:
        cls: type = type(signal)
        makers = _makers(cls) | {"instance" for name in _SIGNAL_METHODS if name in vars(signal)}
        if makers == {"WhiteNoise"}:
            for key, mask in zip(signal._keys, signal._masks, strict=True):
                variance = signal._ndiag[key]
                mask = np.asarray(mask)
                pulsar.white.append(WhiteTerm(signal.name, mask, _call(variance), variance._psr.toaerrs))
        elif makers == {"EcorrKernelNoise"}:
            for key, epochs in signal._idxs.items():
                ecorr = signal._params[key]
                value = ecorr.value if isinstance(ecorr, parameter.ConstantParameter) else ecorr.name
                pulsar.ecorr.append(EcorrTerm([np.asarray(e) for e in epochs if len(e) > 1], value))
        elif makers == {"MarginalizingTimingModel"}:
            pulsar.designs.append(signal.Mmat()[0])
        elif makers == {"Deterministic"}:
            pulsar.delays.append(_waveform(signal))
        elif _only_delays(signal, makers):
            pulsar.delays.append(_opaque_delay(signal))
        elif makers == {"BasisGP"}:
            _add_processes(pulsar, signal)
        elif makers and makers <= _COMMON:
            pulsar.processes.append(_common_process(signal))
        else:
            raise UnsupportedModel(f"the signal {signal.name} is a {cls.__name__}")
    return pulsar


@cache
def _parameters_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def _call(bound: Any) -> Call:
    function = bound._func.__wrapped__
    signature = _parameters_of(function)
    fixed = {name: default for name, default in signature.items() if default is not inspect.Parameter.empty}
    free = {}
    for keyword in bound.func_kwargs:
        param = bound._params.get(keyword)
        if isinstance(param, parameter.ConstantParameter):
            fixed[keyword] = param.value
        elif param is not None:
            free[keyword] = param.name
            fixed.pop(keyword, None)
        elif keyword in bound._defaults:
            fixed[keyword] = bound._defaults[keyword]

    def evaluate(params: Params, rewrite: Rewrite | None, *args: Any, **kwargs: Any) -> Any:
        return (_rewritten(bound, rewrite) if rewrite else bound)(*args, params=params, **kwargs)

    unbound = [name for name in signature if name not in bound.func_kwargs]
    reads_pulsar = any(name == "psr" or _has(bound._psr, name) for name in unbound)
    names = tuple(dict.fromkeys(_free_names(bound)))
    return Call(function, free, fixed, names, bool(bound._funcs), reads_pulsar, evaluate)


def _has(psr: Any, name: str) -> bool:
    """`hasattr`, without computing a property."""
    return hasattr(type(psr), name) or name in getattr(psr, "__dict__", ())


def _free_names(bound: Any) -> Iterator[str]:
    yield from (p.name for p in bound._params.values() if not isinstance(p, parameter.ConstantParameter))
    for nested in bound._funcs.values():
        yield from _free_names(nested)


def _rewritten(bound: Any, rewrite: Rewrite) -> Any:
    twin = copy.copy(bound)
    twin._func = selection_func(rewrite(bound._func.__wrapped__))
    twin._funcs = {keyword: _rewritten(nested, rewrite) for keyword, nested in bound._funcs.items()}
    return twin


def _owners(cls: type) -> dict[str, type]:
    """The class that defines each method which a signal overrides."""
    bases = [c for c in cls.__mro__ if "_copied" not in vars(c)]
    bases = [c for c in bases if c not in (signal_base.Signal, signal_base.CommonSignal)]
    return {name: base for base in reversed(bases) for name in _SIGNAL_METHODS if name in vars(base)}


def _makers(cls: type) -> set[str]:
    """The names of enterprise's class factories whose methods a signal uses."""
    return {
        owner.__qualname__.split(".")[0] if owner.__module__.startswith("enterprise.signals.") else "user"
        for owner in _owners(cls).values()
    }


def _only_delays(signal: Any, makers: set[str]) -> bool:
    stock_process = makers <= {"BasisGP", *_COMMON}
    return (stock_process and _is_sampled(type(signal))) or (
        set(_owners(type(signal))) == {"get_delay"} and "instance" not in makers
    )


def _waveform(signal: Any) -> Delay:
    calls = [_call(signal._wf[key]) for key in signal._keys]

    def recipe(params: Params, rewrite: Rewrite | None) -> Any:
        delay: Any = np.zeros(signal._ntoas)
        for call, mask in zip(calls, signal._masks, strict=True):
            delay = spread(call.evaluate(params, rewrite, mask=mask), mask, delay)
        return delay

    return Delay(signal.name, tuple(name for call in calls for name in call.names), recipe)


def _opaque_delay(signal: Any) -> Delay:
    def recipe(params: Params, _: Rewrite | None) -> Any:
        _drop_caches(signal, keep="_construct_basis")
        return np.array(signal.get_delay(params), dtype=float)

    stock = _makers(type(signal)) == {"PhysicalEphemerisSignal"}
    origin = _call(signal._wf[""]).origin if stock else ""
    return Delay(signal.name, tuple(p.name for p in signal.params), recipe, origin)


def _built(signal: Any) -> Any:
    """The signal with its fixed basis built, in a copy, so that the basis is freed after use."""
    twin = copy.copy(signal)
    if not vars(signal).get("_cache__construct_basis"):
        _drop_caches(twin)
        twin.get_basis()
    return twin


def _constant_basis(matrix: np.ndarray, labels: Any, *_: Any) -> tuple[np.ndarray, Any]:
    return matrix, labels


def _masked_basis(basis: Call, mask: np.ndarray, params: Params, rewrite: Rewrite | None) -> tuple[Any, Any]:
    matrix, labels = basis.evaluate(params, rewrite, mask=mask)
    return spread(matrix, mask, np.zeros((len(mask), matrix.shape[1]))), labels


def _add_processes(pulsar: PulsarSignals, signal: Any) -> None:
    built = None
    for key, mask in zip(signal._keys, signal._masks, strict=True):
        spectrum, basis = _call(signal._prior[key]), _call(signal._bases[key])
        recipe = partial(_masked_basis, basis, mask)
        if _is_ecorr(spectrum, basis):
            rows = np.flatnonzero(mask)
            epochs = [rows[column != 0] for column in basis.evaluate({}, None, mask=mask)[0].T]
            ecorr = spectrum.free.get("log10_ecorr") or spectrum.fixed["log10_ecorr"]
            pulsar.ecorr.append(EcorrTerm(epochs, ecorr))
            continue
        if not signal.basis_params:
            built = built or _built(signal)
            matrix, labels = built._basis[:, built._slices[key]], built._labels[key]
            if _is_flat(spectrum, matrix, labels):
                pulsar.designs.append(matrix)
                continue
            recipe = partial(_constant_basis, matrix, labels)
        signal_id = "_".join(filter(None, [signal.signal_id, key]))
        position = getattr(signal._bases[key]._psr, "pos", None)
        pulsar.processes.append(Process(signal.name, signal_id, spectrum, basis.names, recipe, position))


def _is_ecorr(spectrum: Call, basis: Call) -> bool:
    return (
        spectrum.origin == "enterprise.signals.gp_signals.ecorr_basis_prior"
        and basis.origin == "enterprise.signals.utils.create_quantization_matrix"
        and not (spectrum.nested or basis.names)
    )


def _is_flat(spectrum: Call, matrix: np.ndarray, weights: Any) -> bool:
    if spectrum.origin != "enterprise.signals.utils.tm_prior" or np.any(weights != 1):
        return False
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return bool(np.all((norms == 0) | (norms > _SMALLEST_FLAT_COLUMN)))


def _common_process(signal: Any) -> Process:
    if signal.basis_params:
        raise UnsupportedModel(f"the basis of the correlated signal {signal.signal_id} has free parameters")
    built = _built(signal)
    correlation = Correlation(type(signal), _call(signal._orf))
    recipe = partial(_constant_basis, built._basis, built._labels)
    return Process(
        signal.name, signal.signal_id, _call(signal._prior), (), recipe, signal._psrpos, correlation
    )


def overridden_methods(pta: Any) -> list[str]:
    """The methods behind the likelihood that a subclass of `PTA` has replaced."""
    unused = {"get_lnlikelihood", "get_lnprior", "get_hypercube_transform", "get_signal"}
    names = [
        name for name in vars(signal_base.PTA) if name.startswith(("get_", "map_")) and name not in unused
    ]
    return [name for name in names if getattr(type(pta), name) is not getattr(signal_base.PTA, name)]
