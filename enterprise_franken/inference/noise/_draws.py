"""One pulsar's noise draws: making them, keeping them, and reading them on a model's common columns."""

import contextlib
import hashlib
import json
import weakref
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.special import softmax

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.evaluate import OnCommon, SplitLikelihood
from enterprise_franken.backend.kernels import Array, for_rows
from enterprise_franken.inference import store
from enterprise_franken.inference._convergence import LARGEST_RHAT, USUAL_ESS, Convergence, diagnose
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._parallel import Alone
from enterprise_franken.inference._pool import OutOfTime, WorkerPool, now_and_then
from enterprise_franken.inference.mcmc import Run, State
from enterprise_franken.inference.noise._identity import Identity, identify
from enterprise_franken.inference.noise._reference import SPECTRA, Reference
from enterprise_franken.inference.noise._sampler import PulsarSampler

# The default ESS goes as 1 / √(cost of a sweep), which gives the least error for the work if all pulsars
# matter alike. It is `_MOST_ESS` for sweeps of up to `_CHEAP` operations.
_MOST_ESS, _LEAST_ESS, _CHEAP = 1200, 240, 3e7
LOOSEST_RHAT = 1.05
_MOST_BYTES = 8e9
# One call gives a pulsar up as not converged after this many sweeps for each unit of the wanted ESS.
_MOST_SWEEPS = 20


def too_many_draws(split: SplitLikelihood, count: float = _MOST_ESS) -> str | None:
    """Return a message if `count` draws of each pulsar would not fit in memory, and otherwise None."""
    if 4 * count * len(split.pulsars) * (split.common.width + 4) ** 2 <= _MOST_BYTES:
        return None
    return f"the noise draws would not fit in memory, as they take over {_MOST_BYTES / 1e9:g} GB"


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """A pulsar's run, as it is kept. It never changes: more draws make another."""

    identity: Identity
    state: State
    seed: int
    ess: float
    largest_rhat: float
    finished: bool = False  # whether it has reached that ESS and R-hat
    focus: int = 0  # how often its reference prior has been replaced by one suited to a particular model
    ln_priors: Sequence[float] = ()  # of the draws, chain after chain, once they are finished

    @property
    def values(self) -> np.ndarray:
        """The draws of the noise parameters θ, (chains, draws, the pulsar's parameters)."""
        return self.state.rows[..., :-2]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.state.rows.tobytes()).hexdigest()[:16]

    def convergence(self, least_ess: float) -> Convergence:
        return diagnose(self.values, self.identity.param_names, max(self.ess, least_ess), self.largest_rhat)

    def arrays(self) -> dict[str, np.ndarray]:
        header = {**vars(self), "identity": asdict(self.identity), "state": None}
        header.pop("digest", None)
        return {"noise": np.array(json.dumps(header)), **store.arrays_of(self.state)}

    @staticmethod
    def read(path: Path) -> "StoredNoise":
        with store.reading(path) as arrays:
            header = json.loads(str(arrays["noise"]))
            return StoredNoise(
                **header | {"identity": Identity(**header["identity"]), "state": store.state_of(arrays)}
            )


_conversions: weakref.WeakKeyDictionary[StoredNoise, dict[bytes, np.ndarray]] = weakref.WeakKeyDictionary()


