"""The prior, with enterprise's stock distributions evaluated as whole vectors."""

import contextlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from enterprise.signals import parameter
from scipy.special import ndtr

from enterprise_franken.backend.describe import Call, Params, Rewrite, describe_prior
from enterprise_franken.backend.kernels import Array, Densities
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._layout import Layout

_STOCK = "enterprise.signals.parameter."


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
            density.update(lower=np.nextafter(low, np.inf), upper=np.nextafter(high, -np.inf))
        return density
    return None


class Prior:
    """The joint prior of a PTA's free parameters."""

    def __init__(self, params: Sequence[parameter.Parameter]) -> None:
        self.layout = layout = Layout(params)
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
        self.probes = self._probes([param for param, _ in others])
        context = Context(layout, self.probes)
        self.formulas = [_log_density(param, call, context) for param, call in others]
        self._constant = float(self.densities.constant.sum())
        self._flat = not (self.densities.slope.any() or self.densities.precision.any())

    def _probes(self, others: Sequence[parameter.Parameter]) -> np.ndarray:
        """The middle of the prior and two draws, the same each time."""
        lower, upper, _, _, mean, precision = self.densities
        quantiles = np.random.default_rng(0).uniform(0.1, 0.9, (3, self.layout.size))
        quantiles[0] = 0.5
        width = np.where(precision > 0, precision, 1.0) ** -0.5
        low, high = (
            np.where(np.isinf(lower), mean - width, lower),
            np.where(np.isinf(upper), mean + width, upper),
        )
        probes = low + quantiles * (high - low)
        if others:
            # enterprise draws from NumPy's global generator, which belongs to the user's run.
            state = np.random.get_state()
            np.random.seed(0)
            for probe in probes:
                for param in others:
                    with contextlib.suppress(AttributeError):  # a parameter need not have a sampler
                        probe[self.layout.indices([param.name])] = parameter.sample(param)[param.name]
            np.random.set_state(state)
        return probes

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
