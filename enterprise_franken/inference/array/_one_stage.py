"""Sample all parameters in one chain: a single pulsar's, or those of a model that cannot be split."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import Array, for_rows, namespace, or_minus_infinity
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference._convergence import Convergence
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._posterior import judge
from enterprise_franken.inference.mcmc import (
    Coordinates,
    Experience,
    Point,
    Random,
    Run,
    Sampler,
    State,
    Sweep,
    Swept,
    metropolis,
    narrow_signals,
    parameter_groups,
)
from enterprise_franken.inference.store import Draws


class JointSampler:
    """Metropolis within Gibbs on the whole likelihood, which recomputes only the pulsars that moved."""

    patience, halved_from = 2, 2e7

    def __init__(self, density: Density) -> None:
        self._density, everything = density, np.arange(len(density.names))
        signals = [
            part.indices
            for p in density.pulsars or ()
            for part in (*(q.variance for q in p.processes), *p.delays)
        ]
        self._groups = parameter_groups(density.names, everything, signals)
        self.coordinates = Coordinates(density, everything, self._groups)
        changing = [each for p in density.pulsars or () for each in (*p.delays, *p.bases)]
        self.narrow = narrow_signals(changing, self.coordinates, self._groups)
        self.cost = 3e7 * (len(self._groups) + 1)

    def _lnlike(self, x: Array) -> Array:
        return np.array(self._density.whole(x)) if isinstance(x, np.ndarray) else self._density.whole_jax(x)

    def lnlike(self, z: Array) -> Array:
        return self._lnlike(self.coordinates.vector(z))

    def near(self, z: np.ndarray, places: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        return partial(for_rows, self.lnlike)

    def hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([[self.lnlike(each)] for each in z])

    def adapt(self, state: State, left: int, rng: np.random.Generator) -> State:
        return state

    def kernel(self, seen: Experience, adapted: np.ndarray) -> Sweep:
        blocks = [seen.block(group, 2.5) for group in self._groups]

        def sweep(random: Random, z: Array, hidden: Array, beta: Array) -> Swept:
            xp = namespace(z)

            def allowed(x: Array, lnprior: Array) -> Array:
                """The user's functions need not work where the prior is zero."""
                return np.array(-np.inf) if xp is np and not lnprior > -np.inf else self._lnlike(x)

            def density(trials: Array) -> Array:
                x, lnprior = self.coordinates.with_prior(trials)
                return xp.stack(
                    [beta * or_minus_infinity(for_rows(allowed, x, lnprior, axes=2)), lnprior], axis=-1
                )

            point = Point(z, xp.column_stack([beta * hidden, self.coordinates.with_prior(z)[1]]))
            for block in blocks:
                point = metropolis(random, point, density, block)
            z, lnlike = point.position, point.terms[:, :1] / beta
            return Swept(z, lnlike, xp.hstack([self.coordinates.parameters(z), lnlike]), lnlike[:, :0])

        return sweep


def unsearched(samplers: Iterable[Sampler]) -> str:
    """Why the chains' agreement proves nothing, if they may all have missed a narrow peak."""
    for sampler in samplers:
        for signal in (each for each in sampler.narrow if not each.searchable):
            names = [sampler.coordinates.names[place] for place in np.compress(signal.narrow, signal.places)]
            return (
                f"the likelihood can have narrow peaks in {listed(names, 3)}, and the signal has too many "
                "parameters or waveforms to search them all. Sample a narrow range of that at a time"
            )
    return ""


class Sampling:
    """What both ways of sampling offer. `save` is called whenever `draws` and `state` are worth keeping.

    Draws that cannot be continued, such as another release's, stay in front of the new ones.
    """

    def __init__(self, density: Density, reported: np.ndarray) -> None:
        self.density, self.save = density, lambda: None
        self._blank = Draws(np.zeros(0), False, reported=reported)
        self._earlier: np.ndarray | None = None

    def keep(self, draws: Draws | None, *, all_of_them: bool) -> None:
        """Keep these draws, or only those that they had kept from an earlier run."""
        if draws is not None:
            judged = all_of_them and draws.warm and np.isfinite(draws.first_stage).all()
            count = draws.rows.shape[1] if judged else draws.earlier
            first_stage = draws.first_stage if judged else draws.earlier_first_stage
            self._earlier = draws.rows[:, :count]
            self._blank = replace(self._blank, earlier=count, earlier_first_stage=first_stage)

    def _joined(self, rows: np.ndarray, warm: bool, first_stage: Any = 0.0, **more: Any) -> Draws:
        """The two parts' first-stage errors may be of the same noise draws, so they add linearly."""
        if self._earlier is not None and self._earlier.size:
            rows = np.hstack([self._earlier, rows[:, : None if warm else 0]])
            share, before = self._blank.earlier / rows.shape[1], np.sqrt(self._blank.earlier_first_stage)
            warm, first_stage = (
                True,
                before**2 if share == 1 else (share * before + (1 - share) * np.sqrt(first_stage)) ** 2,
            )
        return replace(self._blank, rows=rows, warm=warm, first_stage=first_stage, **more)

    def _judged(self, draws: Draws, ess: float, say: Callable[[str], None]) -> Convergence:
        found = judge(draws, self.density.names, ess)
        say(f"worst ESS {found.ess.min(initial=np.inf):.0f}, R-hat {found.rhat.max(initial=1):.3f}")
        return found


class OneStage(Sampling):
    def __init__(self, density: Density, reported: np.ndarray, run: Run) -> None:
        super().__init__(density, reported)
        self._run, self.noise = run, dict[str, Any]()
        run.moved = lambda: self.save()

    @property
    def state(self) -> State:
        return self._run.state

    def draws(self, glimpse: int = 0) -> Draws:
        """With at least `glimpse` draws, however early it is."""
        state = self._run.glimpse(glimpse) if glimpse else self.state
        rows = np.dstack([state.rows[..., : len(self.density.names)], state.rows[..., -1]])
        return self._joined(
            rows if state.warm or glimpse else rows[:, :0], state.warm, fault=unsearched([self._run.sampler])
        )

    def converge(self, ess: float) -> Draws:
        while True:
            self._run.reach_due()
            if (found := self._judged(draws := self.draws(), ess, self._run.team.say)).converged:
                return replace(draws, finished=True)
            self._run.plan(found.shortfall.max(), found.rhat.max())

    def extend(self, factor: float) -> Draws:
        """Have so many times as many draws."""
        self._run.reach_due()
        self._run.grow(factor)
        self._run.reach_due()
        return self.draws()
