"""Arrays that are simple functions of the parameter vector, stored as tables."""

from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels._arrays import Array, namespace


def _multiples(slope: Array, index_of: Array, x: Array) -> Array:
    """slope * x[index_of]. A zero slope means no parameter, so it must not meet an infinite one."""
    xp = namespace(x, index_of)
    if not x.shape[-1]:
        return xp.zeros((*x.shape[:-1], *slope.shape))
    return slope * xp.where(slope, xp.asarray(x)[..., index_of], 0.0)


class Scalars(NamedTuple):
    """An array whose entries are constants or multiples of a parameter: offset + slope * x[index]."""

    index_of: Array
    slope: Array
    offset: Array

    def at(self, x: Array) -> Array:
        """Evaluate at a NumPy or JAX vector."""
        return self.offset + _multiples(self.slope, self.index_of, x)


class LogLinear(NamedTuple):
    """φ = exp(offset + Σᵢ slope[i] x[index_of[i]]), with two parameters at most for each entry.

    Power laws, free spectra and constants have this form, so those of a whole array are one
    expression. `offset` has the shape of φ; the others have a leading axis of two.
    """

    offset: Array
    slope: Array
    index_of: Array

    def at(self, x: Array) -> Array:
        """Evaluate at a NumPy or JAX vector, or at each in a stack of them."""
        terms = _multiples(self.slope, self.index_of, x)
        return namespace(terms, x).exp(self.offset + terms.sum(axis=-1 - self.offset.ndim))

    @property
    def indices(self) -> np.ndarray:
        return np.unique(self.index_of[self.slope != 0])


class Densities(NamedTuple):
    """ln p = constant + slope x - (x - mean)² precision / 2 between the bounds, for each parameter."""

    lower: Array
    upper: Array
    constant: Array
    slope: Array
    mean: Array
    precision: Array

    def terms(self, x: Array) -> Array:
        """Each parameter's ln p, which is -inf outside its bounds."""
        inside = self.constant + self.slope * x - 0.5 * self.precision * (x - self.mean) ** 2
        return namespace(x).where((x >= self.lower) & (x <= self.upper), inside, -np.inf)

    def gradient(self, x: Array) -> Array:
        return self.slope - self.precision * (x - self.mean)
