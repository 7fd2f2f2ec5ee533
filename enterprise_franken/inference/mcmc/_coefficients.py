"""Correlated processes, through Fourier coefficients that the chain samples beside the parameters.

A process with correlations Γ is the sum of two. One is uncorrelated and as large as Γ allows: at least
half the power for Hellings-Downs. It is marginalised with each pulsar's noise. The other has the
coefficients √φ R ξ, with ξ ~ N(0, I). Given ξ the pulsars are independent, so no step factorises the
whole array, and leaving ξ out of the draws gives the posterior of the marginal likelihood.
"""

from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import (
    SMALLEST_VARIANCE,
    Array,
    namespace,
    repeat_while,
    shifted_cholesky,
    times,
)
from enterprise_franken.backend.plan import CommonProcesses, CorrelatedTerm
from enterprise_franken.inference.mcmc._state import Random

# With a smaller fraction of a process uncorrelated, ξ would cancel too many of the likelihood's digits.
_LEAST_UNCORRELATED = 1e-7
# The log of a draw's acceptance ratio is about three times the length of the solver's residual.
_RESIDUAL, _MOST_ITERATIONS = 0.05, 300
# What makes Z positive definite in a proposal: fractions of its diagonal, and of the signal's precision.
_JITTER, _SIGNAL_JITTER = 1e-9, 1e-6


class Correlated(NamedTuple):
    """The correlated parts, with coefficients √φ R ξ. ξ is (..., processes, pulsars, k common columns)."""

    terms: list[CorrelatedTerm]
    roots: np.ndarray  # R of each process, (processes, pulsars, pulsars)

    def amplitudes(self, x: Array) -> Array:
        """√φ, (..., processes, 1, k)."""
        spectra = [term.spectrum.at(x) @ term.placement.T for term in self.terms]
        return namespace(x).sqrt(namespace(x).stack(spectra, axis=-2))[..., None, :]

    def variance(self, amplitudes: Array) -> Array:
        """The part of each pulsar's φ that ξ carries, (..., pulsars, k)."""
        return (amplitudes**2 * (self.roots**2).sum(axis=-1, keepdims=True)).sum(axis=-3)

    def delays(self, amplitudes: Array, xi: Array) -> Array:
        """The coefficients, in seconds, that ξ gives each pulsar's common columns."""
        return (amplitudes * (self.roots @ xi)).sum(axis=-3)


def init(common: CommonProcesses) -> Correlated | None:
    """Find R with R Rᵀ = Γ - λ diag Γ, for the largest possible λ. None if a Γ is not positive definite."""
    assert common.correlations is not None
    roots = []
    for whole in common.matrices:
        having = np.ix_(*[whole.any(axis=0)] * 2)
        matrix, root = whole[having], np.zeros(whole.shape)
        if not (matrix.size and np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
            return None
        scale = np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        if values[0] < _LEAST_UNCORRELATED:
            return None
        # The symmetric root is unique, so ξ means the same on every machine.
        root[having] = scale[:, None] * (vectors * np.sqrt(values - values[0])) @ vectors.T
        roots.append(root)
    return Correlated(common.correlations.terms, np.array(roots))


def _dot(one: Array, other: Array) -> Array:
    """Return the dot product for each chain, (chains, 1, 1, 1)."""
    return (one * other).sum(axis=(1, 2, 3), keepdims=True)


def step(
    random: Random,
    xi: Array,
    processes: Correlated,
    amplitudes: Array,
    weight: Array,
    filtered: Array,
    beta: Array,
) -> tuple[Array, Array]:
    """Return a draw of ξ given the parameters, and what it adds to each pulsar's log-likelihood.

    ξ is Gaussian with precision Q = I + Bᵀ Z B and mean Q⁻¹ Bᵀ X, where Z is `weight`, X is `filtered`
    and B maps ξ to delays. Conjugate gradients solve for a draw, and a Metropolis test makes it exact
    however early they stop (Gilavert, Moussaoui and Idier 2015, IEEE Trans. Signal Process. 63, 70).
    The likelihood has the power `beta`.
    """
    xp = namespace(xi)
    jitter = _JITTER * xp.abs(weight.diagonal(0, -2, -1))
    jitter = jitter + _SIGNAL_JITTER / (processes.variance(amplitudes) + SMALLEST_VARIANCE)

    def back(values: Array) -> Array:
        return processes.roots.mT @ (amplitudes * values[:, None])

    def precision(vector: Array) -> Array:
        delays = processes.delays(amplitudes, vector)
        return vector + back(beta * times(weight, delays) + jitter * delays)

    def iterate(state: Any) -> Any:
        count, solution, residual, direction, square = state
        image, active = precision(direction), square > _RESIDUAL**2
        length = active * square / xp.where(active, _dot(direction, image), 1.0)
        residual = residual - length * image
        new = _dot(residual, residual)
        return count + 1, solution + length * direction, residual, residual + new / square * direction, new

    in_data = times(shifted_cholesky(beta * weight, jitter), random.standard_normal(filtered.shape))
    right = precision(xi) + random.standard_normal(xi.shape) + back(beta * filtered + in_data)
    start = xp.zeros((), dtype=int), 0 * right, right, right, _dot(right, right)
    solution = repeat_while(
        lambda s: (s[0] < _MOST_ITERATIONS) & (s[-1] > _RESIDUAL**2).any(), iterate, start
    )[1]
    new = solution - xi
    before, after = processes.delays(amplitudes, xi), processes.delays(amplitudes, new)
    log_ratio = _dot(new - xi, right - precision(solution))[:, 0, 0, 0]
    log_ratio = log_ratio + 0.5 * (jitter * (after**2 - before**2)).sum(axis=(1, 2))
    gain = ((after - before) * (filtered - 0.5 * times(weight, after + before))).sum(axis=-1)
    accepted = xp.log(random.random(log_ratio.shape)) < log_ratio
    return xp.where(accepted[:, None, None, None], new, xi), xp.where(accepted[:, None], gain, 0.0)
