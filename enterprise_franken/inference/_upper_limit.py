"""An upper limit on an amplitude A, under a prior that is uniform in A.

The draws are of x = log10 A. Under enterprise's `LinearExp`, p(x) ∝ 10^x, the limit is their quantile.
Draws under a prior that is uniform in x first get the importance weights w = 10^x.
"""

from typing import Any, Self

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.inference._convergence import variance_of_mean
from enterprise_franken.inference._recorded_prior import RecordedPrior

#: With fewer independent draws above it, neither the limit nor its error can be trusted.
_FEWEST_ABOVE = 10


class UpperLimit(float):
    """What `Posterior.upper_limit` returns: a float, in the parameter's own units, such as log10 A.

    Attributes:
        error: Its Monte Carlo standard error, in the same units.
        name: The parameter's.
        level: The probability that the parameter is below the limit.
    """

    error: float
    name: str
    level: float

    def __new__(cls, value: float, error: float, name: str, level: float) -> Self:
        self = super().__new__(cls, value)
        self.error, self.name, self.level = error, name, level
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.error, self.name, self.level

    @property
    def amplitude(self) -> float:
        """The limit on the amplitude itself, 10 to the power of this number."""
        return float(10 ** float(self))

    def __repr__(self) -> str:
        return (
            f"{self.name} < {float(self):.3f} ± {self.error:.2g} at {100 * self.level:g}% "
            f"(an amplitude of {self.amplitude:.3g})"
        )


def upper_limit(
    draws: np.ndarray, first_stage: float, prior: RecordedPrior, name: str, level: float
) -> tuple[UpperLimit, list[str]]:
    """Return the limit from (chains, draws), and the reasons to doubt it.

    `first_stage` is what the stored noise adds to the variance of the empirical CDF at the median.
    It is taken to add as much anywhere else as 1 / (4 `first_stage`) independent draws would have.
    """
    is_weighted = prior.kind == "Uniform"
    if is_weighted and "log10" not in name.lower():
        raise FrankenError(
            f"{name} is not the log10 of an amplitude, to judge by its name. For a limit under the prior "
            f"that it was sampled with, use quantiles({name!r}, {level})."
        )
    weights = 10 ** (draws - draws.max()) if is_weighted else np.ones(draws.shape)
    weights /= weights.mean()
    order = np.argsort(draws, axis=None)
    ordered, shares = draws.ravel()[order], weights.ravel()[order] / draws.size

    def quantile(q: Any) -> Any:
        return np.interp(q, shares.cumsum() - shares / 2, ordered)

    limit = float(quantile(level))
    above = 1.0 * (draws > limit)
    remedy = (
        "Sample again with the model's upper_limit=True, or a LinearExp prior."
        if is_weighted
        else "Sample with a larger ess."
    )
    if not above.any():
        raise FrankenError(f"Too few draws carry the weight: none of {name} is above its limit. {remedy}")
    terms = weights * (above - (1 - level))
    variance = variance_of_mean(terms) + 4 * first_stage * terms.var()
    # The slope of the quantile function turns the error of the CDF into that of the limit.
    reach = min(level, 1 - level) / 2
    error = float(np.ptp(quantile([level - reach, level + reach])) / (2 * reach) * variance**0.5)

    doubts = []
    tail = weights * above
    independent = min(tail.sum() ** 2 / (tail**2).sum(), tail.mean() ** 2 / variance_of_mean(tail))
    if independent < _FEWEST_ABOVE:
        doubts.append(
            f"Too few draws carry the weight: about {independent:.0f} independent ones lie above the limit "
            f"on {name}, so it may be too low by more than its error. {remedy}"
        )
    # Where the likelihood is flat, these two strips hold as much as the prior leaves out beside them.
    if (weights * (draws > prior.high - 0.1)).mean() > (1 - level) / 5:
        doubts.append(
            f"The prior's edge sets the limit on {name}: the posterior has not fallen off at {prior.high:g}, "
            "where the prior ends. The data alone give a higher limit, or none."
        )
    if (weights * (draws < prior.low + np.log10(2))).mean() > 0.2:
        doubts.append(
            f"The prior's edge sets the limit on {name}: much of the posterior lies next to {prior.low:g}, "
            "where the prior starts. Start the prior lower."
        )
    return UpperLimit(limit, error, name, level), doubts
