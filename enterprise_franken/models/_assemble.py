"""Pulsars and options -> an ordinary enterprise PTA with each release's noise model."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from enterprise.signals import gp_signals, signal_base, utils

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.models._checks import check_choice, check_count, check_span
from enterprise_franken.models._processes import Spans, exponential_dips, power_law
from enterprise_franken.models._white import WHITE_KINDS, plan_white_noise, white_signals_of
from enterprise_franken.pulsar import FrankenPulsar, dataset_info

_LISTED_PULSARS = 8


@dataclass(frozen=True)
class NoiseOptions:
    """The keywords that all factories share; `curn` documents them."""

    n_rnfreqs: int | None = None
    Tspan: float | None = None
    noisedict: Mapping[str, float] | None = None
    white_vary: bool | str = False
    red_noise: bool | str = "release"
    dm_noise: bool | str = "release"
    chromatic_noise: bool | str = "release"
    dips: bool | str = "release"
    tm_marg: bool = True

    def __post_init__(self) -> None:
        include = ("release", True, False)
        choices: dict[str, tuple[bool | str, ...]] = {
            "white_vary": (False, True, "efac"),
            "red_noise": include,
            "dm_noise": include,
            "chromatic_noise": include,
            "dips": ("release", "vary", False),
            "tm_marg": (True, False),
        }
        for name, allowed in choices.items():
            check_choice(name, getattr(self, name), allowed)
        if self.n_rnfreqs is not None:
            check_count("n_rnfreqs", self.n_rnfreqs)
        if self.Tspan is not None:
            check_span("Tspan", self.Tspan)
        if not isinstance(self.noisedict, Mapping | None):
            raise FrankenError(f"noisedict must be a dictionary, not {self.noisedict!r}.")

    def span(self, psrs: Sequence[Any]) -> float:
        """The span whose inverse is the lowest common frequency, in s."""
        span = self.Tspan or max(p.toas.max() for p in psrs) - min(p.toas.min() for p in psrs)
        if span <= 0:
            raise FrankenError(f"{psrs[0].name}: all TOAs are at one time, so there is no span to model.")
        return float(span)


def as_pulsars(psrs: Any) -> list[Any]:
    """One pulsar or several, as a list with distinct names."""
    listed = list(psrs) if np.iterable(psrs) and not isinstance(psrs, str) else [psrs]
    if not listed:
        raise FrankenError("The list of pulsars is empty.")
    for psr in listed:
        if not hasattr(psr, "toas"):
            raise FrankenError(f"Expected a pulsar, not {psr!r}. Load files with FrankenPulsar or combine.")
    if twice := [name for name, count in Counter(psr.name for psr in listed).items() if count > 1]:
        raise FrankenError(
            f"{', '.join(twice)} is in the list more than once. Join its datasets with FrankenPulsar."
        )
    return listed


def assemble(
    psrs: Sequence[Any], options: NoiseOptions, common: Sequence[Any] = ()
) -> tuple[Any, dict[str, list[str]]]:
    """Build the stock PTA. Also return pulsar -> the stored noise keys that it does not use."""
    psrs = [_with_release_noise(psr) for psr in psrs]
    plans = [plan_white_noise(psr, options.noisedict or {}) for psr in psrs]
    missing = {psr.name: plan.missing for psr, plan in zip(psrs, plans, strict=True) if plan.missing}
    if missing and options.white_vary is not True:
        warnings.warn(
            f"These backends have no noise values, so their white noise is left free: {_listing(missing)}. "
            "To fix it, and to get the release's DM noise too, give Source(..., noise=PATH) "
            "(franken combine --noise LABEL=PATH).",
            FrankenWarning,
            stacklevel=4,
        )
    spans = Spans(options.span(psrs), _release_spans(psrs))
    models, unused = [], {}
    for psr, plan in zip(psrs, plans, strict=True):
        releases = {label: info.noise for label, info in dataset_info(psr).items()}
        parts = [
            power_law("red", psr, releases, options.red_noise, spans, options.n_rnfreqs),
            power_law("dm", psr, releases, options.dm_noise, spans),
            power_law("chrom", psr, releases, options.chromatic_noise, spans),
            exponential_dips(psr, releases, options.dips),
        ]
        signals = [_timing_model(psr, options.tm_marg), *white_signals_of(plan, options.white_vary)]
        signals += [signal for part in parts for signal in part.signals]
        models.append(signal_base.SignalCollection([*signals, *common])(psr))
        keys = [f"{label}:{key}" for label, noise in releases.items() for key in noise.unused]
        if keys := keys + plan.unused + [key for part in parts for key in part.unused]:
            unused[psr.name] = keys
    if unused:
        shown = dict(list(unused.items())[:_LISTED_PULSARS])
        more = f"; and {len(unused) - len(shown)} more pulsars" if len(unused) > len(shown) else ""
        warnings.warn(
            f"The model does not use these noise keys: {_listing(shown)}{more}. "
            "All are in pta.unused_noise_keys.",
            FrankenWarning,
            stacklevel=4,
        )
    return signal_base.PTA(models), unused


def _with_release_noise(psr: Any) -> Any:
    """A stock pulsar may carry more than white noise, as the EPTA's feathers do: read it all."""
    keys = getattr(psr, "noisedict", None) or {}
    if dataset_info(psr) or all(key.endswith(WHITE_KINDS) and "_basis_ecorr_" not in key for key in keys):
        return psr
    return FrankenPulsar(psr)


def _listing(by_pulsar: Mapping[str, Sequence[str]]) -> str:
    return "; ".join(f"{name} ({', '.join(items)})" for name, items in by_pulsar.items())


def _release_spans(psrs: Sequence[Any]) -> dict[str, float]:
    ends: dict[str, list[float]] = {}
    for psr in psrs:
        if infos := dataset_info(psr):
            toas, labels = psr.toas, psr.flags["dataset"]
            for label in infos:
                own = toas[labels == label]
                ends.setdefault(label, []).extend((own.min(), own.max()))
    red = {
        label for psr in psrs for label, info in dataset_info(psr).items() if "red" in info.noise.processes
    }
    return {label: float(np.ptp(ends[label])) for label in red}


def _timing_model(psr: Any, marginalise: bool) -> Any:
    """The timing model without its all-zero columns, which stock enterprise cannot marginalise."""
    empty = np.flatnonzero(~psr.Mmat.any(axis=0)).tolist()
    if not marginalise:
        return gp_signals.TimingModel(idx_exclude=empty or None)
    stock = gp_signals.MarginalizingTimingModel()
    if not empty:
        return stock

    def initialise(self: Any, psr: Any) -> None:
        stock.__init__(self, psr)
        self.Mmat = utils.normed_tm_basis(idx_exclude=empty)(self.name, psr=psr)

    return type(stock)(stock.__name__, (stock,), {"__init__": initialise})
