"""Which terms a pulsar gets: its files' terms, then its releases' rules, the user's, and the keywords."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import DAY
from enterprise_franken.models._description import Rule
from enterprise_franken.models._listed import basic_terms, further_terms
from enterprise_franken.models._merge import merge_terms, with_distinct_names
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin, is_among
from enterprise_franken.models._term import Term
from enterprise_franken.models.terms import (
    CHROMATIC,
    DIP,
    ECORR,
    SYSTEM,
    WIND,
    has_epochs,
    selected,
    usual_term,
)

# The DM noise of data that come with no model: the InPTA's shortest period in days, and the EPTA's count.
_DM_CADENCE, _MOST_DM_FREQUENCIES = 30, 100
_KEYWORDS = {
    "red_noise": ("red_noise",),
    "dm_noise": ("dm_gp",),
    "chromatic_noise": ("chrom_gp",),
    "solar_wind": ("n_earth", "gp_sw"),
}


@dataclass
class Choice:
    """One pulsar's terms, and an account of its noise keys, each as "dataset:key".

    Attributes:
        unused: The keys that the user may expect to be in the model, and are not.
        skipped: The keys that rightly are not, each with the reason.
        assumed: The terms that stand in for those that a dataset's files should have listed.
        applied: Each rule that was meant for this pulsar, and whether it found a term to act on.
        dropped: By name, why a term that was asked for is not in the model.
    """

    terms: list[Term] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    applied: dict[Rule, bool] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)


def choose_terms(
    psr: Any, origins: Sequence[Origin], options: NoiseOptions, red_spans: Mapping[str, float]
) -> Choice:
    """`red_spans` gives each dataset the span, in s, that `basic_terms` takes."""
    choice = Choice()
    by_dataset = [_of_dataset(psr, origin, options, red_spans[origin.label], choice) for origin in origins]
    if options.dips is False:
        choice.unused += [key for terms in by_dataset for t in terms if t.kind is DIP for key in t.keys]
        by_dataset = [[term for term in terms if term.kind is not DIP] for terms in by_dataset]
    if options.chromatic_noise is False:
        # Releases that disagree on its index are then no obstacle.
        choice.unused += [key for terms in by_dataset for t in terms if t.kind is CHROMATIC for key in t.keys]
        by_dataset = [[term for term in terms if term.kind is not CHROMATIC] for terms in by_dataset]
    terms, twice = merge_terms(psr.name, by_dataset, origins)
    choice.unused += twice
    terms = with_distinct_names(terms)
    labels, span = tuple(origin.label for origin in origins), float(np.ptp(psr.toas))
    for file in options.descriptions:
        for rule in () if file.signatures else file.rules:
            if _applies(rule, psr, options):
                terms = _apply(rule, terms, labels, span, file.origin, choice)
                _check_reach(rule, terms, psr, origins, file.origin)
    choice.terms = _within_data(_by_keywords(terms, options, choice), psr, origins, choice)
    choice.assumed = [text for text in choice.assumed if text.split()[0] not in choice.dropped]
    return choice


def _of_dataset(
    psr: Any, origin: Origin, options: NoiseOptions, red_span: float, choice: Choice
) -> list[Term]:
    terms, unplaced = basic_terms(origin, red_span)
    further, left = ([], list(origin.noise.unused)) if options.is_basic else further_terms(origin)
    terms += further
    choice.unused += unplaced
    description = None if options.is_basic else origin.description
    reasons = {**_absent_backends(origin, left), **description.ignore} if description else {}
    choice.unused += [f"{origin.label}:{key}" for key in left if key not in reasons]
    choice.skipped |= {f"{origin.label}:{key}": reasons[key] for key in left if key in reasons}
    listed = [term for term in terms if term.keys]
    for rule in description.rules if description else ():
        if _applies(rule, psr, options) and _holds(rule, listed, origin):
            before = len(terms)
            terms = _apply(rule, terms, (origin.label,), origin.noise.span, origin.release, choice)
            is_guess = rule.when == "unlisted" or (rule.when == "missing" and rule.dm_models)
            if is_guess and len(terms) > before and terms[-1].kind is not ECORR:
                choice.assumed.append(f"{rule.name} for {origin.release}")
    if not (options.is_basic or origin.description or origin.noise.processes) and _follows_no_dm(psr, origin):
        count = min(_MOST_DM_FREQUENCIES, max(int(origin.noise.span / (_DM_CADENCE * DAY)), 1))
        terms.append(replace(usual_term("dm_gp", (origin.label,)), components=count).over(origin.noise.span))
        choice.assumed.append(f"dm_gp for {origin.label or 'its data'}, which has no DMX")
    if description and description.by_substring:
        return [replace(t, group=f"*{t.group}*") if t.group and t.flag == "group" else t for t in terms]
    return terms


def _follows_no_dm(psr: Any, origin: Origin) -> bool:
    """Whether a dataset fits DM, but has no DMX for its changes, which would then pass for other signals."""
    return origin.dispersion.model == "polynomial" and bool((psr.freqs > 0).all())


def _absent_backends(origin: Origin, keys: Sequence[str]) -> dict[str, str]:
    """White noise of backends that have no TOAs, unless it may be meant for one that has no values."""
    backends = [key.removesuffix("efac") for key in keys if key.endswith("_efac")]
    if not backends or not all("efac" in values for values in origin.white.values()):
        return {}
    kinds = ("efac", "log10_t2equad", "log10_tnequad", "log10_ecorr")
    return {f"{backend}{kind}": "no TOA is of this backend" for backend in backends for kind in kinds}


def _applies(rule: Rule, psr: Any, options: NoiseOptions) -> bool:
    return rule.only in (None, "search" if options.search else "single") and is_among(psr, rule.pulsars)


def _holds(rule: Rule, listed: Sequence[Term], origin: Origin) -> bool:
    """Whether the dataset's files meet the rule's `when`, and its timing model the rule's `dm_model`."""
    return _is_when(rule, listed, origin) and (
        not rule.dm_models or origin.dispersion.model in rule.dm_models
    )


