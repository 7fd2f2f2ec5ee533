"""Whether chains have converged, by ArviZ's diagnostics (Vehtari et al. 2021, Bayesian Analysis 16, 667)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

LARGEST_RHAT = 1.01
USUAL_ESS = 400
_FEWEST_DRAWS, _NAMED = 8, 3


def bulk_ess(samples: np.ndarray) -> np.ndarray:
    """Return each parameter's bulk ESS from (chains, draws, parameters), or 0 if it never moved."""
    from arviz_stats.base import array_stats

    if samples.shape[1] < _FEWEST_DRAWS or not samples.size:
        return np.zeros(samples.shape[-1])
    with np.errstate(all="ignore"):
        ess = array_stats.ess(samples, chain_axis=0, draw_axis=1, method="bulk")
    return np.where(np.ptp(samples, axis=(0, 1)) > 0, np.nan_to_num(ess), 0.0)


def _rhat(samples: np.ndarray) -> np.ndarray:
    from arviz_stats.base import array_stats

    if samples.shape[1] < _FEWEST_DRAWS or not samples.size:
        return np.full(samples.shape[-1], np.inf)
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(samples, chain_axis=0, draw_axis=1, method="rank")
    return np.where(np.isnan(rhat), np.inf, rhat)


def variance_of_mean(values: np.ndarray) -> float:
    """Return var / ESS of (chains, draws), which allows for autocorrelation and for chains that disagree."""
    from arviz_stats.base import array_stats

    if not np.ptp(values):
        return 0.0
    ess = float(array_stats.ess(values, chain_axis=0, draw_axis=1, method="mean"))
    return float(values.var(ddof=1) / min(ess, values.size))


def autocorrelation_times(samples: np.ndarray) -> np.ndarray:
    """Return each parameter's rough autocorrelation time in draws, from the first three lags."""
    offsets = samples - samples.mean(axis=(0, 1))
    lagged = [(offsets[:, lag:] * offsets[:, :-lag]).mean(axis=(0, 1)) for lag in (1, 2, 3)]
    return 1 + 2 * sum(lagged) / (offsets.var(axis=(0, 1)) + 1e-300)


def median_error(values: np.ndarray, first_stage: float = 0.0) -> tuple[float, float]:
    """Return the standard error of the median of (chains, draws), and the variance of the CDF there.

    `first_stage` is what the stored noise draws add to that variance.
    """
    variance = variance_of_mean(1.0 * (values < np.median(values))) + first_stage
    reach = float(np.clip(2 * variance**0.5, 0.1, 0.5))  # Over less, the density would be too noisy.
    return float(
        np.ptp(np.quantile(values, [0.5 - reach, 0.5 + reach])) / (2 * reach) * variance**0.5
    ), variance


@dataclass(frozen=True)
class Convergence:
    """Each parameter's bulk effective sample size and rank-normalised split R-hat, and what they should be.

    The last four may be one number for all parameters. `first_stage` is that of `median_error`, and
    `imprecision` the square of a median's error over the error that it may have.
    """

    names: Sequence[str]
    ess: np.ndarray
    rhat: np.ndarray
    wanted_ess: Any
    largest_rhat: Any = LARGEST_RHAT
    first_stage: Any = 0.0
    imprecision: Any = 0.0

    @property
    def both_stages(self) -> np.ndarray:
        """The effective sample size, allowing for the stored noise draws being finite in number too."""
        return self.ess / (1 + 4 * self.first_stage * self.ess.clip(1e-9))

    @property
    def shortfall(self) -> np.ndarray:
        """About how many times longer the chains must be, for each parameter. At most 1 means converged."""
        with np.errstate(divide="ignore"):
            few = np.maximum(self.wanted_ess / self.both_stages, self.imprecision)
            return np.maximum(few, (self.rhat - 1) / (self.largest_rhat - 1))

    @property
    def converged(self) -> bool:
        return bool(np.all(self.shortfall <= 1))

    def verdict(self) -> str:
        """One sentence, which names the worst parameters if there is a fault."""
        if not len(self.names):
            return "Converged: there is no free parameter."
        ess = self.both_stages
        if self.converged:
            return (
                f"Converged: the least ESS is {ess.min():,.0f}, and the largest R-hat {self.rhat.max():.4f}."
            )
        failing = np.flatnonzero(~(self.shortfall <= 1))
        worst = failing[np.argsort(-self.shortfall[failing], kind="stable")[:_NAMED]]
        listed = ", ".join(f"{self.names[i]} (ESS {ess[i]:.0f}, R-hat {self.rhat[i]:.3f})" for i in worst)
        wanted, largest = (
            np.broadcast_to(each, ess.shape)[worst[0]] for each in (self.wanted_ess, self.largest_rhat)
        )
        return (
            f"Not converged: {len(failing)} of {len(self.names)} parameters have an ESS under {wanted:g}, an "
            f"R-hat over {largest:.3g} or too uncertain a median, so intervals may be wrong. "
            f"The worst: {listed}."
        )


def diagnose(
    samples: np.ndarray,
    names: Sequence[str],
    ess: Any = USUAL_ESS,
    largest_rhat: Any = LARGEST_RHAT,
    first_stage: Any = 0.0,
    reported: Sequence[int] = (),
) -> Convergence:
    """Judge `samples`, (chains, draws, parameters). A single chain is judged by its two halves.

    The median of each `reported` parameter must be known to σ / √ess, which is 0.05 σ for an ESS of 400.
    That takes 1.6 `ess` independent draws of a Gaussian. At most 3 `ess` are asked, as for a flat density.
    """
    if len(samples) == 1:
        half = samples.shape[1] // 2
        samples = samples[0, : 2 * half].reshape(2, half, len(names))
    imprecision = np.zeros(len(names))
    wanted, first = np.broadcast_arrays(ess, first_stage, np.zeros(len(names)))[:2]
    for i in reported if samples.shape[1] >= _FEWEST_DRAWS else ():
        error, variance = median_error(samples[..., i], first[i])
        imprecision[i] = wanted[i] * min(error**2 / (samples[..., i].var() + 1e-300), 12 * variance)
    return Convergence(names, bulk_ess(samples), _rhat(samples), ess, largest_rhat, first_stage, imprecision)
