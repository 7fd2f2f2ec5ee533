"""The terms of several datasets -> those of one pulsar, in which what they share appears once."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._origin import Origin
from enterprise_franken.models._term import Prior, Term, ends
from enterprise_franken.models.terms import CHROMATIC, SYSTEM, WIND


def merge_terms(
    pulsar: str, by_dataset: Sequence[Sequence[Term]], origins: Sequence[Origin]
) -> tuple[list[Term], list[str]]:
    """Also return the keys of each held dip that gives way to an earlier dataset's."""
    merged: list[Term] = []
    twice: list[str] = []
    for terms in by_dataset:
        earlier = len(merged)
        for term in terms:
            index = next((i for i in range(earlier) if merged[i].is_same(term)), None)
            if index is None:
                merged.append(term)
            elif merged[index].held and term.held:
                twice += term.keys
            else:
                merged[index] = _as_one(pulsar, merged[index], term)
    return [_one_wind(term, origins) if term.kind is WIND else term for term in merged], twice


def with_distinct_names(terms: Sequence[Term]) -> list[Term]:
    """Number the dips that have no name, and events that share one. Instrumental terms keep theirs."""
    seen: Counter[str] = Counter()
    named = []
    for term in terms:
        seen[term.name] += 1
        if term.name == "dip" or (seen[term.name] > 1 and not term.kind.is_instrumental):
            term = replace(term, name=f"{term.name}_{seen[term.name]}")
        named.append(term)
    return named


def with_dataset_names(terms: Sequence[Term]) -> list[Term]:
    """Start a name with its dataset's label, where two datasets have an instrumental term of that name."""
    counts = Counter(term.name for term in terms)
    return [
        replace(term, name=re.sub(r"[^\w.+-]", "-", f"{term.labels[0]}_{term.name}"))
        if counts[term.name] > 1 and term.kind is SYSTEM
        else term
        for term in terms
    ]


def _as_one(pulsar: str, first: Term, second: Term) -> Term:
    """A term that can be whatever either release's can. The freer of the two names it."""
    indices = [term.priors.get("idx") for term in (first, second)]
    if (
        first.kind is CHROMATIC
        and indices[0] != indices[1]
        and not any(isinstance(i, tuple) for i in indices)
    ):
        listed = ", ".join(f"{t.priors['idx']:g} in {t.labels[0]!r}" for t in (first, second))
        raise FrankenError(
            f"{pulsar}: the releases disagree on the chromatic index ({listed}). "
            "Remove one from its noise file, or pass chromatic_noise=False."
        )
    leader = max(first, second, key=_freedom)
    sized = first if first.has_size else second
    return replace(
        leader,
        priors={key: _union(first.priors[key], second.priors[key]) for key in first.priors},
        values=leader.values or first.values or second.values,
        held=False,
        components=sized.components,
        cadence=sized.cadence,
        highest=max(first.highest, second.highest),
        labels=first.labels + second.labels,
        keys=first.keys + second.keys,
    )


def _freedom(term: Term) -> int:
    return 0 if term.held else sum(isinstance(prior, tuple) for prior in term.priors.values())


def _union(first: Prior, second: Prior) -> Prior:
    low, high = min(*ends(first), *ends(second)), max(*ends(first), *ends(second))
    return first if low == high else (low, high)


def _one_wind(term: Term, origins: Sequence[Origin]) -> Term:
    """Free a fixed wind if another dataset's timing model has fixed it at another value."""
    density = term.priors["n_earth"]
    others = {origin.ne_sw for origin in origins if origin.label not in term.labels and not origin.dmx}
    if isinstance(density, tuple) or not others - {None, 0.0, density}:
        return term
    return replace(term, priors=WIND.priors)
