"""StackedArrays that are simple functions of the parameter vector, stored as tables."""

from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels._arrays import namespace


class Scalars(NamedTuple):
    """An array whose entries are constants or multiples of a parameter: offset + slope * x[index]."""

    index_of: Any
    slope: Any
    offset: Any

    def at(self, x: Any) -> Any:
        """Evaluate at a NumPy or JAX vector."""
        return self.offset + self.slope * x[self.index_of] if len(x) else self.offset


class LogLinear(NamedTuple):
    """φ = exp(offset + Σᵢ slope[i] x[index_of[i]]), with two parameters at most for each entry.

    Power laws, free spectra and constants have this form, so those of a whole array are one
    expression. `offset` has the shape of φ; the others have a leading axis of two.
    """

    offset: Any
    slope: Any
    index_of: Any

    def at(self, x: Any) -> Any:
        """Evaluate at a NumPy or JAX vector."""
        xp = namespace(x)
        if not len(x):
            return xp.exp(self.offset)
        return xp.exp(self.offset + self.slope[0] * x[self.index_of[0]] + self.slope[1] * x[self.index_of[1]])

    @property
    def indices(self) -> np.ndarray:
        return np.unique(self.index_of[self.slope != 0])


class Densities(NamedTuple):
    """ln p = constant + slope x - (x - mean)² precision / 2 between the bounds, for each parameter."""

    lower: Any
    upper: Any
    constant: Any
    slope: Any
    mean: Any
    precision: Any

    def terms(self, x: Any) -> Any:
        """Each parameter's ln p, which is -inf outside its bounds."""
        inside = self.constant + self.slope * x - 0.5 * self.precision * (x - self.mean) ** 2
        return namespace(x).where((x >= self.lower) & (x <= self.upper), inside, -np.inf)

    def gradient(self, x: Any) -> Any:
        return self.slope - self.precision * (x - self.mean)
