"""The p-value averaged over noise draws, from the null distributions of only a few of them.

The mean is carried by the draws of lowest S/N, and each draw's own null distribution takes an
eigendecomposition. So one null distribution gives every draw a rough p-value, and exact ones are
computed for a sample chosen in proportion to those. Their mean ratio corrects the rough mean, with no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from enterprise_franken._progress import progress
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._null import NullDistribution

_GRID = 25


@dataclass(frozen=True)
class Significance:
    """The mean of the draws' p-values.

    Attributes:
        p_value: The mean.
        sigma: Its one-sided Gaussian equivalent.
        relative_error: The Monte Carlo standard error of `p_value` over `p_value`, for independent draws.
        effective_draws: How many draws carry the mean. With only a few, rarer draws that were not seen
            may carry the true mean, and `p_value` is then too small.
    """

    p_value: float
    sigma: float
    relative_error: float
    effective_draws: float


def _log_p(null: NullDistribution, snr: float) -> float:
    return float(special.log_ndtr(-null.sigma(snr)))


def marginal_significance(
    snr: Array, null_of: Callable[[int], NullDistribution], nulls: int, rng: np.random.Generator
) -> Significance:
    """Average the p-values of `snr`, shape (draws,), calling `null_of` at most `nulls` + 1 times."""
    order = np.argsort(snr)
    if len(snr) <= nulls:
        log_terms = np.array([_log_p(null_of(i), snr[i]) for i in order])
        log_ratios = np.zeros(1)
    else:
        typical = null_of(order[len(snr) // 20])
        grid = np.linspace(snr.min(), snr.max(), _GRID)
        log_terms = np.interp(snr[order], grid, [_log_p(typical, x) for x in grid])
        steps = (np.arange(nulls) + rng.random()) / nulls
        chosen = np.searchsorted(np.cumsum(special.softmax(log_terms)), steps).clip(max=len(snr) - 1)
        distinct, repeats = np.unique(chosen, return_counts=True)
        exact = [_log_p(null_of(i), snr[i]) for i in progress(order[distinct], what="p-values", unit="draw")]
        log_ratios = np.repeat(exact - log_terms[distinct], repeats)
    means = [special.logsumexp(logs) - np.log(logs.size) for logs in (log_terms, log_ratios)]
    squares = [np.sum(special.softmax(logs) ** 2) for logs in (log_terms, log_ratios)]
    variance = sum(squares) - 1 / log_terms.size - 1 / log_ratios.size
    log_p = min(sum(means), 0)
    return Significance(
        p_value=float(np.exp(log_p)),
        sigma=float(-special.ndtri_exp(log_p)),
        relative_error=float(np.sqrt(max(variance, 0))),
        effective_draws=float(1 / squares[0]),
    )
