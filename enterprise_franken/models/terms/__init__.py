"""One kind of noise term to a file, with its names, its priors and the builder of its enterprise signal.

To add a kind, declare its `Kind` in a new file and list it in `KINDS`.
"""

import re
from typing import Any

from enterprise_franken.models._term import Term
from enterprise_franken.models.terms._annual import ANNUAL
from enterprise_franken.models.terms._chromatic import CHROMATIC, DM
from enterprise_franken.models.terms._dip import DIP
from enterprise_franken.models.terms._ecorr import ECORR, has_epochs, kernel_ecorr
from enterprise_franken.models.terms._gaussian import GAUSSIAN
from enterprise_franken.models.terms._red import RED
from enterprise_franken.models.terms._setting import Setting, groups_of, selected
from enterprise_franken.models.terms._solar_wind import WIND, WIND_VARIATIONS
from enterprise_franken.models.terms._system import SYSTEM

__all__ = [
    "CHROMATIC",
    "DIP",
    "DM",
    "ECORR",
    "KINDS",
    "RED",
    "SYSTEM",
    "WIND",
    "Setting",
    "groups_of",
    "has_epochs",
    "kernel_ecorr",
    "selected",
    "term_named",
    "usual_term",
]

#: In the order of a pulsar's signals.
KINDS = (RED, DM, CHROMATIC, SYSTEM, WIND_VARIATIONS, WIND, DIP, ANNUAL, GAUSSIAN, ECORR)


def term_named(name: str, labels: tuple[str, ...] = ()) -> Term | None:
    """The term of that name with its usual settings, or None if the name is of no kind."""
    for kind in KINDS:
        for pattern, settings in kind.names.items():
            if match := re.fullmatch(pattern, name):
                parts: dict[str, Any] = match.groupdict()
                if "low" in parts:
                    parts = {"band": (float(parts["low"]), float(parts["high"]))}
                return Term(name, kind, kind.priors, labels=labels, **settings, **parts)
    return None


def usual_term(name: str, labels: tuple[str, ...] = ()) -> Term:
    """As `term_named`, for a name that is known to be of a kind."""
    term = term_named(name, labels)
    assert term is not None
    return term
