"""Pulsars and options -> an ordinary enterprise PTA with each release's noise model."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from enterprise.signals import signal_base

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.models._choose import Choice, choose_terms
from enterprise_franken.models._doubts import Account, doubts
from enterprise_franken.models._merge import with_dataset_names
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin, origins_of
from enterprise_franken.models._timing import timing_model
from enterprise_franken.models._white import WHITE_KINDS, plan_white_noise, white_signals_of
from enterprise_franken.models.terms import CHROMATIC, KINDS, Setting
from enterprise_franken.pulsar import FrankenPulsar, dataset_info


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


def assemble(psrs: Sequence[Any], options: NoiseOptions, added: Mapping[str, Sequence[Any]]) -> Assembly:
    """Give each pulsar its own terms, and the signals that `added` has under its name."""
    psrs, span = [_with_release_noise(psr) for psr in psrs], options.span(psrs)
    origins = [origins_of(psr, options.releases) for psr in psrs]
    red_spans = _red_spans(psrs, origins, span)
    models, accounts = [], []
    for psr, own in zip(psrs, origins, strict=True):
        choice = choose_terms(psr, own, options, red_spans)
        plan = plan_white_noise(psr, own, choice.terms, options, [other.name for other in psrs])
        timing = timing_model(psr, plan, options)
        signals = [timing.signal, *white_signals_of(plan, options.white_vary)]
        setting = Setting(psr, own, span, options.n_rnfreqs, not options.is_basic, options.red_psd)
        signals += _signals(choice, setting, added.get(psr.name, ()))
        models.append(model := signal_base.SignalCollection(signals)(psr))
        if twice := [name for name, count in Counter(s.name for s in model.signals).items() if count > 1]:
            raise FrankenError(f'Two signals are called {twice[0]}. Give yours another, with name="...".')
        accounts.append(Account(psr, own, choice, plan, timing))
    for message in doubts(accounts, options):
        warnings.warn(message, FrankenWarning, stacklevel=4)
    unused = {one.psr.name: one.unused for one in accounts if one.unused}
    skipped = {one.psr.name: one.choice.skipped for one in accounts if one.choice.skipped}
    return Assembly(signal_base.PTA(models), unused, skipped)


def _signals(choice: Choice, setting: Setting, added: Sequence[Any]) -> list[Any]:
    terms = [term for kind in KINDS for term in with_dataset_names(choice.terms) if term.kind is kind]
    # Stock enterprise mixes up the columns that two signals share if a basis with parameters precedes them.
    last = [term for term in terms if term.kind is CHROMATIC and isinstance(term.priors["idx"], tuple)]
    before, after = (
        [build(term, setting) for term in terms if (build := term.kind.build) and (term in last) == is_last]
        for is_last in (False, True)
    )
    return [*before, *added, *after]


def _with_release_noise(psr: Any) -> Any:
    """A stock pulsar may carry more than white noise, as the EPTA's feathers do: read it all."""
    keys = getattr(psr, "noisedict", None) or {}
    if dataset_info(psr) or all(key.endswith(WHITE_KINDS) and "_basis_ecorr_" not in key for key in keys):
        return psr
    return FrankenPulsar(psr)


def _red_spans(psrs: Sequence[Any], origins: Sequence[Sequence[Origin]], span: float) -> dict[str, float]:
    """By label, in s: the whole span of a release that lists red noise, and the array's for any other."""
    ends: dict[str, list[float]] = defaultdict(list)
    for psr, own in zip(psrs, origins, strict=True):
        for origin in own:
            toas = psr.toas[origin.mask]
            ends[origin.label] += [toas.min(), toas.max()]
    red = {origin.label for own in origins for origin in own if "red" in origin.noise.processes}
    return {label: float(np.ptp(ends[label])) if label in red else span for label in ends}
