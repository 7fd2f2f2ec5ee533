"""The coordinates z that the chains move in, and the prior as a density over them.

A parameter with two bounds is x = lower + (upper - lower) Φ(z), so a uniform prior is a unit Gaussian,
as is a posterior's plateau, and no step leaves the bounds. Any other is shifted and scaled.

Where a backend's errors are nearly equal, the data fix only the product of its EFAC and its tempo2 EQUAD.
So the log of that product takes the EQUAD's place. This shear keeps volumes, and straightens the valley.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import ndtri

from enterprise_franken._random import seeded_globally
from enterprise_franken.backend.kernels import Array, Densities, namespace, special, with_entries
from enterprise_franken.inference._density import Density

_PRIOR_DRAWS = 40


class Coordinates:
    """The map from z to a density's parameters `indices`, and to `extra` ones with unit Gaussian priors.

    `groups` are the Gibbs blocks, as positions in `indices`. Every method takes stacks of points.
    """

    def __init__(
        self, density: Density, indices: np.ndarray, groups: Iterable[Sequence[int]], extra: int = 0
    ) -> None:
        self.indices, self.size, self._rest = indices, len(indices) + extra, density.context.probes[0]
        self.names = [density.names[index] for index in indices]
        self._formulas = [each for each in density.other_priors if np.isin(each.indices, indices).any()]
        gaussians = np.repeat([[-np.inf], [np.inf], [0], [0], [0], [1]], extra, axis=1)
        self._stock = stock = Densities(*np.hstack([np.array(density.stock_priors)[:, indices], gaussians]))
        gaussian, width = stock.precision > 0, stock.upper - stock.lower
        self._bounded = np.isfinite(width)
        self._shift = np.where(self._bounded, stock.lower, stock.mean)
        self._scale = np.where(self._bounded, width, np.where(gaussian, stock.precision, 1.0) ** -0.5)
        self._efac, self._equad = efac, equad = self._efacs_and_equads(groups)
        self._shift[equad] += np.log10(stock.lower[efac])
        self._scale[equad] += np.log10(stock.upper[efac] / stock.lower[efac])
        if len(unknown := np.flatnonzero(~(self._bounded | gaussian))):
            with seeded_globally(np.random.SeedSequence(0)):
                draws = np.array([density.draw_prior()[indices[unknown]] for _ in range(_PRIOR_DRAWS)])
            low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
            self._shift[unknown], self._scale[unknown] = middle, np.where(high > low, (high - low) / 2, 1.0)

    def _efacs_and_equads(self, groups: Iterable[Sequence[int]]) -> np.ndarray:
        """Return the EFAC and EQUAD pairs, (2, pairs). Each must be in one block, as a step changes both."""
        pairs = []
        for group in groups:
            bounded = {self.names[i]: i for i in group if self._bounded[i]}
            for name, efac in bounded.items():
                equad = bounded.get(name.removesuffix("_efac") + "_log10_t2equad")
                if name.endswith("_efac") and equad is not None and self._stock.lower[efac] > 0:
                    pairs.append((efac, equad))
        return np.array(pairs, dtype=int).reshape(-1, 2).T

    def parameters(self, z: Array) -> Array:
        xp = namespace(z)
        x = self._shift + self._scale * xp.where(self._bounded, special(z).ndtr(z), z)
        if len(self._efac):
            x = with_entries(x, self._equad, x[..., self._equad] - xp.log10(x[..., self._efac]))
        return x

    def position(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `parameters`, in NumPy."""
        x = np.array(x)
        x[..., self._equad] += np.log10(x[..., self._efac])
        scaled = (x - self._shift) / self._scale
        return np.where(self._bounded, ndtri(np.clip(scaled, 1e-12, 1 - 1e-12)), scaled)

    def with_allowed_equads(self, z: np.ndarray) -> np.ndarray:
        """Move each EQUAD into its prior. The coordinate of its product with an EFAC has a wider range."""
        x, lower, upper = np.array(self.parameters(z)), self._stock.lower, self._stock.upper
        x[self._equad] = lower[self._equad] + (upper - lower)[self._equad] * special(z).ndtr(z[self._equad])
        return self.position(x)

    def vector(self, z: Array) -> Array:
        """The density's whole parameter vector. Its other entries are in the middle of their priors."""
        return with_entries(self._rest, self.indices, self.parameters(z)[..., : len(self.indices)])

    def with_prior(self, z: Array) -> tuple[Array, Array]:
        """Return `vector(z)`, and the log-prior density of z up to a constant."""
        x = self.parameters(z)
        vector = with_entries(self._rest, self.indices, x[..., : len(self.indices)])
        terms = (self._stock.terms(x) - 0.5 * self._bounded * z**2).sum(axis=-1)
        return vector, terms + sum(formula.at(vector) for formula in self._formulas)
