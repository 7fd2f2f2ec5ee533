"""A binary's prior, as eight coordinates that are each uniform from 0 to 1, and its waveform in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._space import SearchSpace

#: The parameters, with the names that `cw_block_circ` gives them after "cw_".
SOURCE = ("log10_fgw", "log10_Mc", "costheta", "phi", "log10_h", "cosinc", "psi", "phase0")
STRAIN = SOURCE.index("log10_h")
PERIODIC = np.isin(SOURCE, ("phi", "psi", "phase0"))
#: The parameters that change the frequencies of the Earth term or the pulsar terms.
SLOW = np.arange(len(SOURCE)) < STRAIN


class Box(NamedTuple):
    """The sources that are within `reach` of `centre` in each coordinate. By default that is all of them."""

    centre: np.ndarray = np.zeros(len(SOURCE))
    reach: np.ndarray = np.ones(len(SOURCE))

    def offsets(self, source: Array) -> Array:
        xp = namespace(source)
        return xp.abs(xp.where(PERIODIC, (source - self.centre + 0.5) % 1 - 0.5, source - self.centre))

    def holds(self, source: Array) -> Any:
        return ((source >= 0) & (source <= 1) & (self.offsets(source) <= self.reach)).all(axis=-1)

    @property
    def prior_share(self) -> float:
        within = np.minimum(self.centre + self.reach, 1) - np.maximum(self.centre - self.reach, 0)
        return float(np.where(PERIODIC, np.minimum(2 * self.reach, 1), within).prod())


@dataclass(frozen=True)
class SourcePrior:
    """Methods take a stack of sources, (..., 8), and the pulsars' distances as `cw_delay`'s `p_dist`."""

    space: SearchSpace
    nodes: np.ndarray
    positions: np.ndarray
    distances: np.ndarray  # each pulsar's and its error, in kpc, (2, pulsars)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, 8). The chirp mass may end lower, at `heaviest`, and a distance fixes the strain."""
        space = self.space
        sky = [(-1.0, 1.0), (0.0, 2 * np.pi)]
        if space.position:
            sky = [(np.sin(space.position[1]),) * 2, (space.position[0],) * 2]
        angles = [(-1, 1), (0, np.pi), (0, 2 * np.pi)]
        return np.transpose(
            [np.log10([space.lowest, space.highest]), waveform.LOG10_MC, *sky, waveform.LOG10_H, *angles]
        )

    @property
    def free(self) -> np.ndarray:
        return (np.ptp(self.bounds, axis=0) > 0) & (
            (np.arange(len(SOURCE)) != STRAIN) | (not self.space.distance)
        )

    def _within_bounds(self, source: Array) -> list[Array]:
        values = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * source
        return [values[..., column] for column in range(len(SOURCE))]

    def parameters(self, source: Array) -> list[Array]:
        """In the order of `SOURCE`."""
        xp, low, values = namespace(source), self.bounds[0], self._within_bounds(source)
        frequency = 10 ** values[0]
        values[1] = low[1] + source[..., 1] * (waveform.heaviest(frequency, self.space.span) - low[1])
        if self.space.distance:
            values[STRAIN] = xp.log10(
                waveform.strain_times_distance(frequency, values[1]) / self.space.distance
            )
        return values

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `parameters`, for (sources, 8). A value outside the prior goes to its edge."""
        low, high = self.bounds[:, None] + 0 * values
        high[:, 1] = waveform.heaviest(10 ** values[:, 0], self.space.span)
        return np.asarray(np.clip((values - low) / np.where(high > low, high - low, 1), 0, 1))

    def _lag_per_kpc(self, source: Array) -> tuple[Array, Array, Array]:
        """The frequency, the chirp rate k, and each pulsar's k τ / L."""
        log10_f, log10_mc, cos_theta, phi, *_ = self.parameters(source)
        rate = waveform.chirp_rate(10**log10_f, log10_mc)
        away = waveform.antenna(self.positions, cos_theta, phi)[1]
        return 10**log10_f, rate, rate[..., None] * away * waveform.KPC

    def lowering(self, source: Array, distances: Array) -> Array:
        """How far each pulsar term's frequency is below the Earth term's, in Hz."""
        frequency, _, per_kpc = self._lag_per_kpc(source)
        return frequency[..., None] * (1 - (1 + per_kpc * self._kpc(distances).clip(0)) ** (-3 / 8))

    def _kpc(self, distances: Array) -> Array:
        return self.distances[0] + self.distances[1] * distances

    def templates(self, source: Array, distances: Array) -> Array:
        """The Earth term's `chirp` and then the pulsar term's, (..., pulsars, 4, nodes)."""
        return self.templates_at(source, distances[..., None, :])

    def templates_at(self, source: Array, distances: Array) -> Array:
        """The same, (..., pulsars, 2 + 2 n, nodes), for n distances of each pulsar, (..., n, pulsars)."""
        xp, (frequency, rate, per_kpc) = namespace(source), self._lag_per_kpc(source)
        lags = (per_kpc[..., None, :] * self._kpc(distances).clip(0)).mT
        terms = waveform.chirp(self.nodes, frequency[..., None, None], rate[..., None, None], lags)
        earth = waveform.chirp(self.nodes, frequency[..., None], rate[..., None], xp.zeros(1))
        shape = (*lags.shape[:-1], 2, len(self.nodes))
        return xp.concatenate([xp.broadcast_to(earth, shape), terms.reshape(*shape[:-2], -1, shape[-1])], -2)

    def amplitudes(self, source: Array) -> Array:
        """The real and imaginary parts of h A e^{iφ₀}, (..., pulsars, 2)."""
        values = self.parameters(source) if self.space.distance else self._within_bounds(source)
        cos_theta, phi, log10_h, *orientation = values[2:]
        patterns = waveform.antenna(self.positions, cos_theta, phi)[0]
        return 10 ** log10_h[..., None, None] * (patterns @ waveform.polarisations(*orientation))

    def coefficients(self, source: Array, phases: Array) -> Array:
        """What multiplies the four `templates`, given each pulsar term's phase arg(A e^{iχ})."""
        xp, earth = namespace(source), self.amplitudes(source)
        size = xp.linalg.norm(earth, axis=-1, keepdims=True)
        return xp.concatenate([-earth, size * xp.stack([xp.cos(phases), xp.sin(phases)], axis=-1)], axis=-1)

    def orbital_phases(self, source: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """`cw_delay`'s `p_phase`, which is (χ − φ₀) / 2."""
        earth = self.amplitudes(source)
        return np.asarray((phases - np.arctan2(earth[..., 1], earth[..., 0])) / 2 % np.pi)

    def keeping_lags(self, old: Array, new: Array, distances: Array, kept: Array) -> tuple[Array, Array]:
        """Move the `kept` pulsars so that their k τ stay. Also return ln (prior ratio × Jacobian)."""
        xp, (mean, error) = namespace(old), self.distances
        ratio = xp.where((kept > 0) & (error > 0), self._lag_per_kpc(old)[2] / self._lag_per_kpc(new)[2], 1)
        moved = distances + (ratio - 1) * (distances + mean / np.where(error > 0, error, 1))
        return moved, (xp.log(ratio) + 0.5 * (distances**2 - moved**2)).sum(axis=-1)

    @staticmethod
    def turned(source: Array, chosen: Array) -> Array:
        """Add π / 2 to ψ and π to φ₀ in the `chosen` sources, which leaves their waveforms as they are."""
        angles = np.isin(SOURCE, ("psi", "phase0"))
        return namespace(source).where(chosen & angles, (source + 0.5) % 1, source)
