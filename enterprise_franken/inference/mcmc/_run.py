"""The course of a run: windows of warm-up, each followed by tuning, and then draws until they are enough.

A *sweep* updates every Gibbs block once. Tuning and convergence checks come at set numbers of sweeps, and
the random numbers are seeded by the sweep count. So the draws do not depend on where a run was stopped and
resumed, or on how its chains were divided among workers.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.kernels import Array
from enterprise_franken.backend.runtime import check_against_cpu, on_cpu
from enterprise_franken.inference._convergence import autocorrelation_times
from enterprise_franken.inference._pool import WorkerPool
from enterprise_franken.inference.mcmc._blocks import TuningData
from enterprise_franken.inference.mcmc._coordinates import Coordinates
from enterprise_franken.inference.mcmc._device import Compiler
from enterprise_franken.inference.mcmc._scan import NarrowSignal, scan
from enterprise_franken.inference.mcmc._state import Random

# Each window's sweeps, and the power of the likelihood at its start and its end. The tempered windows
# find the modes, and their draws stay in the proposals.
_WARM_UP = ((10, 0.02, 0.4), (10, 0.4, 0.4), (20, 0.4, 0.4), (10, 1, 1), (15, 1, 1), (25, 1, 1))
_LAST = len(_WARM_UP) - 1
_SCANNED = 4  # the window before which narrow peaks are sought, once the noise has settled
# The numbers of draws at which the proposals are fitted again. Each fit leaves the posterior invariant.
_TUNINGS, _MOST_FITTED = (50, 150, 400, 1000), 2000
_WANTED_TIME = 2.0  # the autocorrelation time to aim for, in sweeps
_START_ATTEMPTS = 200
# In operations: a chain's sweep that repays a core or a device of its own, and the work between two stops.
_OWN_CORE, _OWN_DEVICE, _SLICE = 8e8, 1e8, 6e10
_SLICE_SWEEPS = (6, 200)  # With fewer, the workers would spend a quarter of their time starting and waiting.


class Swept(NamedTuple):
    """The result of one sweep. Each array has a row for each chain."""

    position: Array
    hidden: Array  # the rest of the chains' state: auxiliary variables and cached likelihoods
    row: Array  # the draw's parameters and its log-likelihood
    extra: Array  # whatever else the sampler keeps of a draw


#: One sweep, from the random numbers, `position`, `hidden` and the inverse temperature β.
Sweep = Callable[[Random, Array, Array, Array], Swept]


@dataclass(frozen=True)
class State:
    """A checkpoint: all that a run needs to go on. It holds parameters, never coordinates or proposals."""

    sweeps: int  # made so far
    window: int  # of the warm-up, which is over after the last
    due: int  # the target length of `rows`: the end of this window, or the next convergence check
    x: np.ndarray  # (chains, parameters)
    hidden: np.ndarray
    rows: np.ndarray  # (chains, sweeps, parameters + 1), of this window or since the warm-up
    extra: np.ndarray
    fitted: np.ndarray  # (draws, parameters): what the proposals are fitted to
    tempered: np.ndarray
    peaks: np.ndarray  # see `scan`
    effort: np.ndarray
    adapted: np.ndarray  # the sampler's own settings

    @property
    def warm(self) -> bool:
        return self.window > _LAST


class Sampler(Protocol):
    """What `Run` needs of a sampler. `kernel` builds its sweep, and `hidden` starts `Swept.hidden`."""

    coordinates: Coordinates
    cost: float  # about how many operations a sweep of one chain takes
    halved_from: float  # above this cost, the chains are run in batches of two
    patience: int  # how many times the usual warm-up it needs

    def lnlike(self, z: Array) -> Array:
        """Return ln L at one position, which is used to check a starting point and a device."""

    @property
    def narrow(self) -> list[NarrowSignal]: ...

    def near(self, z: np.ndarray, places: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function for ln L at a stack of positions that differ from z only at `places`."""

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        """Revise `state.adapted` before a window of the warm-up, when `left` windows remain."""

    def kernel(self, seen: TuningData, adapted: np.ndarray) -> Sweep: ...


