"""The course of a run: windows of warm-up, each followed by tuning, and then draws until they converge.

Every decision falls at a set number of sweeps, and each sweep has its own random key. So the draws do
not depend on where a run was stopped and resumed, or on how its chains were shared out.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from enterprise_franken.backend.runtime import on_cpu
from enterprise_franken.inference._convergence import USUAL_ESS, Convergence, bulk_ess, diagnose
from enterprise_franken.inference.posterior._chains import Chains, Positions
from enterprise_franken.inference.posterior.sweep import Experience, first_kernel, tune
from enterprise_franken.inference.posterior.target import Density, find_structure


class Window(NamedTuple):
    sweeps: int
    first_power: float  # of the likelihood
    power: float
    timed: bool = False  # whether its autocorrelation times are to set the effort


# The tempered windows find the modes, and their draws stay in the proposals.
_WARM_UP = (
    Window(30, 0.02, 0.4),
    Window(30, 0.4, 0.4),
    Window(60, 0.4, 0.4),
    Window(30, 1.0, 1.0),
    Window(45, 1.0, 1.0),
    Window(70, 1.0, 1.0, timed=True),
)
# The last window is repeated while an autocorrelation time is longer than this, within so many sweeps.
_STUCK_TIME, _LONGEST_WARM_UP = 25, 700
_FIRST_LOOK = 300
# The numbers of draws at which the kernel is tuned again. Every kernel keeps the posterior, so they stay.
_TUNINGS = (100, 200, 400, 800)
# A look at the draws sets the next one between these multiples of their number.
_LEAST_GROWTH, _MOST_GROWTH = 1.08, 1.5
# Draws that would have to be this many times as long, and far more than usual, become warm-up.
_TOO_SLOW, _USUAL_SWEEPS = 2.5, 2000
_MOST_KEPT, _SETTLING = 6000, 30


@dataclass(frozen=True)
class State:
    """All that a run needs to go on."""

    sweeps: int  # made so far
    window: int  # past the warm-up, it counts on by one for each return to it
    due: int  # the length of `rows` at the next decision
    warm: bool  # whether the warm-up is over
    # (chains, sweeps, parameters + 1): this window's draws and their log-likelihoods, if those are known.
    rows: np.ndarray
    glimpse: np.ndarray  # a few rows to show for a run that was cut short in its warm-up
    earlier: np.ndarray  # (draws, parameters): the window before, in the chains' coordinates
    tempered: np.ndarray
    positions: list[np.ndarray]  # the leaves of `Positions`
    kernel: list[np.ndarray]  # and those of `Kernel`


def _fits(tree: Any, leaves: list[np.ndarray]) -> bool:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)] == [leaf.shape for leaf in leaves]


class Run:
    """Chains on one density. Under MPI, every rank makes the same calls and holds the same `state`."""

    def __init__(self, density: Density, chains: int, seed: int, device: Any, comm: Any) -> None:
        self.density, self._seed, self._count = density, seed, chains
        self._target = find_structure(density, at_once=not on_cpu(device))
        self._chains = Chains(self._target, chains, seed, device, comm)
        self._kernel = first_kernel(self._target)
        self.convergence: Convergence | None = None  # at the last look
        self.state: State

    @property
    def common(self) -> np.ndarray:
        return self._target.common

    def disperse(self) -> None:
        """Start from the prior."""
        self._chains.disperse(self.density, self._kernel)
        self._begin(0, np.zeros((0, len(self.density.names))))

    def start_near(self, draws: np.ndarray) -> None:
        """Start from the draws, (draws, parameters), of densities much like this one."""
        near = self._target.coordinates.position(draws)
        rng = np.random.default_rng(self._seed)
        self._chains.disperse(self.density, self._kernel, lambda: draws[rng.integers(len(draws))])
        self._tune(near, near, None)
        self._begin(len(_WARM_UP) - 2, near)

    def start_after(self, other: State) -> None:
        """Take over the chains and proposals of a run of the same parameters, if it has the same steps."""
        blank, (z, *_) = self._chains.blank(self._kernel), other.positions
        if not _fits((blank.z, self._kernel), [z, *other.kernel]):
            return self.disperse()
        self._kernel = jax.tree.unflatten(jax.tree.structure(self._kernel), other.kernel)
        self._chains.place(blank._replace(z=z), self._kernel)
        self._begin(len(_WARM_UP) - 1, other.tempered)
        earlier = self._target.coordinates.position(other.rows[..., :-1]).reshape(-1, z.shape[1])
        self.state = replace(self.state, earlier=earlier[-_MOST_KEPT:])

    def _begin(self, window: int, tempered: np.ndarray) -> None:
        rows = np.zeros((self._count, 0, tempered.shape[1] + 1))
        due = _WARM_UP[window].sweeps
        self.state = State(0, window, due, False, rows, rows, tempered[:0], tempered, *self._leaves())

    def restore(self, state: State) -> None:
        fresh = self._chains.blank(self._kernel), self._kernel
        stored = [*state.positions, *state.kernel]
        if not _fits(fresh, stored):
            return self._adopt(state)
        positions, self._kernel = jax.tree.unflatten(jax.tree.structure(fresh), stored)
        self._chains.place(positions, self._kernel)
        self.state = state

    def _adopt(self, state: State) -> None:
        """Go on from chains whose steps another release arranged. Their draws stay; a warm-up is repeated."""
        if not (state.warm and state.rows.shape[1]):
            return self.disperse()
        kept = self._target.coordinates.position(state.rows[..., :-1])
        self._chains.place(self._chains.blank(self._kernel)._replace(z=kept[:, -1]), self._kernel)
        draws = kept.reshape(-1, kept.shape[-1])[-_MOST_KEPT:]
        self._tune(draws, state.tempered, None)
        # Any shared coefficients start from zero, which the draws should not remember.
        self._chains.advance(self._kernel, state.sweeps, np.ones(_SETTLING))
        positions, kernel = self._leaves()
        self.state = replace(
            state, sweeps=state.sweeps + _SETTLING, earlier=draws[:0], positions=positions, kernel=kernel
        )

    def _leaves(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return jax.tree.leaves(self._chains.positions()), list(map(np.asarray, jax.tree.leaves(self._kernel)))

    def sweep(self, count: int) -> None:
        """Make `count` more sweeps, and decide nothing."""
        state, powers = self.state, np.ones(count)
        if not state.warm:
            window = _WARM_UP[state.window]
            powers = np.geomspace(window.first_power, window.power, window.sweeps)[state.rows.shape[1] :][
                :count
            ]
        rows = np.concatenate([state.rows, self._advance(powers)], axis=1)
        self.state = replace(state, sweeps=state.sweeps + len(powers), rows=rows, positions=self._leaves()[0])

    def ensure_draws(self, count: int) -> None:
        """Have `count` untempered draws to show, and leave the course of the run as it was."""
        if self.state.warm:
            if (missing := count - self.state.rows.shape[1]) > 0:
                self.sweep(missing)
        else:
            self.restore(replace(self.state, glimpse=self._advance(np.ones(count))))

    def _advance(self, powers: np.ndarray) -> np.ndarray:
        rows = self._chains.advance(self._kernel, self.state.sweeps, powers)
        if self._target.likelihood.shared:  # the chains know the likelihood only given their coefficients
            rows[..., -1] = np.nan
        return rows

    def advance(self, most: int, wanted_ess: float) -> bool:
        """Make up to `most` sweeps, and any decision that is then due. Return whether they have converged."""
        length = self.state.rows.shape[1]
        tunings = [each for each in _TUNINGS if self.state.warm and each > length]
        if (left := min([self.state.due, *tunings]) - length) > 0:
            self.sweep(min(most, left))
            if self.state.rows.shape[1] in tunings:
                self._tune_again()
        if self.state.rows.shape[1] < self.state.due:
            return False
        if not self.state.warm:
            self._next_window()
            return False
        return self._look(wanted_ess)

    def sweeps_left(self) -> int:
        """An estimate."""
        length = self.state.rows.shape[1]
        if self.state.warm and self.convergence is not None:
            return max(self.state.due - length, self._needed - length)
        later = sum(window.sweeps for window in _WARM_UP[self.state.window + 1 :])
        return self.state.due - length + later + (2 if not self.state.warm else 1) * _FIRST_LOOK

    def _look(self, wanted_ess: float) -> bool:
        length = self.state.rows.shape[1]
        self.convergence = found = diagnose(self.state.rows[..., :-1], self.density.names, wanted_ess)
        if found.converged:
            return True
        usual = replace(found, wanted_ess=USUAL_ESS).shortfall.max()
        returns = self.state.window - len(_WARM_UP)
        if (
            usual > _TOO_SLOW
            and usual * length > _USUAL_SWEEPS * 2**returns
            and length >= _FIRST_LOOK * 2**returns
        ):
            self._next_window()
            return False
        self._needed = math.ceil(length * min(found.shortfall.max(), 100))
        due = np.clip(self._needed, _LEAST_GROWTH * length, _MOST_GROWTH * length)
        self.state = replace(self.state, due=math.ceil(due))
        return False

    def _tune_again(self) -> None:
        state, kept = self.state, self.state.rows[..., :-1]
        recent = kept[:, max(each for each in (0, *_TUNINGS) if each < kept.shape[1]) :]
        times = recent[..., 0].size / np.maximum(bulk_ess(recent), 1)
        draws = self._target.coordinates.position(kept).reshape(-1, kept.shape[-1])
        self._tune(np.concatenate([state.earlier, draws])[-_MOST_KEPT:], state.tempered, times, state.sweeps)
        positions, kernel = self._leaves()
        self.state = replace(state, positions=positions, kernel=kernel)

    def _next_window(self) -> None:
        state = self.state
        window = _WARM_UP[min(state.window, len(_WARM_UP) - 1)]
        # The first part of an early window still remembers the one before.
        kept = state.rows[:, 0 if window.timed else window.sweeps // 3 :, :-1]
        draws = self._target.coordinates.position(kept).reshape(-1, kept.shape[-1])
        tempered = draws if window.power < 1 else state.tempered
        times = len(draws) / np.maximum(bulk_ess(kept), 1) if window.timed else None
        stuck = times is not None and times.max() > _STUCK_TIME
        # What a stuck chain drew may be far from the posterior, and should not stay in the proposals.
        earlier = draws if window.timed and not stuck else draws[:0]
        self._tune(np.concatenate([state.earlier, draws])[-_MOST_KEPT:], tempered, times, state.sweeps)
        again = stuck and state.window == len(_WARM_UP) - 1 and state.sweeps < _LONGEST_WARM_UP
        number = state.window + (not again)
        warm, empty = number >= len(_WARM_UP), state.rows[:, :0]
        due = _FIRST_LOOK if warm else _WARM_UP[number].sweeps
        self.state = State(state.sweeps, number, due, warm, empty, empty, earlier, tempered, *self._leaves())
        self.convergence = None

    def _tune(
        self, draws: np.ndarray, tempered: np.ndarray, times: np.ndarray | None, sweeps: int = 0
    ) -> None:
        positions: Positions = self._chains.positions()
        seen = Experience(draws, tempered, [jumps.sum(axis=0) for jumps in positions.jumps], times)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(2, sweeps)))
        self._kernel = tune(self._target, self._kernel, seen, rng)
        self._chains.forget_jumps()
