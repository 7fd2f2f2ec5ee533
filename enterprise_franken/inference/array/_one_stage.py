"""Sample all parameters in one chain: a single pulsar's, or those of a model that cannot be split."""

from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken.inference._convergence import USUAL_ESS
from enterprise_franken.inference._density import Density
from enterprise_franken.inference.array._chains import Chains, unsearched
from enterprise_franken.inference.mcmc import (
    Run,
    State,
)
from enterprise_franken.inference.store import Draws

# Chains that need more draws than this for each independent one are given up as not converged.
_MOST_DRAWS = 5000


class OneStage(Chains):
    """Runs one sampler on all of a model's parameters, until they have converged."""

    def __init__(self, density: Density, reported: np.ndarray, run: Run) -> None:
        super().__init__(density, reported)
        self._run, self.noise = run, dict[str, Any]()
        run.moved = lambda: self.save()

    @property
    def state(self) -> State:
        return self._run.state

    def draws(self, preview: int = 0) -> Draws:
        """Return the draws so far. With `preview`, make at least that many, even during the warm-up."""
        state = self._run.preview(preview) if preview else self.state
        rows = np.dstack([state.rows[..., : len(self.density.names)], state.rows[..., -1]])
        return self._joined(
            rows if state.warm or preview else rows[:, :0], state.warm, fault=unsearched([self._run.sampler])
        )

    def converge(self, ess: float) -> Draws:
        while True:
            self._run.sample_to_target()
            if (found := self._judged(draws := self.draws(), ess, self._run.pool.say)).converged:
                return replace(draws, finished=True)
            if draws.rows[..., 0].size > _MOST_DRAWS * max(ess, USUAL_ESS):
                return draws
            self._run.plan(found.shortfall.max(), found.rhat.max())

    def extend(self, factor: float) -> Draws:
        """Lengthen the chains by `factor`, and return all their draws."""
        self._run.extend(factor)
        return self.draws()
