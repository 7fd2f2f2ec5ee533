"""Warnings of what a user's description file asks for in vain. A slip must not pass for a change."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from enterprise_franken.models._choose import Choice
from enterprise_franken.models._description import Description, Rule
from enterprise_franken.models._origin import Origin, is_among
from enterprise_franken.readers import similar_names


def idle_parts(
    file: Description, psrs: Sequence[Any], origins: Sequence[Sequence[Origin]], choices: Mapping[str, Choice]
) -> Iterator[str]:
    """Say which parts of the file change nothing, and why."""
    if file.signatures and not any(origin.description is file for own in origins for origin in own):
        yield "no dataset matches its [[release]]. Every backend of a dataset must match its backends"
        return
    tables: list[Any] = [*file.signatures, *file.rules]
    named = dict.fromkeys(name for table in tables for name in table.pulsars or ())
    absent = [name for name in named if not any(is_among(psr, [name]) for psr in psrs)]
    # A file for a whole array, or for a whole release, may well be used on one of its pulsars.
    if len(psrs) == 1 and (file.signatures or len(absent) < len(named)):
        absent = similar_names(psrs[0].name, absent)
    if absent:
        yield f"the model has no pulsar {', '.join(absent)}"
    for rule in file.rules:
        reasons = {name: _why_idle(rule, one) for name, one in choices.items() if rule in one.applied}
        idle = {name: reason for name, reason in reasons.items() if reason}
        # A term for all pulsars need not reach each of them.
        if idle and (rule.pulsars or len(idle) == len(reasons)):
            where = ", ".join(idle) if rule.pulsars or len(idle) == 1 else "any pulsar"
            why = ", or ".join(dict.fromkeys(idle.values()))
            yield f"its term {rule.name} changes nothing in {where}, because {why}"


def _why_idle(rule: Rule, choice: Choice) -> str:
    if not choice.applied[rule]:
        return "there is no such term to leave out"
    is_kept = any(term.name == rule.name for term in choice.terms) and not rule.name.startswith(
        "basis_ecorr_"
    )
    return choice.dropped.get(rule.name, "") if rule.include and not is_kept else ""
