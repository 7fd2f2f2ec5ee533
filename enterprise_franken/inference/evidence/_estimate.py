"""Bennett's ratio of two densities' integrals, from draws of both (1976, J. Comput. Phys. 22, 245)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from enterprise_franken._errors import FrankenError


@dataclass(frozen=True)
class Bridge:
    """Bennett's estimate for two unnormalised densities q, whose integrals are Z."""

    ln_ratio: float  # ln (Z upper / Z lower)
    overlap: float  # 1 for equal densities, and 0 for disjoint ones
    # To first order, the estimate's error is the mean of `from_lower` plus the mean of `from_upper`.
    from_lower: np.ndarray
    from_upper: np.ndarray


def _log_mean(terms: np.ndarray) -> float:
    return float(logsumexp(terms) - np.log(terms.size))


def bridge(at_lower: np.ndarray, at_upper: np.ndarray) -> Bridge:
    """Estimate ln (Z upper / Z lower) from ln (q upper / q lower) at the draws of each density."""
    finite = [values[np.isfinite(values)] for values in (at_lower, at_upper)]
    if not all(map(len, finite)):
        raise FrankenError(
            "Each model must allow some of the other's posterior. Give the parameters that they share "
            "the same priors, or different names."
        )

    def imbalance(ln_ratio: float) -> float:
        return _log_mean(log_expit(at_lower - ln_ratio)) - _log_mean(log_expit(ln_ratio - at_upper))

    both = np.concatenate(finite)
    ln_ratio = brentq(imbalance, both.min() - 50, both.max() + 50, xtol=1e-9)
    lower, upper = log_expit(at_lower - ln_ratio), log_expit(ln_ratio - at_upper)
    mean = _log_mean(lower)
    return Bridge(ln_ratio, 2 * np.exp(mean), np.exp(lower - mean) - 1, 1 - np.exp(upper - mean))
