"""Whether chains have converged, by ArviZ's diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

LARGEST_RHAT = 1.01
USUAL_ESS = 400
_FEWEST_DRAWS, _NAMED = 8, 3


def bulk_ess(samples: np.ndarray) -> np.ndarray:
    """Each parameter's, from (chains, draws, parameters). One that never moved has none."""
    from arviz_stats.base import array_stats

    if samples.shape[1] < _FEWEST_DRAWS:
        return np.zeros(samples.shape[-1])
    with np.errstate(all="ignore"):
        ess = array_stats.ess(samples, chain_axis=0, draw_axis=1, method="bulk")
    return np.where(np.ptp(samples, axis=(0, 1)) > 0, np.nan_to_num(ess), 0.0)


def _rhat(samples: np.ndarray) -> np.ndarray:
    from arviz_stats.base import array_stats

    if samples.shape[1] < _FEWEST_DRAWS:
        return np.full(samples.shape[-1], np.inf)
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(samples, chain_axis=0, draw_axis=1, method="rank")
    return np.where(np.isnan(rhat), np.inf, rhat)


@dataclass(frozen=True)
class Convergence:
    """Each parameter's bulk effective sample size and rank-normalised split R-hat."""

    names: Sequence[str]
    ess: np.ndarray
    rhat: np.ndarray
    wanted_ess: float

    @property
    def shortfall(self) -> np.ndarray:
        """About how many times as long the chains must be for each parameter; it has converged at 1."""
        with np.errstate(divide="ignore"):
            return np.maximum(self.wanted_ess / self.ess, (self.rhat - 1) / (LARGEST_RHAT - 1))

    @property
    def converged(self) -> bool:
        return bool(np.all(self.ess >= self.wanted_ess) and np.all(self.rhat <= LARGEST_RHAT))

    def verdict(self) -> str:
        """One sentence, which names the worst parameters if there is a fault."""
        if self.converged:
            ess, rhat = self.ess.min(), self.rhat.max()
            return f"Converged: the least ESS is {ess:,.0f}, and the largest R-hat {rhat:.4f}."
        failing = np.flatnonzero((self.ess < self.wanted_ess) | (self.rhat > LARGEST_RHAT))
        worst = failing[np.argsort(-self.shortfall[failing], kind="stable")[:_NAMED]]
        listed = ", ".join(
            f"{self.names[i]} (ESS {self.ess[i]:.0f}, R-hat {self.rhat[i]:.3f})" for i in worst
        )
        return (
            f"Not converged: {len(failing)} of {len(self.names)} parameters have an ESS under "
            f"{self.wanted_ess:g} or an R-hat over {LARGEST_RHAT}, so intervals may be wrong. "
            f"The worst: {listed}."
        )


def diagnose(samples: np.ndarray, names: Sequence[str], ess: float = USUAL_ESS) -> Convergence:
    """`samples` is (chains, draws, parameters). A single chain is judged by its two halves."""
    if len(samples) == 1:
        half = samples.shape[1] // 2
        samples = samples[0, : 2 * half].reshape(2, half, len(names))
    return Convergence(names, bulk_ess(samples), _rhat(samples), ess)
