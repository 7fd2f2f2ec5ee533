"""Copy a PTA without its state, and drop enterprise's caches."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from enterprise.signals import gp_bases, gp_signals, parameter, signal_base
from enterprise.signals.utils import KernelMatrix

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe._classes import COMMON_MAKERS, is_sampled, makers_of

_StandIn = Callable[[parameter.ConstantParameter], parameter.ConstantParameter]


def copy_models(
    pta: signal_base.PTA,
    constant: _StandIn,
    into: type | None = None,
    replaced: Mapping[str, Any] | None = None,
) -> Any:
    """Return a PTA that shares `pta`'s data and free parameters, and none of its state.

    `constant` makes the stand-in for each constant parameter.
    `replaced` maps a parameter's name to the parameter, free or constant, that takes its place.
    """
    memo: dict[int, Any] = {}
    if replaced:
        every = [*constants_of(pta), *(p for model in pta.pulsarmodels for p in model.params)]
        memo = {id(param): replaced[param.name] for param in every if param.name in replaced}
    clone: Any = object.__new__(into or type(pta))
    vars(clone).update({k: v for k, v in vars(pta).items() if k not in ("_lnlike", "_cs", "_backend")})
    clone._signalcollections = []
    for model in pta.pulsarmodels:
        for signal in model.signals:
            _settle_random_basis(signal)
        clone._signalcollections.append(_copy(model, memo, constant))
        if replaced:
            clone._signalcollections[-1]._set_cache_parameters()
    clone._signal_dict = {name: memo[id(signal)] for name, signal in pta.signals.items()}
    forget(clone)
    return clone


def _copy(value: Any, memo: dict[int, Any], constant: _StandIn) -> Any:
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
        clone = memo[id(value)] = object.__new__(_own_class(type(value), memo, constant))
        for name, item in vars(value).items():
            if name in ("_delay", "_Ns"):  # buffers that enterprise writes into
                vars(clone)[name] = item.copy()
            elif name not in ("_idx", "_Fmat"):
                vars(clone)[name] = item if name == "func_kwargs" else _copy(item, memo, constant)
        if isinstance(clone, parameter.FunctionBase):
            _settle_reference_frequency(clone)
    return memo.get(id(value), value)


def _settle_reference_frequency(bound: Any) -> None:
    """Drop the `fref` that enterprise_extensions after 3.0.3 passes to a basis that fixes it at 1400 MHz."""
    if "fref" not in bound.func_kwargs or "fref" in bound.func_args:
        return
    if bound._func.__wrapped__ is not gp_bases.createfourierdesignmatrix_chromatic.__wrapped__:
        return
    if bound.func_kwargs["fref"] != 1400:
        raise FrankenError(
            f"{bound.name} has fref={bound.func_kwargs['fref']}, but this version of enterprise refers "
            "chromatic noise to 1400 MHz only. Leave out fref, or upgrade enterprise."
        )
    bound.func_kwargs = {name: value for name, value in bound.func_kwargs.items() if name != "fref"}


def _own_class(cls: Any, memo: dict[int, Any], constant: _StandIn) -> Any:
    """A common signal keeps its constants in its class, so its copy needs a class of its own."""
    if not (
        issubclass(cls, signal_base.CommonSignal) and makers_of(cls) <= COMMON_MAKERS and hasattr(cls, "_orf")
    ):
        return cls
    if id(cls) not in memo:
        prior, orf = _copy(cls._prior, memo, constant), _copy(cls._orf, memo, constant)
        methods = vars(gp_signals.BasisCommonGP(lambda _: prior, None, lambda _: orf))
        names = ["_prior", "_orf", "_construct_prior"]
        names += [] if is_sampled(cls) else ["get_phi", "get_phicross"]
        own = {name: methods[name] for name in names if name in methods}
        memo[id(cls)] = type(cls)(cls.__name__, (cls,), {**own, "_copied": True})
    return memo[id(cls)]


def _basis_functions(signal: signal_base.Signal) -> list[parameter.FunctionBase]:
    bases = getattr(signal, "_bases", {})
    return list(bases.values()) if isinstance(bases, dict) else [bases]


def _settle_random_basis(signal: signal_base.Signal) -> None:
    """Phase shifts are drawn on first use; draw them now, so that a copy has the same ones."""
    if any(getattr(basis, "_defaults", {}).get("pshift") for basis in _basis_functions(signal)):
        signal.get_basis()


def forget(pta: signal_base.PTA) -> None:
    """Drop enterprise's cached results, which do not notice a changed constant."""
    for model in pta.pulsarmodels:
        for holder in (model, *model.signals):
            settled = not any(basis._params for basis in _basis_functions(holder))
            drop_caches(holder, keep="_construct_basis" if settled else None)
            if isinstance(vars(holder).get("_phi"), KernelMatrix):
                holder._phi = KernelMatrix(len(holder._phi))


def forget_spectra(pta: signal_base.PTA) -> None:
    """Drop the caches that work by side effect, and go stale when a point is revisited."""
    for model in pta.pulsarmodels:
        for signal in model.signals:
            drop_caches(signal, keep="_construct_basis")


def drop_caches(holder: object, keep: str | None = None) -> None:
    for name in [name for name in vars(holder) if name.startswith("_cache_")]:
        if keep is None or not name.endswith(keep):
            del vars(holder)[name]


def constants_of(pta: signal_base.PTA, pulsar: str | None = None) -> list[parameter.ConstantParameter]:
    """Every constant parameter of the PTA's signals, or of one pulsar's."""
    models = pta.pulsarmodels if pulsar is None else [pta[pulsar]]
    found = (p for model in models for s in model.signals for p in getattr(s, "_params", {}).values())
    return list({id(p): p for p in found if isinstance(p, parameter.ConstantParameter)}.values())


def likelihood_of(pta: signal_base.PTA) -> Callable[..., float]:
    """The PTA's own instance of its likelihood class."""
    return pta._lnlikelihood


def forget_likelihood(pta: signal_base.PTA) -> None:
    """Drop the PTA's likelihood instance, and the sparsity pattern that its factorisation has cached."""
    vars(pta).pop("_lnlike", None)
