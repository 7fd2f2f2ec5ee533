"""What ties a dataset to a timing model that it shares with others."""

from dataclasses import dataclass, field

import numpy as np

from enterprise_franken.readers._dataset import Dataset

PARTS = ("astrometry", "spin", "orbit")


@dataclass(frozen=True, eq=False)
class Link:
    """One part of the shared timing model, at one dataset's n TOAs.

    Attributes:
        replaces: The dataset's own parameters of this part.
        names: The k shared parameters.
        columns: Their design matrix, of shape (n, k), in PINT's units and signs.
        shift: What the residuals gain when the shared values replace the dataset's own, in s.
    """

    replaces: tuple[str, ...]
    names: tuple[str, ...]
    columns: np.ndarray
    shift: np.ndarray


@dataclass(frozen=True, eq=False)
class Linked:
    """A dataset in the common ephemeris and clock, with a link for each part or the reason for none."""

    dataset: Dataset
    links: dict[str, Link]
    apart: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """One timing model for several datasets.

    Attributes:
        period: The pulse period in s.
        reference: The label of the dataset that gave the astrometry and the spin.
        orbit_from: That of the one that gave the orbit, if any did.
    """

    members: list[Linked]
    period: float
    reference: str
    orbit_from: str | None = None