class NoiseRun:
    """The first stage of one pulsar of a model. `save` is called with each block of new draws."""

    def __init__(self, density: Density, number: int, seed: int, chains: int) -> None:
        assert isinstance(density.split, SplitLikelihood)
        self._density, self._split, self._number, self._chains = density, density.split, number, chains
        self.pulsar = self._split.pulsars[number]
        self.variances = self._split.common.size  # how many of the common columns are not a delay's
        self.sampler = PulsarSampler(density, self.pulsar, self._split.common.frequencies)
        # By name, so that neither the order of the pulsars nor their company changes a pulsar's draws.
        self._seed = int(np.random.default_rng([seed, zlib.crc32(self.pulsar.name.encode())]).integers(2**62))
        self.save: Callable[[StoredNoise], None] = lambda stored: None
        self.stored: StoredNoise | None = None
        self._places: np.ndarray | None = np.arange(len(self.pulsar.common))
        self._sweeps_before = 0  # those of earlier calls
        self.aim()

    def aim(self, ess: float | None = None, *, most: float = _MOST_ESS) -> None:
        """Set the ESS and R-hat to reach. By default they depend on the cost of a sweep, up to `most`."""
        largest_rhat = LARGEST_RHAT
        if ess is None:
            ess = round(_MOST_ESS * (_CHEAP / self.sampler.cost) ** 0.5)
            ess = float(np.clip(min(ess, most), _LEAST_ESS, _MOST_ESS))
            largest_rhat = min(LOOSEST_RHAT, 1 + (LARGEST_RHAT - 1) * _MOST_ESS / ess)
        elif reason := too_many_draws(self._split, ess):
            raise FrankenError(f"An ESS of {ess:g} is too high: {reason}.")
        self._goal = ess, largest_rhat

    def adopt(self, stored: StoredNoise, *, new_goal: bool = False) -> str | None:
        """Take stored draws if they are of this pulsar's model, or say how they differ."""
        if (reason := stored.identity.difference(self._density, self.pulsar)) is None:
            if new_goal and (self._goal[0] > stored.ess or self._goal[1] < stored.largest_rhat):
                stored = replace(stored, ess=self._goal[0], largest_rhat=self._goal[1], finished=False)
            self.stored, self._places = stored, stored.identity.places_of(self.pulsar)
            self._goal, self._sweeps_before = (stored.ess, stored.largest_rhat), stored.state.sweeps
        return reason

    @property
    def ess(self) -> float:
        return self._goal[0]

    @property
    def draws(self) -> StoredNoise:
        assert self.stored is not None
        return self.stored

    @property
    def on_own_columns(self) -> bool:
        """Whether the stored draws were made beside this model's common columns, and so can be continued."""
        if self.stored is None or self._places is None:
            return self.stored is None
        return np.array_equal(self._places, np.arange(len(self.stored.identity.columns)))

    @property
    def needs_sweeps(self) -> bool:
        """Whether the draws are missing, unconverged, or fewer than `grow` asked for."""
        return (
            self.stored is None
            or not self.stored.finished
            or self.stored.state.due > self.stored.values.shape[1]
        )

    def _run(self, pool: WorkerPool) -> Run:
        if self.stored is not None and not self.on_own_columns:
            self.change_reference(None, pool)
        seed, state = (self.stored.seed, self.stored.state) if self.stored else (self._seed, None)
        run = Run(self.sampler, self._chains, seed, pool, state)
        self.stored = self.stored or StoredNoise(
            self._identity(run.state), run.state, self._seed, *self._goal
        )
        return run

    def _identity(self, state: State) -> Identity:
        """Return the model's `Identity`, checked in mid-prior and at a draw, where a change matters most."""
        return identify(
            self._density,
            self.pulsar,
            np.vstack([self._density.context.probes[0][self.pulsar.indices], state.x[0, :-1]]),
        )

    def _weighted_ess(self) -> float:
        """Return the ESS that leaves enough after reweighting, to judge by the reference spectra."""
        state = self.draws.state
        ln_weights = np.concatenate(state.extra[..., -SPECTRA:] - state.rows[..., -1:])
        share = np.median(1 / (softmax(ln_weights.clip(-1e300), axis=0) ** 2).sum(axis=0)) / len(ln_weights)
        return float(min(self.draws.ess, _LEAST_ESS) * np.clip(0.75 / share, 1, 3))

    def grow(self, factor: float) -> None:
        state = self.draws.state
        self.stored = replace(self.draws, state=replace(state, due=int(factor * state.rows.shape[1]) + 1))

    def change_reference(self, spectra: np.ndarray | None, pool: WorkerPool) -> None:
        """Restart from the present draws with `spectra` as the reference prior, or the wide one if None."""
        old = self.draws
        run = Run(self.sampler, len(old.state.x), old.seed + 1, pool)
        adapted = run.state.adapted if spectra is None else Reference.of(spectra).packed()
        near = old.state.rows[..., :-1] if old.state.rows.size else old.state.x[None]
        run.start_near(near.reshape(-1, near.shape[-1]), 4, adapted=adapted, tempered=old.state.tempered)
        self.stored = StoredNoise(
            self._identity(old.state),
            run.state,
            run.seed,
            *self._goal,
            focus=old.focus + (spectra is not None),
        )
        self._places = np.arange(len(self.pulsar.common))

    def advance(self, pool: WorkerPool) -> None:
        """Sweep until the draws have converged, and are as many as `grow` asked for."""
        if not self.needs_sweeps:
            return
        pool.check()
        run = self._run(pool)

        def keep() -> None:
            self.stored = replace(self.draws, state=run.state)
            self.save(self.stored)

        run.moved = now_and_then(keep, Alone())
        try:
            while True:
                run.sample_to_target()
                self.stored = replace(self.draws, state=run.state)
                if self.stored.finished or (found := self.stored.convergence(self._weighted_ess())).converged:
                    break
                if run.state.sweeps - self._sweeps_before > _MOST_SWEEPS * max(self.ess, USUAL_ESS):
                    return
                run.plan(found.shortfall.max(), found.rhat.max())
            identity, lnprior = self._identity(run.state), self._density.lnprior
            # The other pulsars' priors are in both terms of the difference.
            offset = (identity.check_values[0][1] or 0.0) - lnprior(self._density.context.probes[0])
            ln_priors = [lnprior(self.pulsar.vector(x)) + offset for x in np.concatenate(self.stored.values)]
            self.stored = replace(self.stored, identity=identity, finished=True, ln_priors=ln_priors)
        finally:
            keep()

    def preview(self, count: int, pool: WorkerPool) -> StoredNoise:
        """Return the stored draws, or at least `count` provisional ones if the run was cut short."""
        if not self.needs_sweeps:
            return self.draws
        run = self._run(pool)
        return replace(self.draws, state=run.preview(count))

    def table(self, stored: StoredNoise | None = None, pool: WorkerPool | None = None) -> np.ndarray:
        """`OnCommon.packed` of each draw on the model's common columns, (chains, draws, numbers)."""
        stored = stored or self.draws
        table = stored.state.extra[..., :-SPECTRA] if self.on_own_columns else self._converted(stored, pool)
        if (source := (self.pulsar.name, stored.digest)) not in self._split.sources:
            for values, packed in zip(stored.values, table, strict=True):
                self._split.remember(self._number, values, packed)
            self._split.sources.add(source)
        return table

    def _converted(self, stored: StoredNoise, pool: WorkerPool | None) -> np.ndarray:
        """Return `table` on a new basis: from the stored matrices for a subset, or else by refactorising."""
        known, key = _conversions.setdefault(stored, {}), stored.identity.signature(self.pulsar).tobytes()
        if key not in known:
            unpack, places = OnCommon.unpacker(len(stored.identity.columns)), self._places

            @np.errstate(all="ignore")
            def convert(values: Array, packed: Array) -> Array:
                if places is None:
                    return self.pulsar.on_common(self.pulsar.vector(values)).packed()
                return unpack(packed).on_fewer(places).packed()

            def chain(number: int) -> np.ndarray:
                return for_rows(convert, stored.values[number], stored.state.extra[number])

            chains, cost = range(len(stored.values)), stored.state.rows[..., 0].size * self.sampler.cost / 8
            known[key] = np.array(pool.map(chain, chains, cost) if pool else list(map(chain, chains)))
        return known[key]


