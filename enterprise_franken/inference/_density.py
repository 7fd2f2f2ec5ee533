"""What is sampled: a likelihood and a prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import CompiledModel, compiled
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.evaluate import SplitLikelihood
from enterprise_franken.backend.kernels import Densities
from enterprise_franken.backend.plan import Context, Formula, Plan, Prior, ReducedPulsar
from enterprise_franken.backend.runtime import on_cpu


@dataclass(frozen=True, eq=False)
class Density:
    """An unnormalised posterior, as the backend describes it."""

    context: Context
    stock_priors: Densities
    other_priors: list[Formula]  # each a log-density
    pulsars: list[ReducedPulsar] | None  # None for a model that enterprise evaluates
    split: SplitLikelihood | UnsupportedModel  # see `CompiledModel`
    whole: Callable[[np.ndarray], float]  # the log-likelihood, which is quick after a step in one pulsar
    whole_jax: Callable[[jax.Array], jax.Array]
    draw_prior: Callable[[], np.ndarray]  # from NumPy's global generator
    pta: Any = None

    @property
    def names(self) -> list[str]:
        return self.context.layout.names

    def lnlikelihood(self, x: np.ndarray, negligible: float = 0.0) -> float:
        return self.split(x, negligible) if isinstance(self.split, SplitLikelihood) else self.whole(x)

    def lnprior(self, x: np.ndarray) -> float:
        return float(self.stock_priors.terms(x).sum() + sum(formula(x) for formula in self.other_priors))

    def lnposterior(self, x: np.ndarray, negligible: float = 0.0) -> float:
        return (
            lnprior + self.lnlikelihood(x, negligible) if (lnprior := self.lnprior(x)) > -np.inf else -np.inf
        )


def density_of(model: CompiledModel) -> Density:
    """The posterior of a PTA."""
    if not on_cpu(model.device):
        _ = model.traceable  # It compares the device's likelihood with the CPU's.
    prior, compiles = model.prior, isinstance(model.split, SplitLikelihood) or isinstance(model.plan, Plan)
    model.context.log_untraceable()
    return Density(
        model.context,
        prior.densities,
        prior.formulas,
        model.pulsars() if compiles else None,
        model.split,
        lambda x: model.lnlikelihood(x),
        model.lnlikelihood_jax,
        lambda: prior.draw(prior.probes[0].copy()),
        model.pta,
    )


def sampled_model(pta: Any) -> CompiledModel:
    """The compiled model, in which parameters of one name are one parameter, as they are to enterprise."""
    if isinstance(pta, CompiledModel):
        return pta
    if not hasattr(pta, "pulsarmodels"):
        raise FrankenError(f"Give an enterprise PTA, such as models.curn(psrs), not a {type(pta).__name__}.")
    model = compiled(pta)
    distinct: dict[str, Any] = {}
    for param in model.prior.params:
        if repr(first := distinct.setdefault(param.name, param)) != repr(param):
            raise FrankenError(
                f"Two parameters are called {param.name}, with different priors: {first!r} and {param!r}. "
                "Give them one prior, or two names."
            )
    if len(distinct) == len(model.prior.params):
        return model
    return CompiledModel(model.pta, Prior(list(distinct.values())), {}, model.pta.lnlikelihood, model.device)
