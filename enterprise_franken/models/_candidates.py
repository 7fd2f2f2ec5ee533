"""The terms that `franken noise --choose` tries in a pulsar, and the models that it tries them in."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enterprise_franken.models._assemble import assemble
from enterprise_franken.models._checks import DAY
from enterprise_franken.models._choose import choose_terms
from enterprise_franken.models._description import FORMAT_VERSION, parse_description
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin, origins_of
from enterprise_franken.models._term import Term
from enterprise_franken.models.terms import SYSTEM, Setting, groups_of, selected, usual_term

MODEL_HEADER = f"format = {FORMAT_VERSION}\n"
_FREQUENCIES, _SYSTEM_FREQUENCIES, _DM_FREQUENCIES = 30, 20, 100
# A band or a system needs so many observing days in itself, and outside itself, to be told from the rest.
_FEWEST_DAYS, _MOST_SYSTEMS = 20, 24
_CHROMATIC_SPREAD = 1.1  # the least ratio of radio frequencies that can tell a chromatic delay
_NO_AMPLITUDE = -80.0


@dataclass(frozen=True)
class Candidate:
    """A term that a pulsar may need.

    Attributes:
        parameters: Their names after the pulsar's, with the amplitude first.
        absent: The value of that first one at which the term does nothing.
        settings: Lines for its table in a noise-model file.
        is_default: Whether the pulsar has it if no file says otherwise.
        is_first: Whether the search starts with it.
    """

    name: str
    parameters: tuple[str, ...]
    absent: float
    settings: tuple[str, ...]
    is_default: bool
    is_first: bool

    def rule(self, pulsar: str, include: bool) -> str:
        """The `[[term]]` table that gives it to a pulsar, or takes it away."""
        named = [
            f"{key} = {json.dumps(text, ensure_ascii=False)}"
            for key, text in (("name", self.name), ("pulsars", pulsar))
        ]
        return "\n".join(["[[term]]", *named, *(self.settings if include else ["include = false"]), ""])


def _days(psr: Any, mask: np.ndarray) -> int:
    return len(np.unique(psr.toas[mask] // DAY))


def _instruments(psr: Any, origins: Sequence[Origin], known: Sequence[Term]) -> Iterator[str]:
    """The bands and systems that have enough TOAs, and are not the same TOAs as another."""
    labels, seen = tuple(origin.label for origin in origins), [selected(term, psr, origins) for term in known]
    groups, counts = np.unique(groups_of(psr), return_counts=True)
    plain = [
        str(name) for name in groups[np.argsort(-counts, kind="stable")] if re.fullmatch(r"[\w.+-]+", name)
    ]
    names = [f"band_noise_{band}" for band in ("low", "mid", "high")]
    for name in (*names, *(f"group_noise_{group}" for group in plain[:_MOST_SYSTEMS])):
        mask = selected(usual_term(name, labels), psr, origins)
        is_new = name not in {term.name for term in known} and not any(np.array_equal(mask, m) for m in seen)
        if is_new and min(_days(psr, mask), _days(psr, ~mask)) >= _FEWEST_DAYS:
            seen.append(mask)
            yield name


def candidates_of(psr: Any, keywords: Mapping[str, Any]) -> list[Candidate]:
    """Red, DM and scattering noise, the solar wind, and band and system noise, as far as the data allow.

    A term that the pulsar has already keeps its frequencies. One that the keywords decide is no candidate.
    """
    options, span = NoiseOptions.of(keywords, search=True), float(np.ptp(psr.toas))
    origins = origins_of(psr, options.releases)
    terms = choose_terms(psr, origins, options, defaultdict(lambda: span)).terms
    known = {term.name: term for term in terms}
    sizes = {"red_noise": _FREQUENCIES} if options.red_noise == "release" else {}
    dispersed = Setting(psr, origins, span, None, True).dispersed
    if (psr.freqs > 0).all() and psr.freqs.max() > _CHROMATIC_SPREAD * psr.freqs.min():
        sizes |= {"chrom_gp": _FREQUENCIES} if options.chromatic_noise == "release" else {}
        if dispersed.any() and not all(origin.dmx for origin in origins):
            dm = min(_DM_FREQUENCIES, max(int(span / (30 * DAY)), 1))
            sizes |= {"dm_gp": dm} if options.dm_noise == "release" else {}
            sizes |= {"gp_sw": _FREQUENCIES} if options.solar_wind == "release" else {}
    systems = [term for term in terms if term.kind is SYSTEM]
    single = [term.name for term in systems if sum(other.name == term.name for other in systems) == 1]
    if options.system_noise == "release":
        sizes |= dict.fromkeys([*single, *_instruments(psr, origins, systems)], _SYSTEM_FREQUENCIES)
    found = [
        Candidate(
            name,
            (f"{name}_log10_A", f"{name}_gamma"),
            _NO_AMPLITUDE,
            () if name in known else (f"components = {size}",),
            name in known,
            name in ("red_noise", "dm_gp", "chrom_gp"),
        )
        for name, size in sizes.items()
        if name not in known
        or all(isinstance(known[name].priors[key], tuple) for key in ("log10_A", "gamma"))
    ]
    # No free wind is the wind that the timing model has taken out, so the datasets must agree on that.
    if "gp_sw" in sizes and len(winds := {origin.ne_sw or 0.0 for origin in origins}) == 1:
        found.append(
            Candidate("n_earth", ("n_earth",), winds.pop(), ("n_earth = [0, 20]",), "n_earth" in known, False)
        )
    return found


def trial_model(
    psr: Any,
    keywords: Mapping[str, Any],
    candidates: Sequence[Candidate],
    chosen: Collection[str],
    white: Mapping[str, float],
) -> Any:
    """The pulsar alone with the `chosen` candidates, and with the `white` noise held if there is any."""
    options = NoiseOptions.of(keywords, search=True)
    rules = "".join(each.rule(psr.name, each.name in chosen) for each in candidates)
    files = (*options.descriptions, *([parse_description(MODEL_HEADER + rules, "--choose")] if rules else []))
    if white:
        options = replace(options, white_vary=False, noisedict={**(options.noisedict or {}), **white})
    vars(options)["descriptions"] = files
    return assemble([psr], options, [()]).pta
