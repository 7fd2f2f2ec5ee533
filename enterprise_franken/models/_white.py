"""White noise and ECORR, dataset by dataset, as each release has them."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from enterprise.signals import gp_signals, parameter, white_signals

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import check_number
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin
from enterprise_franken.models._parameters import fixed_or_free, renamed, selection_of
from enterprise_franken.models._term import Term
from enterprise_franken.models.terms import ECORR, has_epochs, kernel_ecorr, selected
from enterprise_franken.pulsar import band_ecorr_masks, dm_jumps, given_noise, is_wideband
from enterprise_franken.readers import (
    BARE,
    TN,
    White,
    backend_of,
    checked_white,
    misspelt_white,
    to_t2,
    white_key,
)

WHITE_KINDS = ("efac", "log10_t2equad", "log10_ecorr")
_EFAC_PRIOR = (0.1, 10.0)
# Some EPTA EQUADs exceed 10 µs in the tempo2 convention, so the usual limit of -5 would cut them off.
_LOG10_SECONDS_PRIOR = (-10.0, -4.0)


@dataclass
class WhitePlan:
    """Which TOAs each white-noise term covers.

    Attributes:
        efac: Backend -> (n_toa,) mask, for every backend.
        equad: The backends that have an EQUAD.
        ecorr: Backend -> (n_toa,) mask, for those that have an ECORR of their own.
        layers: Band and group ECORR, as term -> (n_toa,) mask. Layers overlap; the terms of one do not.
        stored: Parameter name -> value, for every term that has one.
        missing: The backends that have no EFAC, and the ECORR terms that have no value.
        lacking: The kinds of value that a dataset is likely to need, and has for no backend.
        unused: The white-noise keys that match no TOA.
        takes_noisedict: Whether any value comes from the caller's `noisedict`.
    """

    efac: dict[str, np.ndarray] = field(default_factory=dict)
    equad: set[str] = field(default_factory=set)
    ecorr: dict[str, np.ndarray] = field(default_factory=dict)
    layers: list[dict[str, np.ndarray]] = field(default_factory=list)
    stored: dict[str, float] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    takes_noisedict: bool = False


def plan_white_noise(
    psr: Any, origins: Sequence[Origin], terms: Sequence[Term], options: NoiseOptions, array: Collection[str]
) -> WhitePlan:
    """Lay out one pulsar's white noise and the ECORR among `terms`. `noisedict` replaces stored values.

    `array` has the names of all the model's pulsars.
    """
    plan, known = WhitePlan(), {b: dict(values) for origin in origins for b, values in origin.white.items()}
    replacements, given = _given(psr, options, sorted(known), array)
    for backend, values in known.items():
        values |= replacements.get(backend, {})
        plan.stored.update({white_key(psr.name, backend, kind): value for kind, value in values.items()})
    if is_wideband(psr).any():
        jumps = {f"{psr.name}_{key}": value for key, value in dm_jumps(psr).items()}
        plan.stored.update({name: given.get(name, value) for name, value in jumps.items()})
    bands = band_ecorr_masks(psr)
    epochs = [_Epochs(label, band, mask, value) for (label, band), (mask, value) in bands.items()]
    for term in terms:
        if term.kind is ECORR:
            name, mask = term.name.removeprefix("basis_ecorr_"), selected(term, psr, origins)
            if not any((label, name) in bands for label in term.labels):
                epochs.append(_Epochs(term.labels[0], name, mask, term.values.get("log10_ecorr")))
    for origin in origins:
        own = {backend: known[backend] for backend in origin.backends}
        has_bands = any(e.label == origin.label and not e.name.startswith("group_") for e in epochs)
        _plan_backends(plan, psr, origin, own, has_bands, options)
    for one in epochs:
        _plan_epochs(plan, psr, one, sum(one.name == other.name for other in epochs) > 1, given)
    plan.unused.extend(
        f"{origin.label}:basis_ecorr_{band}_log10_ecorr"
        for origin in origins
        for band in origin.noise.band_ecorr
        if (origin.label, band) not in bands
    )
    plan.unused.extend(f"noisedict:{name}" for name in given if name not in plan.stored)
    plan.takes_noisedict = bool(replacements or given.keys() & plan.stored.keys())
    return plan


class _Epochs(NamedTuple):
    """An ECORR that is not one backend's."""

    label: str
    name: str
    mask: np.ndarray
    log10_ecorr: float | None


