"""The sampler of any model, for those that cannot be split into each pulsar's noise and common processes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from enterprise_franken.backend.kernels import Array, for_rows, namespace, or_minus_infinity
from enterprise_franken.inference._density import Density
from enterprise_franken.inference.mcmc import (
    Coordinates,
    Point,
    Random,
    State,
    Sweep,
    Swept,
    TuningData,
    metropolis,
    narrow_signals,
    parameter_groups,
)


class JointSampler:
    """Metropolis within Gibbs on the whole likelihood, which recomputes only the pulsars that moved."""

    patience, halved_from = 2, 2e7

    def __init__(self, density: Density) -> None:
        self._density, everything = density, np.arange(len(density.names))
        signals = [
            part.indices
            for p in density.pulsars or ()
            for part in (*(q.variance for q in p.processes), *p.delays)
        ]
        self._groups = parameter_groups(density.names, everything, signals)
        self.coordinates = Coordinates(density, everything, self._groups)
        changing = [each for p in density.pulsars or () for each in (*p.delays, *p.bases)]
        self.narrow = narrow_signals(changing, self.coordinates, self._groups)
        self.cost = 3e7 * (len(self._groups) + 1)

    def _lnlike(self, x: Array) -> Array:
        return np.array(self._density.whole(x)) if isinstance(x, np.ndarray) else self._density.whole_jax(x)

    def lnlike(self, z: Array) -> Array:
        return self._lnlike(self.coordinates.vector(z))

    def near(self, z: np.ndarray, places: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        return partial(for_rows, self.lnlike)

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([[self.lnlike(each)] for each in z])

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        return state

    def kernel(self, seen: TuningData, adapted: np.ndarray) -> Sweep:
        blocks = [seen.block(group, 2.5) for group in self._groups]

        def sweep(random: Random, z: Array, hidden: Array, beta: Array) -> Swept:
            xp = namespace(z)

            def allowed(x: Array, lnprior: Array) -> Array:
                """The user's functions need not work where the prior is zero."""
                return np.array(-np.inf) if xp is np and not lnprior > -np.inf else self._lnlike(x)

            def density(trials: Array) -> Array:
                x, lnprior = self.coordinates.with_prior(trials)
                return xp.stack(
                    [beta * or_minus_infinity(for_rows(allowed, x, lnprior, axes=2)), lnprior], axis=-1
                )

            point = Point(z, xp.column_stack([beta * hidden, self.coordinates.with_prior(z)[1]]))
            for block in blocks:
                point = metropolis(random, point, density, block)
            z, lnlike = point.position, point.terms[:, :1] / beta
            return Swept(z, lnlike, xp.hstack([self.coordinates.parameters(z), lnlike]), lnlike[:, :0])

        return sweep
