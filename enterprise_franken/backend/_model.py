"""A PTA compiled for one set of constants, or the reason why it runs in enterprise instead."""

import copy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from enterprise.signals import parameter, signal_base
from numpy.typing import ArrayLike

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend.describe import (
    Params,
    UnsupportedModel,
    constants_of,
    copy_models,
    overridden_methods,
)
from enterprise_franken.backend.evaluate import (
    CachedEvaluator,
    EnterpriseEvaluator,
    Evaluator,
    PureEvaluator,
    SplitLikelihood,
    split_likelihood,
)
from enterprise_franken.backend.plan import (
    Context,
    Plan,
    Prior,
    ReducedPulsar,
    alignment_of,
    compile_plan,
    listed,
    marginalise_fixed,
    reduce_all,
)
from enterprise_franken.backend.runtime import (
    Device,
    check_against_cpu,
    device_name,
    find_device,
    on_cpu,
    once,
    one_blas_thread,
    require_jax,
)

STOCK_LIKELIHOODS = (signal_base.LogLikelihood, signal_base.LogLikelihoodDenseCholesky)
_trusted_devices: set[str] = set()


def unset_constants(pta: signal_base.PTA) -> str | None:
    """A message that names the constants with no value, if there are any."""
    unset = sorted({constant.name for constant in constants_of(pta) if constant.value is None})
    if not unset:
        return None
    return (
        f"The model has {len(unset)} constant(s) with no value: {listed(unset)}. "
        "Give them to pta.set_default_params, or as the model builder's noisedict."
    )


class CompiledModel:
    """A PTA's compiled likelihood. It copies the signals, so later changes to the PTA do not reach it."""

    def __init__(
        self, pta: signal_base.PTA, prior: Prior, overrides: Params, stock: type, device: Device
    ) -> None:
        def frozen(constant: parameter.ConstantParameter) -> parameter.ConstantParameter:
            clone = copy.copy(constant)
            vars(clone)["value"] = copy.copy(overrides.get(constant.name, constant.value))
            return clone

        self.pta = copy_models(pta, frozen)
        self.pta.lnlikelihood = stock
        self.prior, self.layout, self.device = prior, prior.layout, device
        self.context = Context(
            prior.layout, prior.probes, device, prior.draws, np.asarray(prior.densities.upper)
        )
        if message := unset_constants(self.pta):
            raise FrankenError(message)

    @once
    def _reduced(self) -> list[ReducedPulsar] | UnsupportedModel:
        if self.pta.lnlikelihood not in STOCK_LIKELIHOODS:
            return UnsupportedModel("the PTA has a likelihood class of its own")
        if replaced := overridden_methods(self.pta):
            return UnsupportedModel(f"the PTA's class replaces {listed(replaced)}")
        try:
            with jax.core.eval_context():
                return marginalise_fixed(reduce_all(self.pta.pulsarmodels, self.context), self.context)
        except UnsupportedModel as reason:
            return reason

    def pulsars(self) -> list[ReducedPulsar]:
        """Return each pulsar's `ReducedPulsar`. Raise if the model can run only in enterprise."""
        if isinstance(self._reduced, UnsupportedModel):
            raise FrankenError(f"This needs a model that runs on the JAX backend, but {self._reduced}.")
        return self._reduced

    @once
    def plan(self) -> Plan | UnsupportedModel:
        reduced = self._reduced
        if not isinstance(reduced, UnsupportedModel):
            try:
                with jax.core.eval_context(), one_blas_thread():
                    return compile_plan(reduced, self.context)
            except UnsupportedModel as reason:
                reduced = reason
        message = f"The likelihood fell back to enterprise, and is no faster, because {reduced}."
        warnings.warn(message, FrankenWarning, stacklevel=2)
        return reduced

    @once
    def split(self) -> SplitLikelihood | UnsupportedModel:
        """The likelihood in the form that two-stage sampling needs, or why it has no such form."""
        if isinstance(pulsars := self._reduced, UnsupportedModel):
            return pulsars
        try:
            alignment = alignment_of(pulsars, self.context)
        except UnsupportedModel as reason:
            return reason
        if alignment:
            pulsars = marginalise_fixed(
                reduce_all(self.pta.pulsarmodels, self.context, alignment.applied), self.context
            )
        return split_likelihood(
            pulsars, alignment.delays if alignment else [], self.prior.formulas, self.context
        )

    @once
    def lnlikelihood(self) -> Evaluator:
        """The evaluator behind `get_lnlikelihood`."""
        if isinstance(self.plan, Plan) and on_cpu(self.device):
            return CachedEvaluator(self.plan, self.layout.size, self.device)
        return self.traceable

    @once
    def traceable(self) -> PureEvaluator | EnterpriseEvaluator:
        """The evaluator behind `lnlikelihood_jax`."""
        if isinstance(self.plan, UnsupportedModel):
            return EnterpriseEvaluator(self.pta, self.plan, self.context)
        evaluator = PureEvaluator(self.plan, self.device)
        if not on_cpu(self.device) and device_name(self.device) not in _trusted_devices:
            clone = CompiledModel(self.pta, self.prior, {}, self.pta.lnlikelihood, find_device("cpu"))
            with jax.core.eval_context():
                values = [[each(x) for x in self.prior.probes] for each in (evaluator, clone.lnlikelihood)]
            check_against_cpu(self.device, *values)
            _trusted_devices.add(device_name(self.device))
        return evaluator

    @property
    def pure(self) -> PureEvaluator | None:
        """The pure JAX evaluator, or None if the model fell back to enterprise."""
        return self.traceable if isinstance(self.traceable, PureEvaluator) else None

    def lnlikelihood_jax(self, x: ArrayLike) -> jax.Array:
        require_jax("lnlikelihood_jax")
        vector = jnp.asarray(x, dtype=float)
        self.layout.check(vector)
        return self.traceable.in_jax(vector)
