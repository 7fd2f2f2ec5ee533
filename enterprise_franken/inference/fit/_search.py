"""Finding the highest of a PTA posterior's maxima.

Three things defeat a plain ascent. A noise process's likelihood is flat at low amplitude, so an ascent
that steps there never returns: amplitudes are therefore bracketed by the sign of their slope first.
And a common process trades off against every pulsar's own: it is therefore climbed with the pulsars
refitted at each step, once from where it explains their red noise and once from where they do.
Lastly, the date of an event has a maximum between each two observations, so those are tried in turn.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from enterprise_franken.inference.fit._dates import other_dates
from enterprise_franken.inference.fit._quasi_newton import climb
from enterprise_franken.inference.fit._scaled_posterior import (
    ParameterBlocks,
    ProcessMask,
    ScaledPosterior,
    placed,
)

_BISECTIONS = 6
_MOST_ROUNDS = 12
_WORTHWHILE = 0.1  # the gain in ln posterior for which the common process is fitted again
_EVIDENT = 2.0  # the gain at which a pulsar counts as having red noise, when choosing a start
_HOPELESS = 20.0  # how far behind the best a start must be for it to be dropped


@dataclass(frozen=True)
class Maximum:
    """A point with each pulsar's parameters at a maximum."""

    u: np.ndarray
    off: np.ndarray  # the coordinates of red noise that is switched off, and held there
    values: np.ndarray  # (B,), ln posterior
    scores: np.ndarray  # (B,), less the penalty
    curvature: np.ndarray
    converged: bool

    @property
    def score(self) -> float:
        return float(self.scores.sum())


