"""The signals that the user adds to the noise model: `extra` and `bayesephem`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from enterprise.signals import deterministic_signals, parameter, signal_base, utils

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.models._checks import DAY, check_choice, matching

_EPHEMERIS_MODELS = ("setIII", "setIII_1980", "orbel", "orbel-v2")


def _signals_in(extra: Any, psr: Any, names: Sequence[str]) -> list[Any]:
    if extra is None:
        return []
    if isinstance(extra, signal_base.MetaSignal):
        return [extra]
    if isinstance(extra, signal_base.MetaCollection):
        return list(extra._metasignals)
    if isinstance(extra, Mapping):
        extra = [each for key, each in extra.items() if psr.name in matching(key, names, "extra", "pulsar")]
    if isinstance(extra, list | tuple):
        return [signal for each in extra for signal in _signals_in(each, psr, names)]
    if isinstance(extra, type) and issubclass(extra, parameter.FunctionBase):
        raise FrankenError(
            "extra is a bare waveform or spectrum. Make it a signal first, with enterprise's "
            'Deterministic(waveform, name="...") or FourierBasisGP(spectrum, name="...").'
        )
    if not callable(extra):
        raise FrankenError(
            "extra takes an enterprise signal that has not yet been given a pulsar, or a function from a "
            f"pulsar to such a signal or None. For {psr.name} it is {extra!r}."
        )
    try:
        found = extra(psr)
    except Exception as error:  # It is the user's code.
        name = getattr(extra, "__name__", extra)
        raise FrankenError(f"extra={name} failed for {psr.name}: {type(error).__name__}: {error}") from error
    return _signals_in(found, psr, names)


def extra_signals(extra: Any, psrs: Sequence[Any]) -> dict[str, list[Any]]:
    """Each pulsar's signals, by its name."""
    names = [psr.name for psr in psrs]
    found = {psr.name: _signals_in(extra, psr, names) for psr in psrs}
    if extra is not None and not any(found.values()):
        warnings.warn("extra adds no signal to any pulsar.", FrankenWarning, stacklevel=4)
    return found


def ephemeris_signals(bayesephem: bool | str, psrs: Sequence[Any]) -> list[Any]:
    """BayesEphem (Vallisneri et al. 2020, ApJ 893, 112), or nothing."""
    check_choice("bayesephem", bayesephem, (False, True, *_EPHEMERIS_MODELS))
    if not bayesephem:
        return []
    model = _EPHEMERIS_MODELS[0] if bayesephem is True else bayesephem
    dates = utils.get_planet_orbital_elements(model)[0]
    for psr in psrs:
        planets, directions = getattr(psr, "planetssb", None), getattr(psr, "pos_t", None)
        if planets is None or directions is None or not _has_planets(np.asarray(planets), directions):
            raise FrankenError(
                f"bayesephem needs the planets' positions at every TOA, which {psr.name} lacks. "
                "Read it from its par and tim files, or leave it out."
            )
    first, last = min(psr.toas.min() for psr in psrs) / DAY, max(psr.toas.max() for psr in psrs) / DAY
    if first < dates[0] or last > dates[-1]:
        warnings.warn(
            f"The TOAs run from MJD {first:.0f} to {last:.0f}, but bayesephem={model!r} has Jupiter's orbit "
            f"from {dates[0]:.0f} to {dates[-1]:.0f} only. Beyond that, enterprise holds its error fixed. "
            f"The models are {', '.join(_EPHEMERIS_MODELS)}.",
            FrankenWarning,
            stacklevel=4,
        )
    return [deterministic_signals.PhysicalEphemerisSignal(use_epoch_toas=True, model=model)]


def _has_planets(planets: np.ndarray, directions: np.ndarray) -> bool:
    """The Earth and the four giants, and the pulsar's direction."""
    lengths = np.append(
        np.linalg.norm(planets[:, [2, 4, 5, 6, 7], :3], axis=-1), np.linalg.norm(directions, axis=-1)
    )
    return bool(np.all(np.isfinite(lengths) & (lengths > 0)))
