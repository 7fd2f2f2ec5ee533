"""The log-posterior with its gradient, for optimisers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend._pta import compiled
from enterprise_franken.backend.evaluate import ChangedTerms
from enterprise_franken.backend.kernels import or_minus_infinity
from enterprise_franken.backend.plan import Plan


def _with_gradient(terms: Callable[..., jax.Array], arrays: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, pullback = jax.vjp(partial(terms, arrays), x)
    return or_minus_infinity(values), pullback(jnp.ones_like(values))[0]


class Objective:
    """A model's log-posterior as NumPy functions of the parameter vector."""

    def __init__(self, model: CompiledModel) -> None:
        plan, pure = model.plan, model.pure
        if pure is None or not isinstance(plan, Plan):
            raise FrankenError(f"Gradients need a model that runs on the JAX backend, but {plan}.")
        self._prior = prior = model.prior
        self._other_priors = jax.jit(jax.value_and_grad(lambda x: sum(f.in_jax(x) for f in prior.formulas)))
        self.names = list(model.layout.names)
        self.lower, self.upper = prior.densities.lower.copy(), prior.densities.upper.copy()
        #: Whether the likelihood is a sum over pulsars and the prior a sum over parameters.
        self.separable = plan.correlated is None and not prior.formulas
        touches = np.zeros((len(self.names), len(plan.pulsars)), dtype=bool)
        for index, pulsar in enumerate(plan.pulsars):
            touches[pulsar.indices, index] = True
        #: The only pulsar that each parameter touches, or -1.
        self.pulsar_of = np.where(touches.sum(axis=1) == 1, touches.argmax(axis=1), -1)
        self._terms: Callable[[np.ndarray], Any]
        if plan.formulas or plan.correlated:
            self._terms = partial(jax.jit(partial(_with_gradient, pure.terms)), pure.arrays)
        else:
            self._terms = ChangedTerms(pure.arrays, touches)

    def by_pulsar(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pulsar's log-likelihood, then any term for correlations; and the gradient of their sum."""
        values, gradient = self._terms(self._prior.layout.vector(x))
        return np.array(values), np.array(gradient)

    def prior_terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's log-prior and its derivative, for the stock distributions."""
        return self._prior.densities.terms(x), self._prior.densities.gradient(x)

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """ln likelihood + ln prior, and its gradient."""
        terms = [self.by_pulsar(x), self.prior_terms(x)]
        if self._prior.formulas:
            terms.append(jax.device_get(self._other_priors(x)))
        return float(sum(values.sum() for values, _ in terms)), np.sum([g for _, g in terms], axis=0)


def objective(pta: Any) -> Objective:
    return Objective(compiled(pta))
