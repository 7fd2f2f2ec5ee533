"""What the Metropolis-Hastings moves take and return."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from enterprise_franken.backend.kernels import Array
from enterprise_franken.inference.mcmc._mixture import Mixture

#: From positions (chains, trials, parameters) to terms (chains, trials, terms) that sum to the log-density.
LogDensity = Callable[[Array], Array]


class Random(Protocol):
    """The part of NumPy's `Generator` that the moves use."""

    def random(self, size: tuple[int, ...], /) -> Any: ...
    def standard_normal(self, size: tuple[int, ...], /) -> Any: ...


class Point(NamedTuple):
    position: Array  # (chains, parameters)
    terms: Any = None  # (chains, terms) of the log-density there, if they are known


class ParameterBlock(NamedTuple):
    """Parameters that are proposed together, and how many proposals of each kind they get in a sweep."""

    indices: np.ndarray
    mixture: Mixture
    jumps: int
    walks: int
