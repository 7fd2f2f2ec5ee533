"""Null distributions made from the data themselves: phase shifts and sky scrambles.

Both destroy the correlations and keep each pulsar's own noise, so unlike the analytic
distribution they do not take the noise model's word for how loud a pulsar is.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._modes import Modes
from enterprise_franken.detection.statistic._orf import Orf, correlation
from enterprise_franken.detection.statistic._pairs import PairSums, pair_products, square

_NUMBERS_IN_A_BATCH = 250_000
_MOST_CORRELATIONS = 200_000_000


@dataclass(frozen=True, eq=False)
class Shuffled:
    """The S/N of data whose correlations were destroyed.

    Attributes:
        snr: One value for each shift or scramble.
        exceeding: How many of them reach the S/N of the unshuffled data.
    """

    snr: Array
    exceeding: int

    @property
    def p_value(self) -> float:
        """(exceeding + 1) / (trials + 1). With none exceeding it is only the limit that the trials set."""
        return (self.exceeding + 1) / (self.snr.size + 1)


def shifted_snr(modes: Modes, orf: Orf, phases: Array) -> Array:
    """Return the S/N with each pulsar's basis turned by `phases`, of shape (shifts, P, frequencies).

    A sine and cosine form one complex mode z, which a shift multiplies by exp(iθ). The trace of two
    real covariances is then half the sum of the overlaps of ⟨z z†⟩ and of ⟨z zᵀ⟩.
    """
    if not np.array_equal(modes.frequencies[::2], modes.frequencies[1::2]):
        raise FrankenError("Phase shifts need a common process with a sine and a cosine at each frequency.")
    to_complex = np.kron(np.eye(phases.shape[-1]), [1, 1j])
    data = (modes.filtered * np.sqrt(modes.template)) @ to_complex.T
    half = to_complex @ modes.template_covariance()
    hermitian, symmetric = half @ to_complex.conj().T, half @ to_complex.T
    gamma = correlation(orf, modes.angle)
    values = []
    for turn in np.array_split(np.exp(1j * phases), 1 + len(phases) * hermitian.size // _NUMBERS_IN_A_BATCH):
        variance = sum(
            pair_products(_as_real(moment * turn[..., None] * other[..., None, :])) @ gamma**2
            for moment, other in ((hermitian, turn.conj()), (symmetric, turn))
        )
        values.append(pair_products(_as_real(data * turn)) @ gamma / np.sqrt(variance / 2))
    return np.concatenate(values)


def _as_real(values: Array) -> Array:
    """View shape (shifts, P, ...) as real vectors, whose dot product is the real part of a b*."""
    return np.ascontiguousarray(values).view(float).reshape(*values.shape[:2], 2 * np.prod(values.shape[2:]))


def phase_shifts(
    draws: Iterable[Modes], counts: Iterable[int], orf: Orf, rng: np.random.Generator, ranks: NDArray[np.intp]
) -> Shuffled:
    """Shift each draw so many times, and compare each shift with its own draw's S/N.

    Pulsar a takes the random phases of number `ranks[a]`.
    """
    values, exceeding = [], 0
    for modes, count in zip(draws, counts, strict=True):
        pulsars, k = modes.filtered.shape
        observed, batch = np.divide(*modes.sums().fit(orf)), 1 + _NUMBERS_IN_A_BATCH // modes.filtered.size
        for done in range(0, count, batch):
            phases = rng.uniform(0, 2 * np.pi, (min(batch, count - done), pulsars, k // 2))
            values.append(shifted_snr(modes, orf, phases[:, ranks]))
            exceeding += int(np.sum(values[-1] >= observed))
    return Shuffled(np.concatenate(values), exceeding)


def independent_skies(
    sums: PairSums, orf: Orf, *, match: float, tries: int, rng: np.random.Generator, ranks: NDArray[np.intp]
) -> Array:
    """Return the correlations of random skies that match neither the true one nor each other.

    The match weights each pair by its sensitivity, which makes it the correlation between two skies'
    S/N under the null. A few pairs hold most of the weight, so the supply soon runs out.
    Pulsar a takes the random place of number `ranks[a]`.
    """
    weight = np.sqrt(np.mean(sums.variance / sums.variance.sum(axis=-1, keepdims=True), axis=0))
    pulsars = len(square(sums.angle))

    def unit(gamma: Array) -> Array:
        return gamma * weight / np.linalg.norm(gamma * weight, axis=-1, keepdims=True)

    skies = correlation(orf, sums.angle)[None]
    units = unit(skies)
    for batch in np.array_split(range(tries), 1 + tries * sums.angle.size // _NUMBERS_IN_A_BATCH):
        places = rng.normal(size=(len(batch), pulsars, 3))[:, ranks]
        places /= np.linalg.norm(places, axis=-1, keepdims=True)
        angle = np.arccos(pair_products(places).clip(-1, 1))
        candidates = correlation(orf, angle.ravel()).reshape(angle.shape)
        for sky in candidates[np.all(np.abs(unit(candidates) @ units.T) < match, axis=1)]:
            if np.all(np.abs(units @ unit(sky)) < match):
                skies, units = np.vstack([skies, sky]), np.vstack([units, unit(sky)])
        if skies.size > _MOST_CORRELATIONS:
            raise FrankenError(
                f"{len(skies):,} skies pass match={match}, too many for memory. Lower match or tries."
            )
    return skies[1:]


def sky_scrambles(sums: PairSums, orf: Orf, skies: Array) -> Shuffled:
    """Compare each sky's S/N, averaged over the draws, with the true sky's."""
    snr = np.mean(sums.product @ skies.T / np.sqrt(sums.variance @ skies.T**2), axis=0)
    return Shuffled(snr, int(np.sum(snr >= np.mean(np.divide(*sums.fit(orf))))))