def _plan_backends(
    plan: WhitePlan,
    psr: Any,
    origin: Origin,
    own: Mapping[str, Mapping[str, float]],
    has_bands: bool,
    options: NoiseOptions,
) -> None:
    toas, masks = psr.toas, origin.backends
    with_epochs = {backend for backend, mask in masks.items() if has_epochs(toas[mask])}
    kinds = {kind.removeprefix("log10_").removeprefix("t2") for values in own.values() for kind in values}
    kinds -= {"dmefac", "dmequad"}
    kinds |= {"ecorr"} if has_bands else set()
    if origin.description:
        expected = set(origin.description.white)
    else:
        expected = {"equad", "ecorr"} if with_epochs and kinds == {"efac"} else set()
    absent = expected - kinds - (set() if with_epochs else {"ecorr"}) if "efac" in kinds else set()
    freed = absent if options.white_vary is True and not options.is_basic else set()
    if absent - freed:
        names = " or ".join(sorted(map(str.upper, absent), reverse=True))
        plan.lacking.append(f"no {names} in {origin.label}" if origin.label else f"no {names}")
    ecorr, stated = {}, origin.description.white if origin.description and not options.is_basic else ()
    may_have_ecorr = "ecorr" in stated or not stated
    for backend, values in own.items():
        plan.efac[backend], unknown = masks[backend], "efac" not in values
        if unknown:
            plan.missing.append(backend)
        if unknown or "log10_t2equad" in values or "equad" in freed:
            plan.equad.add(backend)
        # A backend with no values follows the others of its release. If none has any, the release decides.
        follows = any("log10_ecorr" in other for other in own.values()) or (not kinds and may_have_ecorr)
        if "log10_ecorr" in values or (unknown and follows) or "ecorr" in freed:
            ecorr[backend] = masks[backend]
    if origin.description and origin.description.by_substring and not options.is_basic:
        ecorr = _by_substring(ecorr, masks)
    plan.ecorr.update({backend: mask for backend, mask in ecorr.items() if has_epochs(toas[mask])})


def _by_substring(ecorr: Mapping[str, np.ndarray], masks: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give each backend with no ECORR of its own to the longest name that is a part of its name."""
    wider = dict(ecorr)
    for backend in masks.keys() - ecorr.keys():
        if owner := max((name for name in ecorr if name in backend), key=len, default=None):
            wider[owner] = wider[owner] | masks[backend]
    return wider


def _plan_epochs(
    plan: WhitePlan, psr: Any, one: _Epochs, is_shared: bool, given: Mapping[str, float]
) -> None:
    term = f"{one.label}_{one.name}" if is_shared else one.name
    name = f"{psr.name}_basis_ecorr_{term}_log10_ecorr"
    value = given.get(name, (getattr(psr, "noisedict", None) or {}).get(name, one.log10_ecorr))
    if value is not None:
        plan.stored[name] = value
    is_a_backends = any(np.array_equal(one.mask, mask) for mask in plan.ecorr.values())
    if has_epochs(psr.toas[one.mask]) and not (is_a_backends and one.name.startswith("group_")):
        _place(plan.layers, term, one.mask)
        if value is None:
            plan.missing.append(f"ECORR {term}")


def _given(
    psr: Any, options: NoiseOptions, backends: Sequence[str], array: Collection[str]
) -> tuple[White, dict[str, float]]:
    """What `noisedict` gives for the pulsar's backends, and its other white noise by parameter name."""
    if not options.noisedict:
        return {}, {}
    white, keys, *_ = given_noise(psr, options.noise_table, backends, array)
    for backend, values in white.items():
        # TempoNest's EQUAD can be converted only with the EFAC that it was fitted with.
        if kind := BARE if BARE in values else TN if TN in values and "efac" not in values else "":
            raise FrankenError(
                f"noisedict has {white_key(psr.name, backend, kind)}, but this model takes log10_t2equad. "
                "Give the values to Source(..., noise=..., equad='tn'), which converts them."
            )
    others = {}
    for key in (key for key, value in keys.items() if value is not None):
        if key.endswith("_dmjump"):
            others[f"{psr.name}_{key}"] = check_number(f"noisedict's {psr.name}_{key}", keys[key])
        elif key.endswith("_log10_ecorr"):
            others[f"{psr.name}_{key}"] = checked_white(keys[key], "log10_ecorr", key, psr.name)
        elif backend_of(key) is not None or misspelt_white([key], backends):
            others[f"{psr.name}_{key}"] = math.nan
    return to_t2(white, None, psr.name), others


def _place(layers: list[dict[str, np.ndarray]], term: str, mask: np.ndarray) -> None:
    """Put a term in the first layer that it does not overlap.

    Within one signal, stock enterprise would count two terms on the same TOAs only once.
    """
    for layer in layers:
        if not any((mask & other).any() for other in layer.values()):
            layer[term] = mask
            return
    layers.append({term: mask})


def white_signals_of(plan: WhitePlan, vary: bool | str) -> list[Any]:
    """The enterprise signals of a plan. `vary` is the factories' `white_vary`."""
    efac = fixed_or_free({} if vary else plan.stored, parameter.Uniform(*_EFAC_PRIOR))
    seconds = fixed_or_free({} if vary is True else plan.stored, parameter.Uniform(*_LOG10_SECONDS_PRIOR))
    with_equad = {backend: mask for backend, mask in plan.efac.items() if backend in plan.equad}
    without = {backend: mask for backend, mask in plan.efac.items() if backend not in plan.equad}
    signals = []
    if with_equad:
        signals.append(white_signals.MeasurementNoise(efac, seconds, selection_of(with_equad)))
    if without:
        signal = white_signals.MeasurementNoise(efac, None, selection_of(without))
        signals.append(renamed(signal, "measurement_noise_efac_only") if with_equad else signal)
    if plan.ecorr:
        signals.append(kernel_ecorr(seconds, plan.ecorr))
    # Stock enterprise solves overlapping epochs rightly only as a basis.
    for number, terms in enumerate(plan.layers, start=1):
        signal = gp_signals.EcorrBasisModel(seconds, selection=selection_of(terms))
        signals.append(renamed(signal, f"basis_ecorr_{number}"))
    return signals
