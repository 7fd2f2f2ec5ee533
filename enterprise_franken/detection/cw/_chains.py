"""The state of a candidate's Markov chains, and the small moves that its steps share."""

from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.detection.cw._jumps import Jumps
from enterprise_franken.inference.mcmc import Mixture, Random


class Chains(NamedTuple):
    """Each array has a row for each chain."""

    source: Array  # in the coordinates of `SourcePrior`
    distances: Array  # each pulsar's, in standard deviations from its mean
    phases: Array  # each pulsar term's at the reference time, arg(A e^{iχ})
    numbers: Array  # of each pulsar's noise draw
    position: Array  # the background's parameters, in their `Coordinates`
    xi: Array


class NoiseTables(NamedTuple):
    """For each pulsar and each of its noise draws, without the background."""

    grams: Array  # Bᵀ C⁻¹ [B, r], (pulsars, draws, m, m + 1)
    on_fourier: Array  # Fᵀ C⁻¹ F with a spare last row and column, as in `OnCommon`
    ln_weights: Array  # ln L − ln Z, where the first stage drew from prior × Z
    fourier: Array  # F at the nodes, (m, k)


class Given(NamedTuple):
    """The products at the present background and ξ, (chains, rows, ...). A row is a pulsar's noise draw."""

    numbers: Array
    ln_weights: Array  # ln L / Z with no binary
    weights: Array  # the matrix of (x|y)₀
    data: Array  # the vector of (x|r)₀, where r lacks the correlated delays

    def of_rows(self, rows: Array) -> "Given":
        """`rows` is (chains, pulsars)."""
        return Given._make(each[np.arange(len(rows))[:, None], rows] for each in self)


class Proposals(NamedTuple):
    sources: Array  # earlier draws, whose differences are proposed (ter Braak and Vrugt 2008)
    positions: Array
    resolved: Array  # for each pulsar, whether the data measure its pulsar term's frequency
    leading: Array  # the numbers of the pulsars whose noise jumps together with the binary
    free: Array  # for each of the source's coordinates, whether it moves
    jumps: Jumps | None
    background: Mixture | None  # fitted to its parameters, if it has any


def choose(accepted: Array, new: Any, old: Any) -> Any:
    """Each array of `new` where a step is accepted, and that of `old` elsewhere."""
    where = namespace(accepted).where
    return [
        where(accepted.reshape(accepted.shape + (1,) * (a.ndim - accepted.ndim)), a, b)
        for a, b in zip(new, old, strict=True)
    ]


def accepts(random: Random, ln_ratio: Array) -> Array:
    return namespace(ln_ratio).log(random.random(ln_ratio.shape)) < ln_ratio


def gumbel_choice(random: Random, ln_weights: Array) -> Array:
    """An index along the first axis, drawn in proportion to the weights."""
    log = namespace(ln_weights).log
    return (ln_weights - log(-log(random.random(ln_weights.shape)))).argmax(axis=0)


def difference(random: Random, earlier: Array, count: int) -> Array:
    """A symmetric step: the difference of two earlier draws or a Gaussian, of a random size."""
    kind, size, *picks = random.random((4, count, 1))
    xp, normal = namespace(kind), random.standard_normal((count, earlier.shape[1]))
    one, other = (xp.asarray(earlier)[(each[:, 0] * len(earlier)).astype(int)] for each in picks)
    scale = xp.minimum(1, 10 ** (0.5 - 2 * size))
    return xp.where(kind < 0.7, scale * (one - other), 10 ** (-3 * size) * normal)
