"""The coordinates z that the chains move in, and the prior as a density over them.

A parameter with two bounds is x = lower + (upper - lower) Φ(z), so a uniform prior is a unit Gaussian,
as is a posterior's plateau, and no step leaves the bounds. Any other is shifted and scaled.

Where a backend's errors are nearly equal, the data fix only the product of its EFAC and its tempo2 EQUAD.
So the log of that product takes the EQUAD's place. This shear keeps volumes, and straightens the valley.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from enterprise_franken.backend.kernels import Densities
from enterprise_franken.backend.plan import Formula
from enterprise_franken.inference._random import seeded_globally
from enterprise_franken.inference.posterior.target._density import Density

_PRIOR_DRAWS = 40


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    bounded: Array  # (parameters,)
    shift: Array
    scale: Array
    sheared: Array  # (2, pairs): each EFAC, and its EQUAD
    stock: Densities
    owner: Array  # (parameters + formulas,): the unit of each term of the prior; `units` if it is shared
    formulas: tuple[Formula, ...] = field(metadata={"static": True})
    units: int = field(metadata={"static": True})

    def parameters(self, z: Array) -> Array:
        x = self.shift + self.scale * jnp.where(self.bounded, 0.5 * jax.lax.erfc(-z * 0.5**0.5), z)
        efac, equad = self.sheared
        return x.at[equad].add(-jnp.log10(x[efac])) if len(efac) else x

    def lnprior(self, z: Array, x: Array) -> Array:
        """The log-density of z, but for a constant: each unit's part, and then the shared part."""
        terms = self.stock.terms(x) - jnp.where(self.bounded, 0.5 * z**2, 0.0)
        terms = jnp.hstack([terms, *(formula.in_jax(x) for formula in self.formulas)])
        return jax.ops.segment_sum(terms, self.owner, self.units + 1)

    def position(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `parameters`, in NumPy."""
        x, (efac, equad) = np.array(x), np.asarray(self.sheared)
        x[..., equad] += np.log10(x[..., efac])
        scaled = (x - np.asarray(self.shift)) / np.asarray(self.scale)
        return np.where(self.bounded, ndtri(np.clip(scaled, 1e-12, 1 - 1e-12)), scaled)


def _efacs_and_equads(density: Density, groups: Iterable[Sequence[int]]) -> np.ndarray:
    """Only within a group, since a step of the EFAC's coordinate changes both."""
    stock, pairs = density.stock_priors, []
    for group in groups:
        bounded = {density.names[i]: i for i in group if np.isfinite(stock.upper[i] - stock.lower[i])}
        for name, efac in bounded.items():
            equad = bounded.get(name.removesuffix("_efac") + "_log10_t2equad")
            if name.endswith("_efac") and equad is not None and stock.lower[efac] > 0:
                pairs.append((efac, equad))
    return np.array(pairs, dtype=int).reshape(-1, 2).T


def coordinates(
    density: Density, owner: np.ndarray, units: int, groups: Iterable[Sequence[int]]
) -> Coordinates:
    """`owner` is the unit of each parameter, or `units` for a shared one. `groups` always step together."""
    stock = density.stock_priors
    gaussian = stock.precision > 0
    shift, scale = stock.mean.copy(), np.where(gaussian, stock.precision, 1.0) ** -0.5
    bounded = np.isfinite(stock.upper - stock.lower)
    shift[bounded], scale[bounded] = stock.lower[bounded], (stock.upper - stock.lower)[bounded]
    efac, equad = sheared = _efacs_and_equads(density, groups)
    shift[equad] += np.log10(stock.lower[efac])
    scale[equad] += np.log10(stock.upper[efac] / stock.lower[efac])
    if (unknown := ~(bounded | gaussian)).any():
        with seeded_globally(np.random.SeedSequence(0)):
            draws = np.array([density.draw_prior() for _ in range(_PRIOR_DRAWS)])
        low, middle, high = np.quantile(draws[:, unknown], [0.16, 0.5, 0.84], axis=0)
        shift[unknown], scale[unknown] = middle, np.where(high > low, (high - low) / 2, 1.0)
    owners = np.append(owner, [owner[formula.indices].min() for formula in density.other_priors]).astype(int)
    return Coordinates(bounded, shift, scale, sheared, stock, owners, tuple(density.other_priors), units)  # type: ignore[arg-type]