def remember_noise(density: Density, noise: Mapping[str, StoredNoise]) -> None:
    """Let the likelihood look up the matrices of those stored draws that are of its pulsars and columns."""
    split = density.split
    for number, pulsar in enumerate(split.pulsars) if isinstance(split, SplitLikelihood) else ():
        assert isinstance(split, SplitLikelihood)
        if (stored := noise.get(pulsar.name)) and (pulsar.name, stored.digest) not in split.sources:
            run = NoiseRun(density, number, 0, len(stored.values))
            if run.adopt(stored) is None and (run._places is not None or stored in _conversions):
                run.table()


def advance_all(
    runs: Sequence[NoiseRun],
    pool: WorkerPool,
    work: Callable[[NoiseRun, WorkerPool], None] = NoiseRun.advance,
) -> None:
    """Do the `work` of each pulsar on a core, a device or a rank of its own, the costliest first."""
    runs = sorted(runs, key=lambda run: -run.sampler.cost)

    def one(run: NoiseRun, alone: WorkerPool) -> tuple[StoredNoise | None, np.ndarray | None]:
        with contextlib.suppress(OutOfTime, KeyboardInterrupt):
            work(run, alone)
        return run.stored, run._places

    for run, found in zip(runs, pool.map_pulsars(one, runs), strict=True):
        if not (run.stored and found[0] and run.stored.digest == found[0].digest and not run.needs_sweeps):
            run.stored, run._places = found
    if any(run.needs_sweeps for run in runs):
        pool.check()
