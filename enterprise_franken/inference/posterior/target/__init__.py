"""A posterior, arranged so that each step repeats as little work as it can. Start at `find_structure`."""

from enterprise_franken.inference.posterior.target._buckets import Layer
from enterprise_franken.inference.posterior.target._coordinates import Coordinates
from enterprise_franken.inference.posterior.target._density import Density, density_of, draw_from
from enterprise_franken.inference.posterior.target._layers import Cache, LayeredLikelihood
from enterprise_franken.inference.posterior.target._rows import choose
from enterprise_franken.inference.posterior.target._structure import (
    Group,
    Target,
    find_structure,
)
from enterprise_franken.inference.posterior.target._whole import WholeLikelihood

__all__ = [
    "Cache",
    "Coordinates",
    "Density",
    "Group",
    "Layer",
    "LayeredLikelihood",
    "Target",
    "WholeLikelihood",
    "choose",
    "density_of",
    "draw_from",
    "find_structure",
]
