"""Correlated processes, through coefficients that the chain samples beside the parameters.

A process with correlations Γ is the sum of two. One is uncorrelated and as large as Γ allows: at least
half the power for Hellings-Downs. It is marginalised with each pulsar's noise. The other has the
coefficients √φ root ξ, with ξ ~ N(0, I). Given ξ the pulsars are independent, so no step factorises
the whole array, and leaving ξ out of the draws gives the posterior of the marginal likelihood.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from enterprise_franken.backend.kernels import SMALLEST_VARIANCE, LogLinear, cholesky
from enterprise_franken.backend.plan import Formula

# The log of a draw's acceptance ratio is about three times the length of the solver's residual.
_RESIDUAL, _MOST_ITERATIONS = 0.05, 300
# What makes Z positive definite in a proposal: shares of its diagonal, and of the signal's precision.
_JITTER, _SIGNAL_JITTER = 1e-9, 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedProcess:
    root: Array  # (pulsars, pulsars): root rootᵀ is the part of Γ that ξ carries
    columns: Array  # (pulsars, modes): each mode's place among the common columns; out of range for none
    stock: LogLinear | None  # φ, (modes,), unless `formula` gives it
    formula: Formula | None = field(metadata={"static": True})
    width: int = field(metadata={"static": True})  # the number of common columns

    def spectrum(self, x: Array) -> Any:
        return self.formula.in_jax(x) if self.formula else self.stock and self.stock.at(x)

    def place(self, modes: Array) -> Array:
        """(pulsars, modes) -> (pulsars, common columns)."""
        rows = np.arange(len(modes))[:, None]
        return jnp.zeros((len(modes), self.width)).at[rows, self.columns].add(modes, mode="drop")


def shared_variance(processes: list[SharedProcess], x: Array) -> Any:
    """The variance that ξ carries in each pulsar's common columns."""
    return sum(p.place((p.root**2).sum(axis=1)[:, None] * p.spectrum(x)) for p in processes)


def _delays(processes: list[SharedProcess], amplitudes: list[Array], coefficients: list[Array]) -> Any:
    parts = zip(processes, amplitudes, coefficients, strict=True)
    return sum(p.place(p.root @ xi * amplitude) for p, amplitude, xi in parts)


def shared_delays(processes: list[SharedProcess], x: Array, coefficients: list[Array]) -> Any:
    """The coefficients, in seconds, that ξ gives each pulsar's common columns."""
    return _delays(processes, [jnp.sqrt(p.spectrum(x)) for p in processes], coefficients)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(axis=-1)


def redraw(
    key: Array, processes: list[SharedProcess], x: Array, old: list[Array], response: Array, beta: Array
) -> tuple[list[Array], Array]:
    """Return a draw of ξ given the parameters, and what it adds to each pulsar's log-likelihood.

    ξ is Gaussian with precision Q = I + Bᵀ Z B and mean Q⁻¹ Bᵀ X, where `response` is [Z, X] and B maps ξ
    to delays. Conjugate gradients solve for a draw, and a Metropolis test makes it exact however early
    they stop (reversible-jump perturbation-optimisation). The likelihood has the power `beta`.
    """
    weight, filtered = 0.5 * (response[..., :-1] + response[..., :-1].mT), response[..., -1]
    xi, unflatten = ravel_pytree(old)
    amplitudes = [jnp.sqrt(p.spectrum(x)) for p in processes]

    def delays(flat: Array) -> Array:
        return _delays(processes, amplitudes, unflatten(flat))

    def back(values: Array) -> Array:
        return jax.linear_transpose(delays, xi)(values)[0]

    jitter = _JITTER * abs(weight.diagonal(axis1=1, axis2=2))
    jitter += _SIGNAL_JITTER / (shared_variance(processes, x) + SMALLEST_VARIANCE)
    definite = beta * weight + jitter[..., None] * jnp.eye(filtered.shape[1])

    def precision(flat: Array) -> Array:
        return flat + back(_times(definite, delays(flat)))

    noise = jax.random.normal(key, (1 + xi.size + filtered.size,))
    in_data = _times(jnp.asarray(cholesky(definite)), noise[1 + xi.size :].reshape(filtered.shape))
    right = precision(xi) + noise[1 : 1 + xi.size] + back(beta * filtered + in_data)
    solution, _ = cg(precision, right, tol=0.0, atol=_RESIDUAL, maxiter=_MOST_ITERATIONS)
    new = solution - xi
    before, after = delays(xi), delays(new)
    log_ratio = (new - xi) @ (right - precision(solution)) + 0.5 * (jitter * (after**2 - before**2)).sum()
    gain = ((after - before) * (filtered - 0.5 * _times(weight, after + before))).sum(axis=1)
    accepted = jax.scipy.special.ndtr(noise[0]) < jnp.exp(log_ratio)
    return unflatten(jnp.where(accepted, new, xi)), jnp.where(accepted, gain, 0.0)
