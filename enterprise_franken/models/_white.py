"""White noise and ECORR, dataset by dataset, as each release has them."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from enterprise.signals import gp_signals, parameter, white_signals

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._parameters import fixed_or_free, renamed, selection_of
from enterprise_franken.pulsar import band_ecorr_masks, dataset_info, white_noise

WHITE_KINDS = ("efac", "log10_t2equad", "log10_ecorr")
_EFAC_PRIOR = (0.1, 10.0)
# Some EPTA EQUADs exceed 10 µs in the tempo2 convention, so the usual limit of -5 would cut them off.
_LOG10_SECONDS_PRIOR = (-10.0, -4.0)
_EPOCH = 1.0  # s: enterprise puts TOAs closer than this in one ECORR epoch


@dataclass(frozen=True)
class WhitePlan:
    """Which TOAs each white-noise term covers.

    Attributes:
        efac: Backend -> (n_toa,) mask, for every backend.
        equad: The backends that have an EQUAD.
        ecorr: The backends that have an ECORR of their own.
        layers: Band ECORR, as term -> (n_toa,) mask. Layers overlap, but the terms of one layer do not.
        stored: Parameter name -> value, for every term that has one.
        missing: The backends that have no EFAC.
        unused: The white-noise keys that match no TOA.
    """

    efac: dict[str, np.ndarray] = field(default_factory=dict)
    equad: set[str] = field(default_factory=set)
    ecorr: set[str] = field(default_factory=set)
    layers: list[dict[str, np.ndarray]] = field(default_factory=list)
    stored: dict[str, float] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)


def plan_white_noise(psr: Any, noisedict: Mapping[str, float]) -> WhitePlan:
    """Lay out one pulsar's white noise, with `noisedict` taking the place of its stored values."""
    plan, toas, given = WhitePlan(), psr.toas, _given(psr, noisedict)
    backends = np.asarray(psr.backend_flags).astype(str)
    known = {backend: dict(values) for backend, values in white_noise(psr).items()}
    for backend, values in known.items():
        for kind in WHITE_KINDS:
            name = "_".join(filter(None, (psr.name, backend, kind)))
            if name in given:
                values[kind] = given[name]
            if kind in values:
                plan.stored[name] = values[kind]
    infos, bands = dataset_info(psr), band_ecorr_masks(psr)
    datasets = psr.flags["dataset"] if infos else np.full(len(toas), "")
    for label in infos or [""]:
        own = {str(backend): known[backend] for backend in np.unique(backends[datasets == label])}
        # A backend with no values follows the others of its release. If none has any, it may have ECORR.
        likely_ecorr = any("log10_ecorr" in values for values in own.values()) or not (
            any(own.values()) or any(dataset == label for dataset, _ in bands)
        )
        for backend, values in own.items():
            plan.efac[backend], unknown = backends == backend, "efac" not in values
            if unknown:
                plan.missing.append(backend)
            if unknown or "log10_t2equad" in values:
                plan.equad.add(backend)
            if ("log10_ecorr" in values or (unknown and likely_ecorr)) and _has_epochs(
                toas[backends == backend]
            ):
                plan.ecorr.add(backend)
    for (label, band), (mask, value) in bands.items():
        term = band if sum(band == other for _, other in bands) == 1 else f"{label}_{band}"
        name = f"{psr.name}_basis_ecorr_{term}_log10_ecorr"
        plan.stored[name] = given.get(name, getattr(psr, "noisedict", {}).get(name, value))
        if _has_epochs(toas[mask]):
            _place(plan.layers, term, mask)
    plan.unused.extend(
        f"{label}:basis_ecorr_{band}_log10_ecorr"
        for label, info in infos.items()
        for band in info.noise.band_ecorr
        if (label, band) not in bands or not bands[label, band][0].any()
    )
    plan.unused.extend(f"noisedict:{name}" for name in given if name not in plan.stored)
    return plan


def _given(psr: Any, noisedict: Mapping[str, float]) -> dict[str, float]:
    """The white-noise values that the caller gives for this pulsar."""
    given: dict[str, float] = {}
    for name, value in noisedict.items():
        if not str(name).startswith(f"{psr.name}_"):
            continue
        if name.endswith(("_log10_tnequad", "_log10_equad")):
            raise FrankenError(
                f"noisedict has {name}, but this model takes log10_t2equad. "
                "Give the values to Source(..., noise=..., equad='tn'), which converts them."
            )
        if name.endswith(WHITE_KINDS):
            lowest = 0 if name.endswith("efac") else -math.inf
            if not (isinstance(value, numbers.Real) and lowest < float(value) < math.inf):
                raise FrankenError(f"noisedict has {name} = {value!r}, which is not a possible value.")
            given[name] = float(value)
    return given


def _has_epochs(toas: np.ndarray) -> bool:
    return bool(np.any(np.diff(np.sort(toas)) < _EPOCH))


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
        epochs = selection_of({backend: plan.efac[backend] for backend in sorted(plan.ecorr)})
        signals.append(white_signals.EcorrKernelNoise(seconds, epochs, method="sherman-morrison"))
    # Stock enterprise solves overlapping epochs rightly only as a basis.
    for number, terms in enumerate(plan.layers, start=1):
        signal = gp_signals.EcorrBasisModel(seconds, selection=selection_of(terms))
        signals.append(renamed(signal, f"basis_ecorr_{number}"))
    return signals
