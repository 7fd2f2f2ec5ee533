"""What the sections of a search share: its settings, the combination, and the entries found so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from enterprise_franken.search._subject import Subject


@dataclass
class Search:
    """A search in progress.

    Attributes:
        whole: The FrankenStat combination.
        result: The entries of result.json. One that is None has not been computed, or not yet.
    """

    whole: Subject
    result: dict[str, Any]


class SearchStep(NamedTuple):
    """A piece of work that fills in entries of the result.

    Attributes:
        name: What the page calls it while it is pending.
        run: Does it.
        own_models: Whether it builds models of its own, so that the combination's can be freed first.
    """

    name: str
    run: Callable[[], None]
    own_models: bool = False
