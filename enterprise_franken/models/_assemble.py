"""Pulsars and options -> an ordinary enterprise PTA with each release's noise model."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from enterprise.signals import gp_signals, signal_base, utils

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.models._choose import Choice, choose_terms
from enterprise_franken.models._merge import with_dataset_names
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin, is_among, origins_of
from enterprise_franken.models._white import WHITE_KINDS, plan_white_noise, white_signals_of
from enterprise_franken.models.terms import CHROMATIC, KINDS, Setting
from enterprise_franken.pulsar import FrankenPulsar, dataset_info

_LISTED_PULSARS = 8


@dataclass(frozen=True)
class Assembly:
    """A stock PTA, and each pulsar's `unused` and `skipped` noise keys, as in `Choice`."""

    pta: Any
    unused: dict[str, list[str]]
    skipped: dict[str, dict[str, str]]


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


def assemble(psrs: Sequence[Any], options: NoiseOptions, common: Sequence[Any] = ()) -> Assembly:
    """Give each pulsar its own terms and the `common` signals."""
    psrs, span = [_with_release_noise(psr) for psr in psrs], options.span(psrs)
    origins = [origins_of(psr, options.releases) for psr in psrs]
    red_spans = _red_spans(psrs, origins, span)
    _warn_of_idle_descriptions(psrs, origins, options)
    models, choices, plans = [], {}, {}
    for psr, own in zip(psrs, origins, strict=True):
        choice = choices[psr.name] = choose_terms(psr, own, options, red_spans)
        plan = plans[psr.name] = plan_white_noise(psr, own, choice.terms, options)
        # Version 0.1 took no account of fixed DM windows.
        seen = [replace(origin, dmx="") for origin in own] if options.is_basic else own
        signals = [_timing_model(psr, options.tm_marg), *white_signals_of(plan, options.white_vary)]
        signals += _signals(choice, Setting(psr, seen, span, options.n_rnfreqs), common)
        models.append(signal_base.SignalCollection(signals)(psr))
    unused = {name: keys for name in choices if (keys := choices[name].unused + plans[name].unused)}
    _warn(
        "These backends have no noise values, so their white noise is left free: {}. To fix it, and to get "
        "the release's DM noise too, give Source(..., noise=PATH) (franken combine --noise LABEL=PATH).",
        {name: plan.missing for name, plan in plans.items() if options.white_vary is not True},
        limit=len(psrs),
    )
    _warn(
        "These datasets have EFACs, but no value of another kind that they are likely to need, so the model "
        "lacks it: {}. Give the release's whole noise file, or fit the white noise with white_vary=True.",
        {name: plan.lacking for name, plan in plans.items()},
    )
    _warn(
        "No noise file says which processes these pulsars have, so the model assumes: {}. Give the release's "
        "noise files (franken combine --noise LABEL=PATH), or a description file (noise_model=PATH).",
        {name: choice.assumed for name, choice in choices.items()},
    )
    _warn("The model does not use these noise keys: {}. All are in pta.unused_noise_keys.", unused)
    skipped = {name: choice.skipped for name, choice in choices.items() if choice.skipped}
    return Assembly(signal_base.PTA(models), unused, skipped)


def _signals(choice: Choice, setting: Setting, common: Sequence[Any]) -> list[Any]:
    terms = [term for kind in KINDS for term in with_dataset_names(choice.terms) if term.kind is kind]
    # Stock enterprise mixes up the columns that two signals share if a basis with parameters precedes them.
    last = [term for term in terms if term.kind is CHROMATIC and isinstance(term.priors["idx"], tuple)]
    before, after = (
        [build(term, setting) for term in terms if (build := term.kind.build) and (term in last) == is_last]
        for is_last in (False, True)
    )
    return [*before, *common, *after]


def _with_release_noise(psr: Any) -> Any:
    """A stock pulsar may carry more than white noise, as the EPTA's feathers do: read it all."""
    keys = getattr(psr, "noisedict", None) or {}
    if dataset_info(psr) or all(key.endswith(WHITE_KINDS) and "_basis_ecorr_" not in key for key in keys):
        return psr
    return FrankenPulsar(psr)


def _warn(message: str, by_pulsar: Mapping[str, Sequence[str]], limit: int = _LISTED_PULSARS) -> None:
    entries = [f"{name} ({', '.join(items)})" for name, items in by_pulsar.items() if items]
    if len(entries) > limit:
        entries[limit:] = [f"and {len(entries) - limit} more pulsars"]
    if entries:
        warnings.warn(message.format("; ".join(entries)), FrankenWarning, stacklevel=5)


def _warn_of_idle_descriptions(
    psrs: Sequence[Any], origins: Sequence[Sequence[Origin]], options: NoiseOptions
) -> None:
    """A misspelt pulsar or backend must not pass for a change that was made."""
    for file in options.descriptions:
        named = dict.fromkeys(name for rule in file.rules for name in rule.pulsars or ())
        absent = [name for name in named if not any(is_among(psr, [name]) for psr in psrs)]
        if file.signatures and not any(origin.description is file for own in origins for origin in own):
            problem = "no dataset matches its [[release]]. Every backend of a dataset must match its backends"
        elif absent and not file.signatures and (len(psrs) > 1 or len(absent) == len(named)):
            problem = f"the model has no pulsar {', '.join(absent)}"
        else:
            continue
        warnings.warn(f"The noise description {file.origin}: {problem}.", FrankenWarning, stacklevel=5)


def _red_spans(psrs: Sequence[Any], origins: Sequence[Sequence[Origin]], span: float) -> dict[str, float]:
    """By label, in s: the whole span of a release that lists red noise, and the array's for any other."""
    ends: dict[str, list[float]] = defaultdict(list)
    for psr, own in zip(psrs, origins, strict=True):
        for origin in own:
            toas = psr.toas[origin.mask]
            ends[origin.label] += [toas.min(), toas.max()]
    red = {origin.label for own in origins for origin in own if "red" in origin.noise.processes}
    return {label: float(np.ptp(ends[label])) if label in red else span for label in ends}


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
