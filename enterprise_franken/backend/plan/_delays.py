"""BayesEphem as a matrix: its delay is linear in its parameters."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.describe import Delay, Params, Recipe, Rewrite
from enterprise_franken.backend.kernels import Array
from enterprise_franken.backend.plan._formula import Context

_EPHEMERIS = "enterprise.signals.utils.physical_ephem_delay"
# enterprise subtracts two Roemer delays of 500 s, which leaves it this much rounding, in seconds.
_ROUNDING = 1e-12


def linearised(delay: Delay, context: Context) -> Recipe:
    """A faster, differentiable recipe for the ephemeris delay; any other delay keeps its own."""
    if delay.origin != _EPHEMERIS:
        return delay.recipe
    layout, indices = context.layout, context.layout.indices(delay.names)

    def exact(values: np.ndarray) -> np.ndarray:
        x = np.zeros(layout.size)
        x[indices] = values
        return delay.recipe(layout.params(x, delay.names), None)

    # Central differences over steps much wider than the prior keep the rounding out of the slopes.
    steps = 1e3 * np.abs(context.probes[:, indices]).max(axis=0)
    base = exact(0 * steps)
    slopes = np.stack([exact(step) - exact(-step) for step in np.diag(steps)], axis=1) / (2 * steps)

    def recipe(params: Params, rewrite: Rewrite | None) -> Array:
        xp: ModuleType = np if rewrite is None else jnp
        return base + slopes @ xp.hstack([params[name] for name in delay.names])

    errors = [np.abs(base + slopes @ x[indices] - exact(x[indices])).max() for x in context.probes]
    return recipe if max(errors) < _ROUNDING else delay.recipe