def _is_when(rule: Rule, listed: Sequence[Term], origin: Origin) -> bool:
    usual = usual_term(rule.name)
    if rule.when == "unlisted" and usual.kind is ECORR:
        own = any("log10_ecorr" in values for values in origin.white.values())
        return not (own or origin.noise.band_ecorr)
    if rule.when == "unlisted":
        return not listed
    named = [term for term in listed if term.name == rule.name]
    if rule.when == "index listed":
        return any(term.priors.get("idx") != usual.priors.get("idx") for term in named)
    return rule.when == "always" or bool(named) != (rule.when == "missing")


def _apply(
    rule: Rule, terms: list[Term], labels: tuple[str, ...], span: float, source: str, choice: Choice
) -> list[Term]:
    """Change or remove the terms that a rule names, or add one. Its size refers to `span`, in s."""

    def changed(term: Term) -> Term:
        term = replace(term, priors={**term.priors, **rule.priors}, held=False, **rule.settings)
        return term.over(span) if "components" in rule.settings or not term.highest else term

    new = changed(usual_term(rule.name, labels))
    is_named = [term.name == rule.name for term in terms]
    if not any(is_named) and (not new.kind.date or new.kind.date in rule.priors):
        is_named = [new.is_same(term) for term in terms]
    pairs = list(zip(terms, is_named, strict=True))
    choice.applied[rule] = choice.applied.get(rule, False) or rule.include or any(is_named)
    if not rule.include:
        reason = f"{source} leaves it out" + (" of its search" if rule.only == "search" else "")
        choice.skipped |= {key: reason for term, hit in pairs if hit for key in term.keys}
        return [term for term, hit in pairs if not hit]
    if any(is_named):
        return [replace(changed(term), name=rule.name) if hit else term for term, hit in pairs]
    # An earlier rule may have left it out of all pulsars, for this one to bring it back.
    keys = tuple(key for key in choice.skipped if key.rpartition(":")[2].startswith(f"{rule.name}_"))
    choice.skipped = {key: reason for key, reason in choice.skipped.items() if key not in keys}
    return [*terms, replace(new, keys=keys)]


