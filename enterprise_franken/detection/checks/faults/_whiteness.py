"""Are a backend's whitened residuals white, and of unit variance?

The residuals e have the covariance P = I − B Bᵀ, since the fit takes some of their variance. So Σ e² has
the mean tr P, and tails no heavier than those of a χ² with so many degrees of freedom. The sum of products
of neighbours has the mean Σ Pᵢ,ᵢ₊₁, and a variance of about tr P at most. Both are also taken of daily means.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._draws import evenly
from enterprise_franken.detection.checks.faults._findings import Finding, Trace, owner_text
from enterprise_franken.detection.checks.faults._outliers import Remainder
from enterprise_franken.detection.checks.faults._owners import Owner
from enterprise_franken.detection.checks.faults._significance import is_finding, ln_global, ln_tail
from enterprise_franken.detection.checks.faults._whitened import row_squares

_KINDS = ("variance", "correlation", "jitter", "correlation")
# With 10⁴ TOAs a few per cent are significant, but no cause for alarm.
_VARIANCE_MARGIN, _CORRELATION_MARGIN = 1.2, 0.1
_FEWEST_DEGREES, _MOST_POINTS = 5, 300


@dataclass(frozen=True)
class Whiteness:
    """One test of one backend, by its place in `_KINDS`. `size` is a variance or a correlation."""

    test: int
    owner: Owner
    pulsars: tuple[str, ...]
    size: float
    degrees: float
    trace: Trace

    @property
    def error(self) -> float:
        return float((1 if _KINDS[self.test] == "correlation" else 2**0.5 * self.size) / self.degrees**0.5)

    @property
    def ln_p(self) -> float:
        """For this test alone. Where a χ² tail underflows, that of the likelihood ratio takes its place."""
        if _KINDS[self.test] == "correlation":
            return ln_tail(self.size**2 * self.degrees) if self.size > _CORRELATION_MARGIN else 0.0
        is_low = self.test == 0 and 0 < self.size < 1 / _VARIANCE_MARGIN
        if not (is_low or self.size > _VARIANCE_MARGIN):
            return 0.0
        tail = (special.chdtr if is_low else special.chdtrc)(self.degrees, self.size * self.degrees)
        return (
            float(np.log(2 * tail)) if tail else ln_tail(self.degrees * (self.size - 1 - np.log(self.size)))
        )


def _moments(remainder: Remainder, means: Any) -> tuple[Array, Array, Array]:
    """Return some orthonormal combinations of the residuals, their variances, and neighbours' covariances."""
    variance, covariance = np.ones(means.shape[0]), np.zeros(means.shape[0] - 1)
    for basis in remainder.bases:
        for start in range(0, basis.shape[1], 64):
            block = means @ basis[:, start : start + 64]
            variance, covariance = (
                variance - row_squares(block),
                covariance - np.sum(block[1:] * block[:-1], 1),
            )
    return means @ remainder.whitened, variance, covariance


def whiteness(remainder: Remainder) -> Iterator[Whiteness]:
    """Yield the tests of each backend of a pulsar."""
    order = np.lexsort((remainder.mjd, remainder.system))
    mjd, system, weight = (
        remainder.mjd[order],
        remainder.system[order],
        remainder.whiten.inverse_diagonal()[order],
    )
    new_day = (np.diff(system, prepend=-1) != 0) | (np.diff(np.floor(mjd), prepend=-1) != 0)
    scale = np.ones(len(remainder.systems))
    for first_test, starts in ((0, np.ones(len(mjd), dtype=bool)), (2, new_day)):
        group = np.cumsum(starts) - 1
        means = sparse.csr_array((np.sqrt(weight / np.bincount(group, weight)[group]), (group, order)))
        values, variance, covariance = _moments(remainder, means)
        for number, owner in enumerate(remainder.systems):
            own = np.flatnonzero(system[starts] == number)
            if (degrees := float(variance[own].sum())) < _FEWEST_DEGREES:
                continue
            size = float(values[own] @ values[own] / degrees)
            neighbours = values[own[1:]] @ values[own[:-1]] / max(size, 1) - covariance[own[:-1]].sum()
            shown = own[variance[own] > 1e-3]
            shown = shown[evenly(len(shown), _MOST_POINTS)]
            points = mjd[starts][shown], values[shown] / np.sqrt(variance[shown]), 0.0 * shown, shown < 0
            trace = Trace(*(each.tolist() for each in points), [])  # type: ignore[call-arg]
            # Errors that are too small would show again as jitter.
            for test, value in enumerate((size / scale[number], neighbours / degrees), start=first_test):
                yield Whiteness(test, owner, (remainder.name,), float(value), degrees, trace)
            scale[number] = max(size, 1)


def _pooled(tests: Sequence[Whiteness]) -> Whiteness:
    """The figure is of the pulsar that is furthest off."""
    sizes, degrees = np.transpose([(each.size, each.degrees) for each in tests])
    pulsars = tuple(sorted(name for each in tests for name in each.pulsars))
    size, worst = float(np.average(sizes, weights=degrees)), min(tests, key=lambda each: each.ln_p)
    return replace(worst, pulsars=pulsars, size=size, degrees=float(degrees.sum()))


def _standing_out(tests: list[Whiteness], places: int) -> Iterator[tuple[float, Whiteness]]:
    """Join the pulsars in which one backend fails one test in the same way.

    The others join them if together they fail it too.
    """

    def fails(test: Whiteness) -> bool:
        return is_finding(ln_global(test.ln_p, places))

    groups = [[each] for each in tests if fails(each)]
    if (rest := [each for each in tests if not fails(each)]) and fails(_pooled(rest)):
        groups.append(rest)
    for is_low in (False, True):
        if alike := [group for group in groups if (group[0].test == 0 and _pooled(group).size < 1) == is_low]:
            ln_p = min(ln_global(_pooled(group).ln_p, places) for group in alike)
            yield ln_p, _pooled([each for group in alike for each in group])


def white_findings(tests: Sequence[Whiteness]) -> Iterator[tuple[float, Finding]]:
    """Yield ln p and the finding of each backend that fails. A test is passed over if the
    backend has failed another in half of the same pulsars.
    """
    by_backend: dict[tuple[Owner, int], list[Whiteness]] = defaultdict(list)
    for each in tests:
        by_backend[each.owner, each.test].append(each)
    places, named = len(tests) + len(by_backend), set[tuple[Owner, str]]()
    failed = (found for own in by_backend.values() for found in _standing_out(own, places))
    for ln_p, test in sorted(failed, key=lambda found: found[0]):
        if len((new := {(test.owner, name) for name in test.pulsars}) & named) < len(new) / 2:
            named |= new
            dates = [
                date
                for each in by_backend[test.owner, test.test]
                if each.pulsars[0] in test.pulsars
                for date in each.trace.mjd
            ]
            owners, p_value = (owner_text(test.owner, list(test.pulsars)),), float(np.exp(ln_p))
            numbers = min(dates), max(dates), test.size, test.error, p_value
            yield ln_p, Finding(_KINDS[test.test], owners, test.pulsars, *numbers, trace=test.trace)
