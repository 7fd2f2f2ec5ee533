"""Which parameters step together, and with how many proposals."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from enterprise_franken.inference.mcmc import _independence, _random_walk
from enterprise_franken.inference.mcmc._mixture import fit_mixture
from enterprise_franken.inference.mcmc._state import LogDensity, ParameterBlock, Point, Random

# The most parameters that one mixture is fitted to.
_LARGEST_GROUP = 6
_USUAL_ENDINGS = re.compile(r"_(efac|gamma|log10_(A|\w*equad|ecorr))$")


def parameter_groups(
    names: Sequence[str], indices: np.ndarray, signals: Iterable[np.ndarray], kinds: Sequence[object] = ()
) -> list[list[int]]:
    """Return Gibbs blocks, as positions in `indices`: one for each small signal or backend's white noise.

    `signals` has the parameters of each signal. Parameters of different `kinds` are kept apart.
    """
    label: list[object] = [_USUAL_ENDINGS.sub("", names[index]) for index in indices]
    for signal in signals:
        for place in np.flatnonzero(np.isin(indices, signal)) if len(signal) <= _LARGEST_GROUP else ():
            label[place] = tuple(signal)
    found: dict[object, list[int]] = {}
    for place, key in enumerate(label):
        found.setdefault((key, kinds[place] if len(kinds) else None), []).append(place)
    return list(found.values())


@dataclass(frozen=True)
class TuningData:
    """What the proposals are fitted to. Draws are (draws, parameters), in the chains' coordinates."""

    draws: np.ndarray
    tempered: np.ndarray
    peaks: np.ndarray  # see `scan`
    effort: np.ndarray  # a factor on each parameter's number of proposals, larger where mixing is slow
    searching: bool  # whether the chains may still be far from the posterior
    rng: np.random.Generator

    def block(self, indices: Sequence[int], jumps: float, smooth: bool = False) -> ParameterBlock:
        """Fit the proposal for one Gibbs block, and choose its number of steps in a sweep.

        `jumps` is the number of independence proposals for two parameters that mix at the usual rate. A
        `smooth` posterior, such as a spectrum's, needs fewer random-walk steps in the warm-up.
        """
        places = np.array(indices, dtype=int)
        peaks = self.peaks[:, np.hstack([0, 1 + places, 1 + len(self.effort) + places])]
        peaks = peaks[peaks[:, -len(places) :].all(axis=1)]
        effort = self.effort[places].max() * (4 if len(peaks) else 1)
        count = math.ceil(jumps * max(len(places) / 2, 0.75) * effort - 0.25)
        walks = (1 if smooth else len(places) + 1) if self.searching else int(len(places) > 3 or effort > 2)
        mixture = fit_mixture(self.draws[:, places], self.tempered[:, places], peaks, self.rng)
        return ParameterBlock(places, mixture, max(count, 1) * (1 if len(self.draws) else 3), walks)

    def dependence(self, one: Sequence[int], other: Sequence[int]) -> float:
        """The largest correlation between the parameters of two groups."""
        if len(self.draws) < 2:
            return 0.0
        first, second = (self.draws[:, each] - self.draws[:, each].mean(axis=0) for each in (one, other))
        sizes = np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))
        return float((abs(first.T @ second) / (sizes + 1e-300)).max())


def metropolis(random: Random, point: Point, density: LogDensity, block: ParameterBlock) -> Point:
    """Update one Gibbs block: its independence proposals, and then its random-walk steps."""
    point = _independence.step(random, point, density, block)
    for _ in range(block.walks):
        point = _random_walk.step(random, point, density, block)
    return point
