"""Sample a model from each pulsar's stored noise draws, and draw more for the pulsars that need them."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from enterprise_franken._memory import return_free_memory
from enterprise_franken.backend.evaluate import SplitLikelihood
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference._convergence import LARGEST_RHAT, USUAL_ESS, Convergence, bulk_ess
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._pool import WorkerPool
from enterprise_franken.inference.array._chains import Chains, unsearched
from enterprise_franken.inference.array._errors import Influence, Weighed, growth_factors, variance_of, weigh
from enterprise_franken.inference.array._sweep import ArraySampler
from enterprise_franken.inference.mcmc import Run, State
from enterprise_franken.inference.noise import LOOSEST_RHAT, SPECTRA, NoiseRun, StoredNoise, advance_all
from enterprise_franken.inference.store import Draws

# The fraction of the allowed Monte Carlo variance that the first stage aims for, and the most it may take.
_AIM, _MOST = 0.5, 0.7
# The same for a pulsar's own parameters, which the second stage mixes faster. Where less is wanted of them
# than of the shared ones, it adds so little that the third number is both.
_OWN_AIM, _OWN_MOST, _MOST_OF_LESS = 0.65, 0.8, 0.9
# The most times that a pulsar's reference prior is replaced, and its most draws for each unit of wanted ESS.
_MOST_REFERENCES, _MOST_DRAWS = 4, 200
# Weights are judged at a few pilot draws. New ones would let a few more pulsars of a large array fail by
# chance, again and again. So they are kept unless this share of the pulsars has failed, or the posterior has
# moved from them by this many standard deviations. The latter restarts the warm-up, at most so many times.
_MANY_FAILED, _MOVED, _MOST_RESTARTS = 0.05, 1.5, 10

_weighed: "weakref.WeakKeyDictionary[StoredNoise, dict[bytes, Weighed]]" = weakref.WeakKeyDictionary()


def _weights_of(run: NoiseRun, spectra: np.ndarray) -> Weighed:
    known = _weighed.setdefault(run.draws, {})
    if (key := spectra.tobytes()) not in known:
        known[key] = weigh(run.table(), run.draws.state.rows[..., -1], spectra, run.variances)
    return known[key]


class TwoStages(Chains):
    """Runs both stages. `given` marks pulsars whose noise the user stored: their criteria are looser."""

    def __init__(
        self,
        density: Density,
        reported: np.ndarray,
        runs: Sequence[NoiseRun],
        given: Sequence[bool],
        chains: int,
        seed: int,
        pool: WorkerPool,
    ) -> None:
        super().__init__(density, reported)
        assert isinstance(density.split, SplitLikelihood)
        self.runs, self._shared = runs, density.split.shared
        self._chains, self._seed, self._pool, self._restarts = chains, seed, pool, 0
        most, largest = np.full(len(density.names), np.inf), np.full(len(density.names), LARGEST_RHAT)
        for run, stored in zip(runs, given, strict=True):
            if stored:
                most[run.pulsar.indices], largest[run.pulsar.indices] = run.ess / 4, LOOSEST_RHAT
        fault = unsearched(run.sampler for run in runs)
        self._blank = replace(self._blank, most_ess=most, largest_rhat=largest, fault=fault)
        self._array: Run | None = None
        # While there is no `_array`: the last one's state, and the digests of the noise draws that it used.
        self._left: State | None = None
        self._digests: dict[str, str] = {}
        self._near: np.ndarray | None = None

    @property
    def noise(self) -> dict[str, StoredNoise]:
        return {run.pulsar.name: run.stored for run in self.runs if run.stored}

    @property
    def state(self) -> State | None:
        return self._array.state if self._array else self._left

    @property
    def continues(self) -> bool:
        """Whether the restored run's chains can be continued, which needs the same noise draws."""
        return bool(self._digests)

    def restore(self, draws: Draws | None, state: State | None) -> None:
        """Go on from a saved run."""
        same = bool(
            draws and state and draws.noise == {name: each.digest for name, each in self.noise.items()}
        )
        self.keep(draws, all_of_them=not same)
        self._left, self._digests = state, draws.noise if draws and same else {}

    def start_near(self, draws: np.ndarray) -> None:
        """Start the second stage from `draws`, (draws, all parameters), of a similar posterior."""
        self._near = draws[:, self._shared]

    def _sampler(self, noise: Sequence[StoredNoise]) -> ArraySampler:
        tables = [run.table(stored, self._pool) for run, stored in zip(self.runs, noise, strict=True)]
        evidences = [each.state.rows[..., -1] for each in noise]
        return ArraySampler(
            self.density, tables, evidences, self._chains, lambda at: [w.weights for w in self._weigh(at)]
        )

    def _weigh(self, spectra: np.ndarray) -> list[Weighed]:
        pairs = list(zip(self.runs, spectra.swapaxes(0, 1), strict=True))
        new = [(run, own) for run, own in pairs if own.tobytes() not in _weighed.setdefault(run.draws, {})]
        cost = sum(run.draws.state.rows[..., 0].size for run, _ in new) * 2e3 * spectra.shape[-1] ** 2
        for (run, own), found in zip(
            new, self._pool.map(lambda pair: _weights_of(*pair), new, cost), strict=True
        ):
            _weighed[run.draws][own.tobytes()] = found
        return [_weights_of(*pair) for pair in pairs]

    def _second(self) -> Run:
        """Return the second stage's run, after finishing any first stage that still needs sweeps."""
        if self._array is None:
            advance_all([run for run in self.runs if run.needs_sweeps], self._pool)
            digests, left = {name: each.digest for name, each in self.noise.items()}, self._left
            usable = left if left and (digests == self._digests or left.warm) else None
            run = Run(
                self._sampler([run.draws for run in self.runs]), self._chains, self._seed, self._pool, usable
            )
            if usable and digests != self._digests:
                run.start_near(usable.fitted, 1 if len(usable.adapted) else 3)
            elif not usable and self._near is not None:
                run.start_near(self._near, 3)
            run.moved = lambda: self.save()
            self._array, self._digests = run, digests
            self._blank = replace(self._blank, fault=self._blank.fault or unsearched([run.sampler]))
        return self._array

    def _leave(self, **changes: Any) -> None:
        """Discard the second stage's draws, because the noise draws that they index are about to change."""
        if self._array:
            state = self._array.state
            self._left = replace(state, rows=state.rows[:, :0], extra=state.rows[:, :0], **changes)
        self._array, self._digests = None, {}
        self.save()

    def _signals(self, x: np.ndarray) -> np.ndarray:
        sampler = self._second().sampler
        assert isinstance(sampler, ArraySampler)
        return sampler.signals(x)

    def _weights(self) -> list[Weighed]:
        return self._weigh(self._signals(self._second().state.adapted))

    def _numbers(self, state: State, noise: Sequence[StoredNoise] = ()) -> np.ndarray:
        """Return the index of the stored noise draw behind each draw, (pulsars, chains, draws)."""
        noise = noise or [*self.noise.values()]
        starts = np.cumsum([0, *(each.state.rows[..., 0].size for each in noise[:-1])])
        return np.moveaxis(state.extra.reshape(*state.rows.shape[:2], len(noise)).astype(int) - starts, -1, 0)

    def _rows(self, state: State, noise: Sequence[StoredNoise] = ()) -> np.ndarray:
        noise = noise or [*self.noise.values()]
        rows = np.empty((*state.rows.shape[:2], len(self.density.names) + 1))
        rows[..., np.append(self._shared, -1)] = state.rows
        for run, stored, numbers in zip(self.runs, noise, self._numbers(state, noise), strict=True):
            rows[..., run.pulsar.indices] = np.concatenate(stored.values)[numbers]
        return rows

    def draws(self, preview: int = 0) -> Draws:
        """Return the draws so far. With `preview`, make at least that many and find the first-stage error."""
        state = self._array and self._array.state
        if state and state.warm and state.rows.shape[1] >= max(preview, 1):
            first_stage = self._first_stage()[0] if preview else np.inf
            return self._joined(self._rows(state), True, first_stage, noise=self._digests)
        rows = np.zeros((self._chains, 0, len(self.density.names) + 1))
        if preview and not self._blank.earlier:
            noise = self._pool.map_pulsars(lambda run, pool: run.preview(2, pool), self.runs)
            run = Run(self._sampler(noise), self._chains, self._seed, self._pool)
            rows = self._rows(run.preview(preview), noise)
        return self._joined(rows, False, noise=self._digests)

    def influences(self, values: np.ndarray, chains: np.ndarray, places: np.ndarray) -> list[Influence]:
        """Return each pulsar's `Influence` on the mean of `values`, a function at `rows[chains, places]`."""
        if np.count_nonzero(new := places >= self._blank.earlier) < 2:
            return [np.zeros((2, *run.draws.values.shape[:2])) for run in self.runs]
        numbers = self._numbers(self._second().state)
        each = zip(self._weights(), numbers[:, chains[new], places[new] - self._blank.earlier], strict=True)
        return [new.mean() * weighed.influence(values[new], own) for weighed, own in each]

    def _first_stage(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what the stored draws add to the variance of each parameter's CDF at its median.

        Also return each pulsar's part of that, (parameters, pulsars).
        """
        state, weights = self._second().state, self._weights()
        numbers = self._numbers(state)
        parts = np.zeros((len(self.density.names), len(self.runs)))
        for index, values in zip(self._shared, np.moveaxis(state.rows, -1, 0), strict=False):
            below = 1.0 * (values < np.median(values))
            parts[index] = [
                variance_of(w.influence(below.ravel(), own.ravel()))
                for w, own in zip(weights, numbers, strict=True)
            ]
        for number, (run, weighed) in enumerate(zip(self.runs, weights, strict=True)):
            parts[run.pulsar.indices, number] = weighed.own_errors(run.draws.values)[0]
        return parts.sum(axis=1).clip(0), parts

    def _lack(self, run: NoiseRun, weighed: Weighed, ess: float) -> float:
        """Return the factor by which the pulsar's draws must grow, for its own parameters' ESS and R-hat."""
        own, (variance, between) = run.pulsar.indices, weighed.own_errors(run.draws.values)
        wanted, largest = np.minimum(ess, self._blank.most_ess[own]), self._blank.largest_rhat[own]
        share = np.where(wanted < ess, _MOST_OF_LESS, _OWN_AIM)
        # Chains whose means have the variance b, in units of the posterior's, show an ESS of about 5 / b.
        apart = np.minimum((largest**2 - 1) * np.maximum(share, _MOST), np.maximum(4 / wanted, 0.025))
        return float(np.maximum(4 * variance * wanted / share, between / apart).max(initial=0))

    def _can_grow(self, run: NoiseRun, ess: float) -> bool:
        return run.draws.values[..., :1].size < _MOST_DRAWS * max(ess, USUAL_ESS) and bool(
            len(run.pulsar.indices)
        )

    def _mend(self, ess: float) -> bool:
        """Resample the pulsars with failed weights or too few draws. Return True if there are none."""
        pilot, latest = self._second().state.adapted, self._second().state.fitted
        if (abs(pilot.mean(axis=0) - latest.mean(axis=0)) > _MOVED * latest.std(axis=0)).any():
            if self._restarts == _MOST_RESTARTS:
                self._blank = replace(
                    self._blank, fault="the common parameters did not settle in the warm-up"
                )
                return True
            self._restarts += 1
            self._leave(adapted=np.zeros(0))
            return False
        pilots = dict(zip(self.runs, self._signals(pilot).swapaxes(0, 1), strict=True))
        wanting = dict(zip(self.runs, self._weights(), strict=True))
        failed = [
            run for run, weighed in wanting.items() if weighed.failed and run.draws.focus < _MOST_REFERENCES
        ]
        short = [
            run
            for run, weighed in wanting.items()
            if self._can_grow(run, ess) and self._lack(run, weighed, ess) > 1
        ]
        if not (failed or short):
            return True
        focus = self._new_references()

        def work(run: NoiseRun, pool: WorkerPool) -> None:
            if run in failed or not run.on_own_columns:
                run.change_reference(focus[self.runs.index(run)] if run in failed else None, pool)
                run.advance(pool)
            while (
                self._can_grow(run, ess) and (lack := self._lack(run, _weights_of(run, pilots[run]), ess)) > 1
            ):
                run.grow(min(1.2 * lack, 2.0))
                run.advance(pool)

        self._leave(**({"adapted": np.zeros(0)} if len(failed) > _MANY_FAILED * len(self.runs) else {}))
        advance_all(list(dict.fromkeys(failed + short)), self._pool, work)
        return False

    def _new_references(self) -> np.ndarray:
        """Return reference spectra, (pulsars, SPECTRA, k): posterior draws, some rescaled and one zero."""
        draws = self._second().state.fitted
        chosen = draws[np.linspace(0, len(draws) - 1, SPECTRA).astype(int)]
        scales = np.pad([0, 0.1, 0.3, 3, 10], (0, SPECTRA - 5), constant_values=1)
        spectra, size = self._signals(chosen).swapaxes(0, 1), self.runs[0].variances
        # A delay's columns get a variance that allows for its coefficients.
        spectra[..., size:] = (spectra[..., size:] ** 2).mean(axis=1, keepdims=True)
        return spectra * scales[:, None]

    def draw_more(self, variances: np.ndarray, share: float, longer: Mapping[str, StoredNoise]) -> bool:
        """Ask for draws that cut the sum of `variances` to the fraction `share`. Return False if none can.

        `longer` has any noise runs that another model's sampler has already extended, which are used first.
        """
        more = [
            r
            for r in self.runs
            if (new := longer.get(r.pulsar.name))
            and new.seed == r.draws.seed
            and new.values.size > r.draws.values.size
        ]
        if more:
            self._leave()
            return None in [run.adopt(longer[run.pulsar.name]) for run in more]
        variances = variances * [self._can_grow(run, USUAL_ESS) for run in self.runs]
        return self._grow(growth_factors(variances, self._costs(), share * variances.sum()))

    def _costs(self) -> np.ndarray:
        return np.array([run.sampler.cost * run.draws.values.shape[1] for run in self.runs])

    def _grow(self, factors: np.ndarray) -> bool:
        if not (factors > 1).any():
            return False
        self._leave()
        for run, factor in compress(zip(self.runs, factors, strict=True), factors > 1):
            if run.on_own_columns:
                run.grow(factor)
            else:
                run.change_reference(None, self._pool)
            run.save(run.draws)
        return True

    def _factors(self, found: Convergence, parts: np.ndarray, ess: float) -> np.ndarray:
        """How many times as many draws each pulsar needs, where a longer second stage would not do."""
        samples, factors = self._rows(self._second().state), np.ones(len(self.runs))
        costs, able = self._costs(), np.array([self._can_grow(run, ess) for run in self.runs])
        for index in np.flatnonzero(found.shortfall > 1):
            values, variances = samples[..., index, None], parts[index]
            within = max(found.ess[index], bulk_ess(values - np.median(values, axis=1, keepdims=True))[0])
            allowed = 1 / (4 * found.wanted_ess[index] * (np.pi / 2 if index in self._blank.reported else 1))
            # Chains that mix well and still disagree differ in their stored draws.
            apart = (
                within * (found.largest_rhat[index] ** 2 - 1) > 40
                and found.rhat[index] > found.largest_rhat[index]
            )
            of_own = _OWN_MOST if found.wanted_ess[index] >= ess else _MOST_OF_LESS
            most = _MOST if index in self._shared else of_own
            if (
                (within * allowed > 0.25 and variances.sum() > most * allowed)
                or apart
                or within * allowed > 3
            ):
                aim = min(_AIM * allowed, 0.7 * variances.sum())
                factors = np.maximum(factors, growth_factors(variances * able, costs, aim))
        return factors

    def _look(self, ess: float) -> Draws | None:
        """Sample up to the next convergence check. Return the draws if the run ends there, and else None."""
        self._second().warm_up()
        if not self._second().state.rows.shape[1] and not self._mend(ess):
            return None
        (run := self._second()).sample_to_target()
        first_stage, parts = self._first_stage()
        draws = self._joined(self._rows(run.state), True, first_stage, noise=self._digests)
        if failed := [
            r.pulsar.name for r, weighed in zip(self.runs, self._weights(), strict=True) if weighed.failed
        ]:
            return replace(
                draws, fault=f"too few of the noise draws of {listed(failed, 3)} suit this common process"
            )
        if (found := self._judged(draws, ess, self._pool.say)).converged:
            return replace(draws, finished=True)
        if not self._grow(self._factors(found, parts, ess)):
            if run.state.rows[..., 0].size > 5 * _MOST_DRAWS * max(ess, USUAL_ESS):
                return draws
            run.plan(found.shortfall.max(), found.rhat[self._shared].max(initial=1))
        return None

    def converge(self, ess: float) -> Draws:
        while (draws := self._look(ess)) is None:
            return_free_memory()
        return draws

    def extend(self, factor: float) -> Draws:
        """Lengthen the second stage's chains by `factor`, and return all their draws."""
        self._second().extend(factor)
        return self.draws()
