"""The whole likelihood as one pure JAX function."""

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.evaluate._evaluator import Evaluator
from enterprise_franken.backend.kernels import (
    Array,
    StackedArrays,
    correlated_system,
    logdet_and_quadratic,
    or_minus_infinity,
    prior_is_definite,
    summarise_batches,
    with_border,
)
from enterprise_franken.backend.plan import Plan, stack_pulsars
from enterprise_franken.backend.runtime import Device, device_name, require_jax


class PureEvaluator(Evaluator):
    """For `jit`, `grad` and `vmap`, and for every call on a GPU. It remembers nothing.

    The arrays are arguments, not constants, so they are not copied into the compiled code.
    """

    def __init__(self, plan: Plan, device: Device) -> None:
        require_jax("A model on a GPU, or its gradient,")
        self._plan, self._device = plan, device
        with jax.core.eval_context():  # the first use may be inside the user's jit
            self.batches = stack_pulsars(plan.pulsars, device)
        self.arrays = self.batches.arrays
        self._compiled = jax.jit(lambda arrays, x: or_minus_infinity(self.terms(arrays, x).sum()))

    def __call__(self, x: np.ndarray) -> float:
        require_jax("A model on a GPU")
        return float(self.in_jax(x))

    def where(self) -> str:
        return f"JAX on {device_name(self._device)}"

    def in_jax(self, x: Array) -> jax.Array:
        return self._compiled(self.arrays, x)

    def terms(self, arrays: StackedArrays, x: jax.Array) -> Array:
        """Each pulsar's log-likelihood, and then what their correlations add, if they have any."""
        summary = summarise_batches(arrays, x, self.batches.traced_inputs(x))
        correlated = self._plan.correlated
        if correlated is None:
            return summary.lnlike
        spectra, orfs = correlated.at(x)
        rows = np.nonzero([pulsar.mixing[::-1].any(axis=1) for pulsar in self._plan.pulsars])
        data = summary.data[rows]
        matrix = correlated_system(*with_border(summary.root[rows], data, rows[0], orfs), spectra)
        logdet, quadratic = logdet_and_quadratic(matrix, jnp.zeros(len(data)))
        correction = 0.5 * (data @ data - quadratic - logdet)
        if not correlated.semidefinite:
            definite = prior_is_definite(*jax.lax.stop_gradient((summary.variance, spectra, orfs)))
            correction = jnp.where(definite, correction, -jnp.inf)
        return jnp.append(summary.lnlike, correction)
