"""A pulsar's releases and terms in a few words, for `franken inspect`."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from enterprise_franken.models._choose import choose_terms
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import origins_of
from enterprise_franken.models._term import Term, ends
from enterprise_franken.models.terms import ECORR, WIND


@dataclass(frozen=True)
class NoiseSummary:
    """What the factories make of one pulsar.

    Attributes:
        releases: Each dataset's release, by label; "unknown" if it is of none that is known.
        terms: Such as "dm_gp", "hf_noise (ppta only)" and "n_earth (fixed at 4 in a search)".
    """

    releases: dict[str, str]
    terms: list[str]


def noise_summary(psr: Any, keywords: Mapping[str, Any] | None = None) -> NoiseSummary:
    """Say what `single_pulsar` gives a pulsar beyond white noise and ECORR, and how `curn` differs."""
    options = [NoiseOptions.of(keywords or {}, search=search) for search in (False, True)]
    origins, span = origins_of(psr, options[0].releases), float(np.ptp(psr.toas))
    single, search = (
        {(t.name, t.labels): t for t in choose_terms(psr, origins, one, defaultdict(lambda: span)).terms}
        for one in options
    )
    by_name = [{name: term for (name, _), term in terms.items()} for terms in (single, search)]
    terms = []
    for term in (single | {key: t for key, t in search.items() if t.name not in by_name[0]}).values():
        notes = _notes(*(terms.get(term.name) for terms in by_name))
        if term.kind.is_instrumental and len(term.labels) < len(origins):
            notes.insert(0, f"{', '.join(term.labels)} only")
        if term.kind is not ECORR:
            terms.append(f"{term.name} ({', '.join(notes)})" if notes else term.name)
    releases: dict[str, str] = {}
    for origin in origins:
        label, release = origin.info.label if origin.info else origin.label, origin.release or "unknown"
        releases[label] = f"{releases[label]} and {release}" if label in releases else release
    return NoiseSummary(releases, terms)


def _notes(single: Term | None, search: Term | None) -> list[str]:
    if single is None or search is None:
        return ["in a search only" if single is None else "not in a search"]
    if search.kind is WIND and (density := ends(search.priors["n_earth"]))[0] == density[1]:
        return [f"fixed at {density[0]:g}" + (" in a search" if single.priors != search.priors else "")]
    return ["fixed"] if search.held else []
