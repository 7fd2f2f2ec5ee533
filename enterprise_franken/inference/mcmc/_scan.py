"""Search the whole prior of a frequency-like parameter for narrow peaks, which a chain would not find.

A sinusoid that is a little off in frequency fits no better than none, so nothing leads a chain to a line.
We count how many distinct waveforms a signal has, try each at many amplitudes and phases, and give the
best trials a lasting share of the proposals. The chain itself then decides how much weight each peak has.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from enterprise_franken.backend.plan import Formula
from enterprise_franken.inference.mcmc._coordinates import Coordinates

# Waveforms are distinct if they are this many radians apart. With few, ordinary jumps find any peak.
_APART, _FEW, _MOST = 0.7, 30, 5000
_TRIALS_EACH, _PEAKS = 100, 30
_QUANTILES, _STEP = (np.arange(16) + 0.5) / 16, 1e-7


class NarrowSignal(NamedTuple):
    """A signal whose waveform changes so fast with some parameters that its likelihood has narrow peaks."""

    places: list[int]  # of all its parameters, among the coordinates
    density: np.ndarray  # (parameters, quantiles of the prior): waveforms for each unit of quantile
    searchable: bool  # whether the waveforms are few enough, and its parameters step together

    @property
    def narrow(self) -> np.ndarray:
        return self.density.mean(axis=1) > _FEW

    @property
    def waveforms(self) -> float:
        return float(self.density.mean(axis=1)[self.narrow].prod())


@np.errstate(all="ignore")
def _density(signal: Formula, coordinates: Coordinates, places: list[int]) -> np.ndarray:
    """Return the distinct waveforms per unit of prior quantile, (parameters, quantiles).

    As in a template bank, that is the rate of change of the normalised waveform, after the directions of the
    more slowly varying parameters are projected out.
    """
    found = np.zeros((len(places), len(_QUANTILES)))
    for column, quantile in enumerate(_QUANTILES):
        z = np.zeros((1 + len(places), coordinates.size))
        z[:, places] = ndtri(quantile + _STEP * np.eye(1 + len(places), len(places), -1))
        waves = np.array([signal(x).ravel() for x in np.asarray(coordinates.vector(z))])
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        slopes = np.nan_to_num(waves[1:] - waves[0]) / _STEP
        order = np.argsort(np.linalg.norm(slopes, axis=1))
        # A slope that is only rounding must not make up for another.
        order = order[np.linalg.norm(slopes[order], axis=1) > 0.1]
        found[order, column] = abs(np.diagonal(np.linalg.qr(slopes[order].T, mode="r"))) / _APART
    return found


def narrow_signals(
    signals: Sequence[Formula], coordinates: Coordinates, groups: Sequence[list[int]]
) -> list[NarrowSignal]:
    """Return the delays and bases that can give narrow peaks. A shared one is judged in its first pulsar."""
    found = []
    for indices, signal in {tuple(sorted(each.indices)): each for each in signals[::-1]}.items():
        places = np.flatnonzero(np.isin(coordinates.indices, indices)).tolist()
        if (new := NarrowSignal(places, _density(signal, coordinates, places), True)).narrow.any():
            found.append(new._replace(searchable=places in groups and new.waveforms <= _MOST))
    return found


def scan(
    signal: NarrowSignal, z: np.ndarray, density: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Return the best trials around the position z, each as its weight, its centre and its width in z.

    `density` gives the log-likelihood at a stack of positions. The widths of other parameters are zero.
    """
    count, edges = int(_TRIALS_EACH * signal.waveforms), np.linspace(0, 1, len(_QUANTILES) + 1)
    quantiles, steps = rng.random((count, len(signal.places))), np.full((count, len(signal.places)), 0.1)
    for i in np.flatnonzero(signal.narrow):
        each = np.maximum(signal.density[i], _FEW)
        quantiles[:, i] = np.interp(quantiles[:, i], np.append(0, each.cumsum()) / each.sum(), edges)
        steps[:, i] = 0.7 / np.interp(quantiles[:, i], _QUANTILES, each)
    trials, widths = np.tile(z, (count, 1)), np.zeros((count, len(z)))
    trials[:, signal.places] = centres = ndtri(quantiles.clip(1e-6, 1 - 1e-6))
    widths[:, signal.places] = np.minimum(steps * np.sqrt(2 * np.pi) * np.exp(centres**2 / 2), 0.5)
    values = np.concatenate([density(some) for some in np.array_split(trials, -(-count // 200))])
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf))[:_PEAKS]
    return np.column_stack([softmax(0.5 * np.maximum(values[best], -1e300)), trials[best], widths[best]])