def _check_reach(rule: Rule, terms: Sequence[Term], psr: Any, origins: Sequence[Origin], source: str) -> None:
    """A term that the user gives a pulsar by name must not vanish for a misspelt group."""
    if getattr(psr, "_is_part", False):  # Its TOAs may be among those that were left out.
        return
    named = [term for term in terms if term.name == rule.name and term.kind.is_instrumental]
    if rule.pulsars and named and not any(selected(term, psr, origins).any() for term in named):
        raise FrankenError(f"{source}: {rule.name} covers no TOA of {psr.name}. Check its group or its band.")


def _by_keywords(terms: list[Term], options: NoiseOptions, choice: Choice) -> list[Term]:
    for keyword, names in _KEYWORDS.items():
        value = getattr(options, keyword)
        if value is False:
            choice.unused += [key for term in terms if term.name in names for key in term.keys]
            terms = [term for term in terms if term.name not in names]
            choice.dropped |= dict.fromkeys(names, f"{keyword}=False leaves it out")
        elif value is True:
            present = {term.name for term in terms}
            terms = terms + [usual_term(name) for name in names if name not in present]
    if options.solar_wind is True:
        choice.skipped = {key: why for key, why in choice.skipped.items() if ":gp_sw_" not in key}
        free = usual_term("n_earth").priors
        terms = [
            replace(t, priors=free) if t.kind is WIND and not isinstance(t.priors["n_earth"], tuple) else t
            for t in terms
        ]
    if options.system_noise == "fixed":
        terms = [_held(term) if term.kind is SYSTEM else term for term in terms]
    if options.dips is False:
        choice.dropped |= {term.name: "dips=False leaves it out" for term in terms if term.kind is DIP}
        return [term for term in terms if term.kind is not DIP]
    if options.dips != "release":
        fixed = options.dips == "fixed"
        return [replace(t, held=fixed and bool(t.values)) if t.kind is DIP else t for t in terms]
    return terms


def _held(term: Term) -> Term:
    """At the values of its noise file, if that has them all."""
    if not term.priors.keys() <= term.values.keys():
        return term
    return replace(term, priors={key: term.values[key] for key in term.priors})


def _within_data(terms: Sequence[Term], psr: Any, origins: Sequence[Origin], choice: Choice) -> list[Term]:
    """Leave out what covers no TOA, and give an event with no dates those of its datasets."""
    days, kept = psr.toas / DAY, []
    for term in terms:
        if term.kind.date and math.isinf(term.dates[0]):
            own = days[np.any([origin.mask for origin in origins if origin.label in term.labels], axis=0)]
            term = replace(term, priors={**term.priors, term.kind.date: (float(own.min()), float(own.max()))})
        if term.kind.date and not term.held and (term.dates[1] < days.min() or days.max() < term.dates[0]):
            reason = "the event is outside the span of the TOAs"
        elif term.kind.is_instrumental and not _has_span(days[selected(term, psr, origins)], term):
            reason = "it covers no TOAs, or those of one day"
        else:
            kept.append(term)
            if term.kind is ECORR and not has_epochs(psr.toas[selected(term, psr, origins)]):
                choice.dropped[term.name] = "no two of its TOAs are simultaneous"
            continue
        choice.skipped |= dict.fromkeys(term.keys, reason)
        choice.dropped[term.name] = reason
    return kept


def _has_span(days: np.ndarray, term: Term) -> bool:
    return len(days) > 0 and (term.kind is ECORR or np.ptp(days) > 1)
