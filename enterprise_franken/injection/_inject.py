"""`inject` and `resimulate`: new pulsars that record what was put in them."""

import copy
import secrets
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from enterprise.signals import signal_base

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._random import seeded_globally
from enterprise_franken.backend.describe import constants_of, copy_models
from enterprise_franken.backend.plan import listed
from enterprise_franken.injection._draw import realisation
from enterprise_franken.injection._values import values_for
from enterprise_franken.pulsar import MetaFrankenPulsar, as_franken, dataset_info, detached, with_simulation


def inject(psrs: Any, signal: Any, params: Any, *, seed: int | None = None) -> list[MetaFrankenPulsar]:
    """Return new pulsars whose residuals have a realisation of an enterprise signal added.

    The timing model is not fitted again, since every likelihood marginalises it.

    Args:
        psrs: FrankenPulsars or enterprise pulsars, which are left as they are.
        signal: Any enterprise signal or sum of signals: white noise, a Gaussian process, a correlated common
            process or a deterministic delay. Or a function from a pulsar to a signal, or to `None` for none.
        params: A value for each of its free parameters, by name. A constant's value may be replaced too.
        seed: The same seed gives the same realisation, in whatever order the pulsars come.

    Returns:
        The pulsars in the order given. Each records the signal, its parameters and the seed.
    """
    listing = [psrs] if hasattr(psrs, "toas") else psrs
    if not isinstance(listing, list | tuple) or not all(hasattr(psr, "toas") for psr in listing):
        raise FrankenError("inject takes a list of pulsars, such as ef.load(folder) returns.")
    pulsars = list(map(as_franken, listing))
    _check_names([psr.name for psr in pulsars])
    models = [model for psr in pulsars if (model := _model_of(psr, signal))]
    if not models:
        raise FrankenError("There is nothing to inject: no pulsar gets a signal other than a timing model.")
    return _simulated("inject", pulsars, signal_base.PTA(models), params, seed)


def resimulate(pta: Any, params: Any, *, seed: int | None = None) -> list[MetaFrankenPulsar]:
    """Return new pulsars on the same TOAs, whose residuals are a draw from the whole model.

    They keep their timing models, uncertainties and stored noise values. The real residuals play no part.

    Args:
        pta: Any enterprise PTA, such as `models.hd(psrs)`. It and its pulsars are left as they are.
        params: A value for each free parameter: by name, or in the order of `pta.param_names`, as a row of
            a posterior's `samples` is. A constant's value may be replaced too.
        seed: The same seed gives the same realisation, in whatever order the pulsars come.

    Returns:
        The pulsars in the PTA's order. Each records the signals, their parameters and the seed.
    """
    if not isinstance(pta, signal_base.PTA):
        raise FrankenError(
            f"resimulate takes an enterprise PTA, such as models.hd(psrs), not a {type(pta).__name__}."
        )
    _check_names(pta.pulsars)
    return _simulated("resimulate", [as_franken(_pulsar_of(m)) for m in pta.pulsarmodels], pta, params, seed)


def _check_names(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise FrankenError(
            f"{listed(twice, 3)} is there more than once. Join its datasets with FrankenPulsar."
        )


def _model_of(psr: MetaFrankenPulsar, signal: Any) -> Any:
    """The pulsar's signal collection, or None."""
    if callable(signal) and not isinstance(signal, type) and (signal := signal(psr)) is None:
        return None
    if not isinstance(signal, signal_base.MetaSignal | signal_base.MetaCollection):
        raise FrankenError(
            "signal must be an enterprise signal, such as gp_signals.FourierBasisGP(spectrum), that has not "
            f"been given a pulsar. {signal!r:.80} is not one."
        )
    parts = [part for part in getattr(signal, "_metasignals", [signal]) if not _is_timing_model(part)]
    return signal_base.SignalCollection(parts)(psr) if parts else None


def _is_timing_model(signal: Any) -> bool:
    return str(getattr(signal, "signal_name", "")).endswith(("linear timing model", "wideband timing model"))


def _pulsar_of(model: Any) -> Any:
    """A signal collection does not keep its pulsar, but the functions of its signals do."""
    for signal in model.signals:
        for held in (getattr(signal, name, None) for name in ("_ndiag", "_bases", "_wf")):
            for function in held.values() if isinstance(held, dict) else [held]:
                if (psr := getattr(function, "_psr", None)) is None:
                    continue
                if len(psr.toas) != len(model._residuals):
                    raise FrankenError(f"{psr.name} was filtered after its model was built. Build it again.")
                return psr
    raise FrankenError(f"The model of {model.psrname} has no measurement noise, so it cannot be simulated.")


def _simulated(
    action: str, pulsars: list[MetaFrankenPulsar], pta: Any, params: Any, seed: int | None
) -> list[MetaFrankenPulsar]:
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0):
        raise FrankenError(f"seed must be a whole number that is not negative, not {seed!r}.")
    seed, values = secrets.randbits(32) if seed is None else int(seed), values_for(pta, params)
    streams = {}
    for psr in pulsars:
        # With one seed, a second injection and another dataset of the pulsar must still be independent.
        earlier = max(len(info.injections) for info in dataset_info(psr).values()) * (action == "inject")
        streams[psr.name] = (
            f"{action} {seed} {psr.name} {earlier} {zlib.crc32(psr.toas.astype('<f8').tobytes())}"
        )
    # Some of enterprise's bases have random phases. The copy has no cache, and leaves none behind.
    with seeded_globally(np.random.SeedSequence(seed)):
        drawn = realisation(copy_models(pta, copy.copy), values, streams)
    if broken := [name for name, delay in drawn.items() if not np.isfinite(delay).all()]:
        raise FrankenError(f"At these parameters the signal is not finite in {listed(broken, 3)}.")
    if not any(delay.any() for delay in drawn.values()):
        warnings.warn("At these parameters the signal is zero at every TOA.", FrankenWarning, stacklevel=3)
    return [
        with_simulation(psr, drawn[psr.name], _record(action, pta, psr.name, values, seed))
        if psr.name in drawn
        else detached(psr)
        for psr in pulsars
    ]


def _record(action: str, pta: Any, name: str, values: dict[str, Any], seed: int) -> dict[str, Any]:
    """What one pulsar's file says of the simulation; docs/formats.md has the entries."""
    signals = list(dict.fromkeys(each.signal_id for each in pta[name].signals if not _is_timing_model(each)))
    names = {each.name for each in (*pta[name].params, *constants_of(pta, name))}
    # The common parameters first, for the summary.
    own = {key: np.asarray(values[key]).tolist() for key in sorted(names, key=lambda key: (name in key, key))}
    shown = [f"{key} = {value:.6g}" for key, value in own.items() if not isinstance(value, list)]
    summary = (
        f"{'residuals replaced by a draw of' if action == 'resimulate' else 'added'} {', '.join(signals)}"
        f"{f' with {listed(shown, 4)}' if shown else ''} (seed {seed})"
    )
    return {"action": action, "signals": signals, "params": own, "seed": seed, "summary": summary}
