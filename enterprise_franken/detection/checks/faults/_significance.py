"""p-values that allow for all the places searched.

The search is split into families: each kind of template in one pulsar and in many, outlying TOAs, and the
tests of whiteness. Each gets an equal share of the false alarms, which it divides among its places. That
is Bonferroni's bound, which holds however the places are correlated.
"""

import numpy as np
from scipy import special

from enterprise_franken.detection.checks.faults._templates import KINDS

#: Whatever has a p-value below this is a finding.
FALSE_ALARM = 0.05
_FAMILIES = 2 * len(KINDS) + 2


def ln_tail(chi2: float) -> float:
    """Return ln of the probability that the square of a unit normal exceeds `chi2`."""
    return float(np.log(2) + special.log_ndtr(-np.sqrt(chi2)))


def ln_global(ln_local: float, places: float) -> float:
    """Return ln of the p-value of one of so many places in a family."""
    return min(0.0, ln_local + float(np.log(_FAMILIES * max(places, 1))))


def is_finding(ln_p: float) -> bool:
    return bool(ln_p < np.log(FALSE_ALARM))


def least_chi2(places: float) -> float:
    """Return the χ² at which one of so many places becomes a finding."""
    return float(special.ndtri(FALSE_ALARM / (2 * _FAMILIES * max(places, 1))) ** 2)
