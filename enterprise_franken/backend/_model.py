"""A PTA compiled for one set of constants, or the reason why it runs in enterprise instead."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from enterprise.signals import signal_base

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend.describe import (
    UnsupportedModel,
    constants_of,
    copy_models,
    forget_spectra,
    likelihood_of,
    overridden_methods,
)
from enterprise_franken.backend.evaluate import CachedEvaluator, PureEvaluator
from enterprise_franken.backend.plan import (
    Context,
    Formula,
    Plan,
    Prior,
    ReducedPulsar,
    compile_plan,
    listed,
    reduce_all,
)

STOCK_LIKELIHOODS = (signal_base.LogLikelihood, signal_base.LogLikelihoodDenseCholesky)


def unset_constants(pta: Any) -> str | None:
    """A message that names the constants with no value, if there are any."""
    unset = sorted({constant.name for constant in constants_of(pta) if constant.value is None})
    if not unset:
        return None
    return (
        f"The model has {len(unset)} constant(s) with no value: {listed(unset)}. "
        "Give them to pta.set_default_params, or as the model builder's noisedict."
    )


class CompiledModel:
    """Holds its own copy of the signals, so nothing that happens to the PTA later reaches it."""

    def __init__(self, pta: Any, prior: Prior, overrides: Mapping[str, Any], stock: Any, device: Any) -> None:
        def frozen(constant: Any) -> Any:
            twin = copy.copy(constant)
            vars(twin)["value"] = copy.copy(overrides.get(constant.name, constant.value))
            return twin

        self.pta = copy_models(pta, frozen)
        self.pta.lnlikelihood = stock
        self.prior, self.layout, self.device = prior, prior.layout, device
        self.context = Context(prior.layout, prior.probes)
        self.projections: dict[str, Any] = {}
        if message := unset_constants(self.pta):
            raise FrankenError(message)

    @cached_property
    def _reduced(self) -> list[ReducedPulsar] | UnsupportedModel:
        if self.pta.lnlikelihood not in STOCK_LIKELIHOODS:
            return UnsupportedModel("the PTA has a likelihood class of its own")
        if replaced := overridden_methods(self.pta):
            return UnsupportedModel(f"the PTA's class replaces {listed(replaced)}")
        try:
            with jax.core.eval_context(), jax.default_device(self.device):
                return reduce_all(self.pta.pulsarmodels, self.context)
        except UnsupportedModel as reason:
            return reason

    def pulsars(self) -> list[ReducedPulsar]:
        """The reduced pulsars, for work that has no fallback."""
        if isinstance(self._reduced, UnsupportedModel):
            raise FrankenError(f"This needs a model that runs on the JAX backend, but {self._reduced}.")
        return self._reduced

    @cached_property
    def plan(self) -> Plan | UnsupportedModel:
        reduced = self._reduced
        if not isinstance(reduced, UnsupportedModel):
            try:
                with jax.core.eval_context(), jax.default_device(self.device):
                    return compile_plan(reduced, self.context)
            except UnsupportedModel as reason:
                reduced = reason
        message = f"The likelihood fell back to enterprise, and is no faster, because {reduced}."
        warnings.warn(message, FrankenWarning, stacklevel=2)
        return reduced

    @cached_property
    def lnlikelihood(self) -> Any:
        """A function of a NumPy vector."""
        if isinstance(self.plan, UnsupportedModel):
            return self._in_enterprise
        return CachedEvaluator(self.plan, self.layout.size, self.device)

    def _in_enterprise(self, x: np.ndarray, **options: Any) -> float:
        forget_spectra(self.pta)
        value = float(likelihood_of(self.pta)(self.layout.params(x.copy()), **options))
        return value if np.isfinite(value) else -np.inf

    @cached_property
    def pure(self) -> PureEvaluator | None:
        return None if isinstance(self.plan, UnsupportedModel) else PureEvaluator(self.plan, self.device)

    @cached_property
    def _callback(self) -> Formula:
        def recipe(params: Any, rewrite: Any) -> float:
            if rewrite is not None:
                raise UnsupportedModel("enterprise's likelihood cannot be traced")
            return self._in_enterprise(self.layout.vector(params))

        names = list(self.layout.params(self.prior.probes[0]))
        return Formula(f"a model that fell back to enterprise ({self.plan})", names, recipe, self.context)

    def lnlikelihood_jax(self, x: Any) -> jax.Array:
        x = jnp.asarray(x, dtype=float)
        self.layout.check(x)
        return self._callback.in_jax(x) if self.pure is None else self.pure(x)