class Run:
    """Chains of one sampler. `moved` is called whenever `state` is worth saving."""

    def __init__(
        self, sampler: Sampler, chains: int, seed: int, pool: WorkerPool, state: State | None = None
    ) -> None:
        self.sampler, self.seed, self.pool = sampler, seed, pool
        self.moved: Callable[[], None] = lambda: None
        self._compiler = None if on_cpu(pool.device) or sampler.cost < _OWN_DEVICE else Compiler(pool.device)
        # Chains in one batch share Python's overhead, and those in different batches can have a core each.
        size = 1 if sampler.cost > _OWN_CORE else 2 if sampler.cost > sampler.halved_from else chains
        self._batches = np.array_split(np.arange(chains), 1 if self._compiler else -(-chains // size))
        self._kernel: Any = None
        self.state = state or self._start(chains)
        if self._compiler:
            z = sampler.coordinates.position(self.state.x)
            check = self._compiler(sampler.lnlike, z[0])
            check_against_cpu(pool.device, [check(each)[0] for each in z], list(map(sampler.lnlike, z)))

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    @np.errstate(all="ignore")
    def _start(self, chains: int) -> State:
        """Spread the chains over the prior, each at a point where the posterior is not zero."""
        coordinates, rng, starts = self.sampler.coordinates, self._rng(0), []
        trials = rng.standard_normal((chains * _START_ATTEMPTS, coordinates.size))
        # With dozens of backends, some EQUAD is outside its prior in every one of those.
        for z in itertools.chain(trials, map(coordinates.with_allowed_equads, trials)):
            if np.isfinite(coordinates.with_prior(z)[1]) and np.isfinite(self.sampler.lnlike(z)):
                starts.append(z)
            if len(starts) == chains:
                break
        else:
            raise FrankenError(
                f"The prior or the likelihood is zero at nearly all of {chains * _START_ATTEMPTS} starting "
                "points. Check the model, and give a sampler to any parameter whose prior is your own."
            )
        z = np.array(starts)
        rows, none = np.zeros((chains, 0, z.shape[1] + 1)), z[:0]
        x, hidden, effort = coordinates.parameters(z), self.sampler.hidden(z, rng), np.ones(z.shape[1])
        peaks = np.zeros((0, 1 + 2 * z.shape[1]))
        state = State(
            0, 0, self._length(0), np.asarray(x), hidden, rows, rows, none, none, peaks, effort, np.zeros(0)
        )
        return self.sampler.adapt(state, len(_WARM_UP), rng)

    def _length(self, window: int) -> int:
        return (_WARM_UP[window][0] if window <= _LAST else _TUNINGS[0]) * self.sampler.patience

    def _begin(self, window: int, **changes: Any) -> None:
        state = replace(self.state, **changes)
        if window <= _LAST:
            state = self.sampler.adapt(state, len(_WARM_UP) - window, self._rng(1, state.sweeps))
        if _SCANNED <= window <= _LAST and (window == _SCANNED or not len(state.peaks)):
            state = replace(state, peaks=self._scan(state))
        empty = state.rows[:, :0].copy()
        self.state = replace(state, window=window, due=self._length(window), rows=empty, extra=empty)
        self._kernel = None

    @np.errstate(all="ignore")
    def _scan(self, state: State) -> np.ndarray:
        z, rng = self.sampler.coordinates.position(state.x[0]), self._rng(5, state.sweeps)
        signals = [each for each in self.sampler.narrow if each.searchable]
        return np.vstack(
            [state.peaks[:0], *(scan(each, z, self.sampler.near(z, each.places), rng) for each in signals)]
        )

    def start_near(self, draws: np.ndarray, windows: int, **changes: Any) -> None:
        """Start anew among the draws, (draws, parameters), of a posterior much like this one.

        Only the last few `windows` of the warm-up are made.
        """
        rng = self._rng(2, self.state.sweeps)
        x, draws = rng.choice(draws, len(self.state.x)), draws[:: -(-len(draws) // _MOST_FITTED)]
        hidden = self.sampler.hidden(self.sampler.coordinates.position(x), rng)
        tempered = self.state.tempered if len(self.state.tempered) else draws
        empty = self.state.rows[:, :0]
        changes = {"x": x, "hidden": hidden, "fitted": draws, "tempered": tempered, "rows": empty, **changes}
        self._begin(len(_WARM_UP) - windows, **changes)

    def _tune(self, kept: np.ndarray, timed: bool) -> dict[str, Any]:
        draws, state = kept.reshape(len(kept) * kept.shape[1], -1), self.state
        if not timed:
            return {"fitted": draws}
        times = autocorrelation_times(self.sampler.coordinates.position(kept))
        effort = np.clip(state.effort * np.clip((times - 1) / (_WANTED_TIME - 1), 0.8, 1.5), 0.6, 3.0)
        if state.warm and kept.shape[1] < _TUNINGS[1]:
            draws = np.concatenate([state.fitted, draws])
        return {"fitted": draws[:: -(-len(draws) // _MOST_FITTED)], "effort": effort}

    def _end_window(self) -> None:
        window, rows = self.state.window, self.state.rows[..., :-1]
        # The first part of an early window still remembers the one before.
        changes = self._tune(rows[:, 0 if window == _LAST else rows.shape[1] // 3 :], timed=window == _LAST)
        if _WARM_UP[window][2] < 1:
            changes["tempered"] = changes["fitted"]
        self._begin(window + 1, **changes)

    def _sweeper(self) -> Callable[[np.random.Generator, np.ndarray, np.ndarray, float], Any]:
        if self._kernel is None:
            state, position = self.state, self.sampler.coordinates.position
            searching, rng = state.window < _LAST, self._rng(3, state.window)
            seen = TuningData(
                position(state.fitted), position(state.tempered), state.peaks, state.effort, searching, rng
            )
            sweep = self.sampler.kernel(seen, state.adapted)
            self._kernel = (
                self._compiler.sweep(sweep, state.x, state.hidden, 1.0) if self._compiler else sweep
            )
        return self._kernel

    def sweep(self, count: int) -> None:
        """Make `count` more sweeps, without tuning or checking convergence."""
        state, sweep, coordinates = self.state, self._sweeper(), self.sampler.coordinates
        powers = np.ones(count)
        if not state.warm:
            _, first, last = _WARM_UP[state.window]
            powers = np.geomspace(first, last, state.due)[state.rows.shape[1] :][:count]

        @np.errstate(all="ignore")
        def advance(batch: np.ndarray) -> list[np.ndarray]:
            z, hidden, taken = coordinates.position(state.x[batch]), state.hidden[batch], []
            rng = self._rng(4, state.sweeps, batch[0])
            for power in powers:
                z, hidden, *draw = sweep(rng, z, hidden, power)
                taken.append(draw)
            draws = [np.stack(each, 1) for each in zip(*taken, strict=True)]
            return [np.asarray(coordinates.parameters(z)), hidden, *draws]

        found = self.pool.map(advance, self._batches, self.sampler.cost * len(powers) * len(state.x))
        x, hidden, rows, extra = map(np.concatenate, zip(*found, strict=True))
        if state.rows.shape[1]:
            rows, extra = np.hstack([state.rows, rows]), np.hstack([state.extra, extra])
        self.state = replace(
            state, sweeps=state.sweeps + len(powers), x=x, hidden=hidden, rows=rows, extra=extra
        )
        self.pool.count(len(powers))

    def _step(self) -> None:
        """Make some sweeps towards the target length, and tune the proposals if it is time to."""
        self.pool.check()
        state, length = self.state, self.state.rows.shape[1]
        tunings = [each for each in _TUNINGS if state.warm and each > length]
        most = int(np.clip(_SLICE / (self.sampler.cost * len(state.x)), *_SLICE_SWEEPS))
        self.sweep(min(most, min([state.due, *tunings]) - length))
        if not state.warm and self.state.rows.shape[1] >= state.due:
            self._end_window()
        elif self.state.rows.shape[1] in tunings:
            self.state = replace(self.state, **self._tune(self.state.rows[..., :-1], True))
            self._kernel = None
        self.moved()

    def warm_up(self) -> None:
        while not self.state.warm:
            self._step()

    def sample_to_target(self) -> None:
        """Finish the warm-up, and sample until the chains have the target length, `state.due`."""
        while not self.state.warm or self.state.rows.shape[1] < self.state.due:
            self._step()

    def grow(self, factor: float) -> None:
        """Set the target length to `factor` times the present length."""
        self.state = replace(self.state, due=math.ceil(factor * self.state.rows.shape[1]))

    def extend(self, factor: float) -> None:
        """Reach the target length, and then make the chains `factor` times as long."""
        self.sample_to_target()
        self.grow(factor)
        self.sample_to_target()

    def plan(self, shortfall: float, rhat: float) -> None:
        """Set the next convergence check, for chains that should be `shortfall` times as long.

        Long chains with a large `rhat` were probably stuck at first, so their draws so far become warm-up.
        """
        length = self.state.rows.shape[1]
        if rhat > 1.15 and length >= max(4 * _TUNINGS[0], self.state.sweeps - length):
            self._begin(_LAST + 1, **self._tune(self.state.rows[:, length // 2 :, :-1], timed=False))
        else:
            self.grow(float(np.clip(shortfall, 1.1, 1.6)))

    def preview(self, count: int) -> State:
        """Return a state with at least `count` draws, to show for a run cut short. The run is unchanged."""
        state = self.state
        if state.warm and state.rows.shape[1] >= count:
            return state
        self.state = replace(state, window=_LAST + 1, rows=state.rows[:, :0])
        self._kernel = None
        self.sweep(count)
        shown, self.state, self._kernel = replace(self.state, window=0), state, None
        return shown
