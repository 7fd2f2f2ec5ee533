"""Who may own a fault: a backend, a telescope, a dataset, or all the data."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.pulsar import flag_of, telescopes_of


class Owner(NamedTuple):
    """The TOAs that have these three labels. A label that is "" stands for any."""

    dataset: str = ""
    telescope: str = ""
    backend: str = ""

    def __str__(self) -> str:
        named = (f"{what} {name}" for what, name in zip(self._fields, self, strict=True) if name)
        return ", ".join(named) or "all datasets"

    def has(self, system: "Owner") -> bool:
        return all(mine in ("", theirs) for mine, theirs in zip(self, system, strict=True))

    def and_wider(self) -> list["Owner"]:
        """Return this backend, its telescope, its dataset, and all the data."""
        return [self, Owner(*self[:2]), Owner(self.dataset), Owner()]


def narrowest(systems: Iterable[Owner]) -> Owner:
    """Return the labels that all these have in common."""
    return Owner(*(labels[0] if len(set(labels)) == 1 else "" for labels in zip(*systems, strict=True)))


def systems_of(psr: Any) -> tuple[list[Owner], Any]:
    """Return a pulsar's observing systems in sorted order, and each TOA's place among them, (n,)."""
    labels = [flag_of(psr, "dataset"), telescopes_of(psr), psr.backend_flags]
    names, places = zip(*(np.unique(np.asarray(x, str), return_inverse=True) for x in labels), strict=True)
    shape = [len(each) for each in names]
    used, system = np.unique(np.ravel_multi_index(places, shape), return_inverse=True)
    columns = (each[at].tolist() for each, at in zip(names, np.unravel_index(used, shape), strict=True))
    return [Owner(*row) for row in zip(*columns, strict=True)], system
