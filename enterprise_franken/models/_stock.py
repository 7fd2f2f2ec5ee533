"""Every builder of `enterprise_extensions.models`, through one wrapper. They load on first use."""

import functools
import inspect
import logging
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.models._assemble import as_pulsars
from enterprise_franken.models._checks import check_count, check_gamma, check_log10_amplitude
from enterprise_franken.models._registry import CANNOT_RUN
from enterprise_franken.pulsar import check_wideband, dataset_info, given_noise, merged_noisedict
from enterprise_franken.readers import read_noise, white_key

_SUMMARY = """`enterprise_extensions.models.{name}` on the JAX backend.

With no `noisedict`, it takes the pulsars' own white noise. The stock documentation follows.

"""
_WHITE_LOG = logging.getLogger("enterprise.signals.white_signals")


def _worth_saying(record: logging.LogRecord) -> bool:
    """enterprise recommends a faster ECORR solver, which the JAX backend would not use."""
    return "fastshermanmorrison" not in record.getMessage()


@functools.cache
def _wrap(builder: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(builder)
    subject = next(iter(signature.parameters))

    @functools.wraps(builder)
    def factory(*args: Any, **kwargs: Any) -> Any:
        from enterprise_franken.backend import accelerate

        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        options = call.arguments
        _check_values(options)
        psrs = as_pulsars(options[subject])
        if subject == "psr" and len(psrs) > 1:
            raise FrankenError(f"{builder.__name__} takes one pulsar, not {len(psrs)}.")
        options[subject] = psrs[0] if subject == "psr" else psrs
        if options.get("is_wideband") or options.get("wideband"):
            check_wideband(psrs)
        if options["noisedict"] is None:
            options["noisedict"] = _own_noise(psrs, options)
        elif isinstance(options["noisedict"], Mapping):
            options["noisedict"] = _given_noise(psrs, options["noisedict"])
        _WHITE_LOG.addFilter(_worth_saying)
        try:
            built = builder(*call.args, **call.kwargs)
        except Exception as error:
            if builder.__name__ in CANNOT_RUN:
                raise FrankenError(CANNOT_RUN[builder.__name__]) from error
            # The stock builders meet a bad value with whatever exception it happens to cause.
            raise FrankenError(
                f"{builder.__name__} failed inside enterprise_extensions ({type(error).__name__}: {error}). "
                "Check its keywords, and whether the stock builder runs with this version of enterprise."
            ) from error
        finally:
            _WHITE_LOG.removeFilter(_worth_saying)
        if not hasattr(built, "get_lnlikelihood"):
            # psr_models=True asks for the pulsars' models, to which the stock builders give no values.
            for model in built if isinstance(built, list) else [built]:
                model.set_default_params(options["noisedict"])
            return built
        _warn_of_dm_noise(builder.__name__, psrs, built)
        return accelerate(built)

    factory.__module__ = __name__
    factory.__doc__ = _SUMMARY.format(name=builder.__name__) + inspect.cleandoc(builder.__doc__ or "")
    return factory


def _check_values(options: dict[str, Any]) -> None:
    """Refuse the slips that a stock builder would accept, or would meet with a MemoryError."""
    for name, value in options.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            continue
        if name.endswith(("components", "freqs")) and float(value) >= 1:
            check_count(name, int(float(value)))
        elif name == "log10_A_common":
            check_log10_amplitude(name, value)
        elif name == "gamma_common":
            check_gamma(name, value)


def _own_noise(psrs: Sequence[Any], options: dict[str, Any]) -> dict[str, float]:
    """The stored white noise. Backends that have none are refused by name, unless it is to be sampled."""
    if options.get("white_vary"):
        return {}
    equad = "tn" if options.get("tnequad") else "t2"
    values = merged_noisedict(psrs, equad=equad)
    if isinstance(name := options.get("gp_ecorr"), str):
        # model_cw puts this name in all its white-noise parameters, not only in ECORR's.
        for psr in psrs:
            own = [key for key in values if key.startswith(f"{psr.name}_")]
            values |= {key.replace(psr.name, f"{psr.name}_{name}", 1): values[key] for key in own}
    return values


def _given_noise(psrs: Sequence[Any], noisedict: Mapping[str, Any]) -> dict[str, Any]:
    """The dictionary, read and checked as any other, with the white noise under the pulsars' own names."""
    table = read_noise(noisedict)
    values = table.flat()
    for psr in psrs:
        given = given_noise(
            psr, table, sorted(set(map(str, psr.backend_flags))), [other.name for other in psrs]
        )
        # A stock builder has one convention, and takes the keys at their word.
        if not given.relabelled:
            for backend, own in given.white.items():
                values |= {white_key(psr.name, backend, kind): value for kind, value in own.items()}
    return values


def _warn_of_dm_noise(name: str, psrs: Sequence[Any], pta: Any) -> None:
    lacking = [
        psr.name
        for psr in psrs
        if any("dm" in info.noise.processes for info in dataset_info(psr).values())
        and not any(signal.signal_id.startswith("dm") for signal in pta[psr.name].signals)
    ]
    if lacking:
        warnings.warn(
            f"{name} has no DM noise here, but the releases of {', '.join(lacking)} need it, and it will "
            "leak into the red processes. Use curn, hd or single_pulsar, or a builder with dm_var=True.",
            FrankenWarning,
            stacklevel=3,
        )


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("model_"):
        from enterprise_extensions import models

        if inspect.isfunction(builder := getattr(models, name, None)):
            return _wrap(builder)
    raise AttributeError(f"enterprise_extensions has no model builder {name!r}")
