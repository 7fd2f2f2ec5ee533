"""The log-posterior with its gradient, for optimisers."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from enterprise.signals import signal_base

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend._pta import compiled
from enterprise_franken.backend.evaluate import CachedGradients
from enterprise_franken.backend.kernels import Array, StackedArrays, or_minus_infinity
from enterprise_franken.backend.plan import Plan
from enterprise_franken.backend.runtime import lean_jit, on_cpu, require_jax


def _with_gradient(terms: Callable[..., Array], arrays: StackedArrays, x: jax.Array) -> tuple[Array, Array]:
    values, pullback = jax.vjp(partial(terms, arrays), x)
    return or_minus_infinity(values), pullback(jnp.ones_like(values))[0]


class Objective:
    """A model's log-posterior as NumPy functions of the parameter vector."""

    def __init__(self, model: CompiledModel) -> None:
        require_jax("A fit")
        plan, pure = model.plan, model.pure
        if pure is None or not isinstance(plan, Plan):
            raise FrankenError(f"Gradients need a model that runs on the JAX backend, but {plan}.")
        self._prior = prior = model.prior
        self._other_priors = jax.jit(jax.value_and_grad(lambda x: sum(f.in_jax(x) for f in prior.formulas)))
        self.names = list(model.layout.names)
        self.lower, self.upper = prior.densities.lower.copy(), prior.densities.upper.copy()
        #: Whether the likelihood is a sum over pulsars and the prior a sum over parameters.
        self.separable = plan.correlated is None and not prior.formulas
        touches = plan.dependence(len(self.names))
        #: For each parameter, the one pulsar whose likelihood depends on it, or else -1.
        self.pulsar_of = np.where(touches.sum(axis=1) == 1, touches.argmax(axis=1), -1)
        self._terms: Callable[[np.ndarray], tuple[Array, Array]]
        cpu = on_cpu(model.device)
        if plan.correlated:
            self._terms = partial(lean_jit(partial(_with_gradient, pure.terms), cpu), pure.arrays)
        else:
            self._terms = CachedGradients(pure.batches, touches, cpu)

    def by_pulsar(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pulsar's log-likelihood, then any term for correlations; and the gradient of their sum."""
        values, gradient = self._terms(self._prior.layout.vector(x))
        return np.array(values), np.array(gradient)

    def prior_terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's log-prior and its derivative, for the stock distributions."""
        densities = self._prior.densities
        return np.asarray(densities.terms(x)), np.asarray(densities.gradient(x))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """ln likelihood + ln prior, and its gradient."""
        terms = [self.by_pulsar(x), self.prior_terms(x)]
        if self._prior.formulas:
            terms.append(jax.device_get(self._other_priors(x)))
        return float(sum(values.sum() for values, _ in terms)), np.sum([g for _, g in terms], axis=0)


def objective(pta: signal_base.PTA) -> Objective:
    return Objective(compiled(pta))
