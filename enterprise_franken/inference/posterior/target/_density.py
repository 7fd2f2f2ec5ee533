"""What is sampled: a likelihood and a prior."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from enterprise.signals import parameter

from enterprise_franken.backend import CompiledModel
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.kernels import Densities
from enterprise_franken.backend.plan import Context, Formula, ReducedPulsar


@dataclass(frozen=True)
class Density:
    """An unnormalised posterior, as the backend describes it."""

    context: Context
    stock_priors: Densities
    other_priors: list[Formula]  # each a log-density
    pulsars: list[ReducedPulsar] | None  # None for a model that enterprise evaluates
    lnlikelihood: Callable[[np.ndarray], float]
    lnlikelihood_jax: Callable[[jax.Array], jax.Array]
    draw_prior: Callable[[], np.ndarray]  # from NumPy's global generator

    @property
    def names(self) -> list[str]:
        return self.context.layout.names

    def lnposterior(self, x: np.ndarray) -> float:
        lnprior = self.stock_priors.terms(x).sum() + sum(formula(x) for formula in self.other_priors)
        return float(lnprior + self.lnlikelihood(x)) if lnprior > -np.inf else -np.inf


def density_of(model: CompiledModel) -> Density:
    """The posterior of a PTA."""
    return Density(
        model.context,
        model.prior.densities,
        model.prior.formulas,
        None if isinstance(model.plan, UnsupportedModel) else model.pulsars(),
        lambda x: model.lnlikelihood(x),
        model.lnlikelihood_jax,
        lambda: draw_from(model.pta.params, model.context),
    )


def draw_from(params: list[Any], context: Context) -> np.ndarray:
    """A draw of each parameter that can be drawn, and the middle of the prior for the others."""
    x = context.probes[0].copy()
    for param in params:
        with contextlib.suppress(AttributeError):
            x[context.layout.indices([param.name])] = parameter.sample(param)[param.name]
    return x