class MaximumSearch:
    """The moves of the search. Each returns a new point."""

    def __init__(self, posterior: ScaledPosterior, *, penalty: float, tolerance: float, seed: int) -> None:
        self.posterior, self.own, self.common = posterior, posterior.own, posterior.common
        self.penalty, self.tolerance = penalty, tolerance
        self.rng = np.random.default_rng(seed)
        self.red = [process for process in self.own.processes if process.is_red]
        self.none_off = np.zeros(posterior.start.size, dtype=bool)

    def ascend(
        self, u: np.ndarray, off: np.ndarray, curvature: np.ndarray | None = None, *, confirm: bool = False
    ) -> Maximum:
        """Climb in every pulsar's own parameters."""
        index, (lower, upper) = self.own.index, self.posterior.walls(u)
        ascent = climb(
            self.posterior.objective(self.own, u),
            u[index],
            np.where(off, u, lower)[index],
            np.where(off, u, upper)[index],
            tolerance=self.tolerance,
            curvature=curvature,
            confirm=confirm,
        )
        kept = sum((process.amplitude & ~off[index]).sum(axis=1) for process in self.red)
        scores = ascent.value - self.penalty * kept
        u = placed(u, self.own, ascent.point)
        return Maximum(u, off, ascent.value, scores, ascent.curvature, bool(ascent.converged.all()))

    def better(self, old: Maximum, new: Maximum) -> Maximum:
        """Take each pulsar from whichever point is higher for it. Their common parameters must agree."""
        wins, index = new.scores > old.scores, self.own.index
        return Maximum(
            placed(old.u, self.own, np.where(wins[:, None], new.u[index], old.u[index])),
            placed(old.off, self.own, np.where(wins[:, None], new.off[index], old.off[index])),
            np.where(wins, new.values, old.values),
            np.where(wins, new.scores, old.scores),
            np.where(wins[:, None, None], new.curvature, old.curvature),
            old.converged and new.converged,
        )

    def scan(
        self, blocks: ParameterBlocks, process: ProcessMask, u: np.ndarray, *, elsewhere: bool = False
    ) -> np.ndarray:
        """Bracket a process's best amplitude: for a middling shape, or for two unlike its present one."""
        floor, ceiling = self.posterior.floor[blocks.index], self.posterior.ceiling[blocks.index]
        here = u[blocks.index]
        shapes: Iterable[float | np.ndarray] = (0.5,)  # quantiles of the spectral index's prior
        if elsewhere and process.shape.any():
            now = (here - floor) / np.maximum(ceiling - floor, 1e-300)
            shapes = [(now + shift + self.rng.uniform(-0.1, 0.1, now.shape)) % 1 for shift in (1 / 3, 2 / 3)]
        objective = self.posterior.objective(blocks, u)
        best, highest = here, np.full(len(here), -np.inf)
        for quantile in shapes:
            points = np.where(process.shape, floor + quantile * (ceiling - floor), here)
            low, high = floor, ceiling
            for _ in range(_BISECTIONS):
                points = np.where(process.amplitude, (low + high) / 2, points)
                values, gradient = objective(points)
                low, high = np.where(gradient > 0, points, low), np.where(gradient > 0, high, points)
            best = np.where((values > highest)[:, None], points, best)
            highest = np.maximum(values, highest)
        return placed(u, blocks, best)

    def afresh(self, u: np.ndarray, turn: int) -> Maximum:
        """Fit the pulsars from scratch. The first process takes most power, so `turn` rotates them."""
        posterior, index = self.posterior, self.own.index
        start = posterior.start[index]
        if turn:
            drawn = self.rng.uniform(posterior.floor, posterior.ceiling)
            drawn = np.where(posterior.white, posterior.start + self.rng.uniform(0, 0.5, drawn.size), drawn)
            amplitudes = sum(process.amplitude for process in self.own.processes) > 0
            start = np.where(amplitudes, start, drawn.clip(posterior.lower, posterior.upper)[index])
        u = placed(u, self.own, start)
        processes = self.own.processes
        for place in range(len(processes)):
            u = self.scan(self.own, processes[(place + turn) % len(processes)], u, elsewhere=turn > 0)
        return self.seek_dates(self.ascend(u, self.none_off))

    def _best_other_dates(self, u: np.ndarray, dates: dict[int, int]) -> np.ndarray:
        """Move one date of each block in `dates` to the best of its other gaps, with all else held."""
        trials = {i: other_dates(self.posterior.gaps[i], u[i]) for i in dates.values()}
        points = np.tile(u, (max(map(len, trials.values())), 1))
        for i, values in trials.items():
            points[:, i] = np.resize(values, len(points))
        best = np.argmax([self.posterior.evaluate(each)[0] for each in points], axis=0)
        u = u.copy()
        for block, i in dates.items():
            u[i] = points[best[block], i]
        return u

    def seek_dates(self, point: Maximum) -> Maximum:
        """Try each event in other gaps between the observations, for as long as that gains."""
        movable = [
            [i for i in row if len(self.posterior.gaps.get(i, ())) > 1] for row in self.own.index.tolist()
        ]
        for event in range(max(map(len, movable))):
            dates = {block: own[event] for block, own in enumerate(movable) if event < len(own)}
            for _ in range(_MOST_ROUNDS):
                u, before = self._best_other_dates(point.u, dates), point.scores
                point = self.better(point, self.ascend(u, point.off, point.curvature))
                dates = {b: i for b, i in dates.items() if point.scores[b] > before[b] + _WORTHWHILE}
                if not dates:
                    break
        return point

    def rescan(self, point: Maximum, process: ProcessMask, *, elsewhere: bool = False) -> Maximum:
        """Bracket one process's amplitude again and refit, which recovers it from a low amplitude."""
        u = self.scan(self.own, process, point.u, elsewhere=elsewhere)
        off = placed(point.off, self.own, point.off[self.own.index] & ~(process.amplitude | process.shape))
        return self.better(point, self.ascend(u, off))

    def _without(self, point: Maximum, process: ProcessMask, pulsars: np.ndarray) -> Maximum:
        index = self.own.index
        mask = (process.amplitude | process.shape) & pulsars[:, None]
        u = placed(
            point.u, self.own, np.where(mask & process.amplitude, self.posterior.floor[index], point.u[index])
        )
        return self.ascend(u, placed(point.off, self.own, point.off[index] | mask))

    def prune(self, point: Maximum) -> Maximum:
        """Switch off each pulsar's red noise if it raises ln posterior by less than the penalty."""
        for process in self.red if self.penalty else ():
            point = self.better(point, self._without(point, process, np.ones(len(point.values), dtype=bool)))
        return point

    def ascend_common(self, point: Maximum) -> Maximum:
        """Maximise the profile posterior of the common parameters, refitting the pulsars at each step."""
        if not self.common.index.size:
            return point
        index = self.common.index
        best = replace(point, scores=np.full_like(point.scores, -np.inf))

        def profile(shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal best
            trial = self.ascend(placed(best.u, self.common, shared), best.off, best.curvature)
            best = max(trial, best, key=_score)
            return np.array([trial.score]), self.posterior.evaluate(trial.u)[1][index]

        lower, upper = self.posterior.lower[index], self.posterior.upper[index]
        # The pulsars are refitted only to a tolerance, which a shorter step would mistake for curvature.
        ascent = climb(
            profile, point.u[index], lower, upper, tolerance=self.tolerance, probe=0.02, max_steps=60
        )
        return replace(best, converged=best.converged and bool(ascent.converged[0]))

    def settle(self, point: Maximum) -> Maximum:
        """Fit the common process and choose the pulsars' red noise in turn, until neither moves."""
        for _ in range(_MOST_ROUNDS):
            before = point = self.ascend_common(point)
            for process in self.red:
                point = self.rescan(point, process)
            point = self.prune(point)
            if (point.scores - before.scores).max() < _WORTHWHILE:
                return point
        return point

    def scan_common(self, point: Maximum, *, elsewhere: bool = False) -> Maximum:
        """Bracket each common amplitude with the pulsars' noise held, and then refit the pulsars."""
        u = point.u
        for process in self.common.processes:
            u = self.scan(self.common, process, u, elsewhere=elsewhere)
        return self.ascend(u, point.off, point.curvature)

    def hand_over(self, point: Maximum) -> Maximum:
        """Give the common process the red noise of the quieter half of the pulsars that have some."""
        posterior, index = self.posterior, self.common.index
        silent = point
        for process in self.red:
            silent = self._without(silent, process, np.ones(len(point.values), dtype=bool))
        amplitude = self.common.processes[0].amplitude
        levels = np.linspace(posterior.floor[index], posterior.ceiling[index], 12)
        trials = [placed(silent.u, self.common, np.where(amplitude, at, silent.u[index])) for at in levels]
        loudness = np.argmax([posterior.evaluate(u)[0] for u in trials], axis=0)
        evident = point.values - silent.values > _EVIDENT
        quiet = ~evident | (loudness <= np.median(loudness[evident])) if evident.any() else ~evident
        mixed = self.better(point, replace(silent, scores=np.where(quiet, np.inf, -np.inf)))
        return self.scan_common(mixed)

    def from_nothing(self) -> tuple[Maximum, Maximum]:
        """Return the best point found, and the best one with no common process."""
        alone = self.afresh(self.posterior.start, 0)
        pruned = self.prune(alone)
        if not self.common.index.size:
            return pruned, pruned
        if not (self.red and self.common.processes):
            return self.ascend_common(self.scan_common(pruned)), pruned
        best = self.settle(self.hand_over(alone))
        if pruned.score > best.score - _HOPELESS:
            best = max(best, self.settle(self.scan_common(pruned)), key=_score)
        return best, pruned

    def restart(self, point: Maximum, turn: int, *, common_too: bool) -> Maximum:
        """Look for higher maxima from other starting points."""
        before = point
        for process in self.own.processes:
            point = self.rescan(point, process, elsewhere=True)
        # With a single process and nothing else, that rescan was already a start from nothing.
        if len(self.own.processes) != 1 or self.own.index.shape[1] > 2:
            point = self.better(point, self.afresh(point.u, turn))
        point = self.prune(point)
        if point.score > before.score + _WORTHWHILE:
            point = self.ascend_common(point)
        if common_too and self.common.processes:
            point = max(point, self.ascend_common(self.scan_common(point, elsewhere=True)), key=_score)
        return point

    def run(self, start: np.ndarray | None, restarts: int) -> tuple[Maximum, float]:
        """Return the maximum, and how far above the best point with no common process it is."""
        found, baseline = [], -np.inf
        if start is not None:
            # Pruning goes first, or the pulsars' own red noise would take over the common process.
            pruned = self.prune(self.seek_dates(self.ascend(start, self.none_off)))
            found.append(self.settle(pruned) if self.penalty else self.ascend_common(pruned))
        if start is None or restarts:
            point, alone = self.from_nothing()
            found.append(point)
            baseline = alone.score
        point = max(found, key=_score)
        for turn in range(1, restarts + 1):
            point = self.restart(point, turn, common_too=point.score < baseline + _HOPELESS)
        point = self.seek_dates(point)
        point = self.ascend_common(self.ascend(point.u, point.off, point.curvature, confirm=True))
        if self.common.processes and point.score < baseline + _HOPELESS:
            floor = placed(point.u, self.common, self.posterior.start[self.common.index])
            baseline = max(baseline, self.ascend(floor, point.off, point.curvature).score)
        return point, point.score - baseline


def _score(point: Maximum) -> float:
    return point.score
