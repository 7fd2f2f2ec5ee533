"""The prior, with enterprise's stock distributions evaluated as whole vectors."""

import contextlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from enterprise.signals import parameter
from scipy.special import ndtr

from enterprise_franken._random import seeded_globally
from enterprise_franken.backend.describe import Call, Params, Rewrite, describe_prior
from enterprise_franken.backend.kernels import Array, Densities
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._layout import Layout

_STOCK = "enterprise.signals.parameter."
_GRID = np.hstack([np.linspace(-25, 25, 401), *np.outer([-1, 1], np.logspace(-20, 10, 121))])


def _stock_density(call: Call) -> dict[str, np.ndarray | float] | None:
    given = call.fixed
    if call.names or call.nested or np.ndim(given.get("sigma", 1.0)) > 1:
        return None
    low, high = (np.asarray(given.get(k, v), dtype=float) for k, v in (("pmin", -np.inf), ("pmax", np.inf)))
    if call.origin == _STOCK + "UniformPrior":
        return {"lower": low, "upper": high, "constant": -np.log(high - low)}
    if call.origin == _STOCK + "LinearExpPrior":
        constant = np.log(np.log(10) / (10**high - 10**low))
        return {"lower": low, "upper": high, "constant": constant, "slope": np.log(10)}
    if call.origin in (_STOCK + "NormalPrior", _STOCK + "TruncNormalPrior"):
        mean, sigma = np.asarray(given["mu"], dtype=float), np.asarray(given["sigma"], dtype=float)
        mass = ndtr((high - mean) / sigma) - ndtr((low - mean) / sigma)
        density = {
            "constant": -np.log(np.sqrt(2 * np.pi) * sigma * mass),
            "mean": mean,
            "precision": sigma**-2,
        }
        if "pmin" in given:  # enterprise leaves out the ends of a truncated normal
            inside = [
                np.where(np.isinf(end), end, np.nextafter(end, other))
                for end, other in ((low, high), (high, low))
            ]
            density.update(lower=inside[0], upper=inside[1])
        return density
    return None


class Prior:
    """The joint prior of a PTA's free parameters."""

    def __init__(self, params: Sequence[parameter.Parameter]) -> None:
        self.params, self.layout = list(params), (layout := Layout(params))
        unbounded = np.full(layout.size, np.inf)
        self.densities = Densities(-unbounded, unbounded, *np.zeros((4, layout.size)))
        others = []
        for param in params:
            call = describe_prior(param)
            density = _stock_density(call) if hasattr(param, "prior") else None
            if density is None:
                others.append((param, call))
            for name, value in (density or {}).items():
                getattr(self.densities, name)[layout.indices([param.name])] = value
        self._supports: dict[str, np.ndarray] = {}
        self.probes = self._probes([param for param, _ in others])
        context = Context(layout, self.probes)
        self.formulas = [_log_density(param, call, context) for param, call in others]
        self._constant = float(self.densities.constant.sum())
        self._flat = not (self.densities.slope.any() or self.densities.precision.any())

    def _probes(self, others: Sequence[parameter.Parameter]) -> np.ndarray:
        """Return three test points, (3, parameters): the middle of the prior, and two fixed draws."""
        lower, upper, _, _, mean, precision = self.densities
        quantiles = np.random.default_rng(0).uniform(0.1, 0.9, (3, self.layout.size))
        quantiles[0] = 0.5
        width = np.where(precision > 0, precision, 1.0) ** -0.5
        low = np.where(np.isinf(lower), np.minimum(mean, upper) - width, lower)
        high = np.where(np.isinf(upper), np.maximum(mean, lower) + width, upper)
        probes = low + quantiles * (high - low)
        with seeded_globally(np.random.SeedSequence(0)):
            for probe in probes:
                self.draw(probe, others)
        return probes

    def draws(self, count: int) -> np.ndarray:
        """Return draws from the prior, (count, parameters), which are the same each time."""
        with seeded_globally(np.random.SeedSequence(1)):
            return np.array([self.draw(self.probes[0].copy()) for _ in range(count)])

    def draw(self, x: np.ndarray, params: Sequence[parameter.Parameter] | None = None) -> np.ndarray:
        """Overwrite `params` in `x`, by default all, with a draw from NumPy's global generator.

        A parameter need not have a sampler. It is then drawn roughly, which is enough for a start.
        """
        for param in self.params if params is None else params:
            try:
                value = parameter.sample(param)[param.name]
            except AttributeError:
                value = np.random.choice(self._likely(param, x), param.size)
            x[self.layout.indices([param.name])] = value
        return x

    def _likely(self, param: parameter.Parameter, x: np.ndarray) -> np.ndarray:
        """The values of a coarse grid at which the prior is not negligible, or else the present value."""
        if param.name not in self._supports:
            known = self.layout.params(x)

            def ln_density(value: float) -> float:
                with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it is the user's function
                    trial = np.full(np.shape(known[param.name]), value)[()]
                    return float(np.sum(param.get_logpdf(params={**known, param.name: trial})))
                return -np.inf

            values = np.nan_to_num(list(map(ln_density, _GRID)), nan=-np.inf, neginf=-np.inf)
            found = _GRID[values > values.max() - 3]
            self._supports[param.name] = found if len(found) else x[self.layout.indices([param.name])]
        return self._supports[param.name]

    def __call__(self, x: np.ndarray) -> float:
        densities = self.densities
        if np.count_nonzero((x >= densities.lower) & (x <= densities.upper)) < len(x):
            return -np.inf
        total = self._constant if self._flat else densities.terms(x).sum()
        for formula in self.formulas:
            total += formula(x)
        return float(total)

    def in_jax(self, x: jax.Array) -> Array:
        return self.densities.terms(x).sum() + sum(formula.in_jax(x) for formula in self.formulas)


def _log_density(param: parameter.Parameter, call: Call, context: Context) -> Formula:
    def recipe(params: Params, rewrite: Rewrite | None) -> Array:
        if rewrite is None:
            with np.errstate(divide="ignore"):
                return np.sum(param.get_logpdf(params=params))
        density = call.evaluate(params, rewrite, params[param.name])
        return jnp.sum(jnp.log(density) if hasattr(param, "prior") else density)

    return context.formula(f"the prior of {param.name}", (param.name, *call.names), recipe)
