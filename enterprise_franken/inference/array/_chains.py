"""What one stage and two stages have in common: keeping earlier draws, and judging them all."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken.backend.plan import listed
from enterprise_franken.inference._convergence import Convergence
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._posterior import judge
from enterprise_franken.inference.mcmc import (
    Sampler,
)
from enterprise_franken.inference.store import Draws


def unsearched(samplers: Iterable[Sampler]) -> str:
    """Return a warning if a signal may have narrow likelihood peaks that were not searched for, or ""."""
    for sampler in samplers:
        for signal in (each for each in sampler.narrow if not each.searchable):
            names = [sampler.coordinates.names[place] for place in np.compress(signal.narrow, signal.places)]
            return (
                f"the likelihood can have narrow peaks in {listed(names, 3)}, and the signal has too many "
                "parameters or waveforms to search them all. Sample a narrow range of that at a time"
            )
    return ""


class Chains:
    """The base of `OneStage` and `TwoStages`. `save` is called whenever a checkpoint is worth writing.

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
        """Append `rows` to the earlier draws. Their first-stage errors may be correlated, so add linearly."""
        if self._earlier is not None and self._earlier.size:
            rows = np.hstack([self._earlier, rows[:, : None if warm else 0]])
            share, before = self._blank.earlier / rows.shape[1], np.sqrt(self._blank.earlier_first_stage)
            warm = True
            first_stage = (
                before**2 if share == 1 else (share * before + (1 - share) * np.sqrt(first_stage)) ** 2
            )
        return replace(self._blank, rows=rows, warm=warm, first_stage=first_stage, **more)

    def _judged(self, draws: Draws, ess: float, say: Callable[[str], None]) -> Convergence:
        found = judge(draws, self.density.names, ess)
        say(f"worst ESS {found.ess.min(initial=np.inf):.0f}, R-hat {found.rhat.max(initial=1):.3f}")
        return found
