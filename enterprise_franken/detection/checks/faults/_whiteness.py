"""Are a backend's whitened residuals white, and of unit variance?

The residuals e have the covariance P = I − B Bᵀ, since the fit takes some of their variance. So Σ e² has
the mean tr P, and tails no heavier than those of a χ² with so many degrees of freedom. The sum of products
of neighbours has the mean Σ Pᵢ,ᵢ₊₁, and a variance of about tr P at most. Both are also taken of daily means.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from enterprise_franken.detection.checks.faults._draws import evenly
from enterprise_franken.detection.checks.faults._findings import Finding, Trace, owner_text
from enterprise_franken.detection.checks.faults._owners import Owner
from enterprise_franken.detection.checks.faults._remainder import Remainder
from enterprise_franken.detection.checks.faults._significance import is_finding, ln_global, ln_tail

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
    dates: tuple[float, float]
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


def whiteness(left: Remainder) -> Iterator[Whiteness]:
    """Yield the tests of each backend of a pulsar."""
    scale = np.ones(len(left.systems))
    for first_test, series in zip((0, 2), left.series, strict=True):
        values, variance, mjd = series.means @ left.whitened, series.variance, left.mjd[series.first]
        for number, owner in enumerate(left.systems):
            own = np.flatnonzero(left.system[series.first] == number)
            if (degrees := float(variance[own].sum())) < _FEWEST_DEGREES:
                continue
            size = float(values[own] @ values[own] / degrees)
            neighbours = values[own[1:]] @ values[own[:-1]] / max(size, 1) - series.covariance[own[:-1]].sum()
            if not first_test:  # White noise that was fitted to a fault is too large once that is mended.
                size = max(size, min(1.0, float(np.sum(left.unmended[series.first[own]] ** 2) / degrees)))
            shown = own[variance[own] > 1e-3]
            shown = shown[evenly(len(shown), _MOST_POINTS)]
            trace = Trace.of(mjd[shown], values[shown] / np.sqrt(variance[shown]), 1.0)
            dates = float(mjd[own].min()), float(mjd[own].max())
            # Errors that are too small would show again as jitter.
            for test, value in enumerate((size / scale[number], neighbours / degrees), start=first_test):
                yield Whiteness(test, owner, (left.name,), dates, float(value), degrees, trace)
            scale[number] = max(size, 1)


def _pooled(tests: Sequence[Whiteness]) -> Whiteness:
    """The figure is of the pulsar that is furthest off."""
    sizes, degrees = np.transpose([(each.size, each.degrees) for each in tests])
    pulsars = tuple(sorted(name for each in tests for name in each.pulsars))
    size, worst = float(np.average(sizes, weights=degrees)), min(tests, key=lambda each: each.ln_p)
    dates = min(each.dates[0] for each in tests), max(each.dates[1] for each in tests)
    return replace(worst, pulsars=pulsars, dates=dates, size=size, degrees=float(degrees.sum()))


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
            owners, p_value = (owner_text(test.owner, list(test.pulsars)),), float(np.exp(ln_p))
            numbers = *test.dates, test.size, test.error, p_value
            yield ln_p, Finding(_KINDS[test.test], owners, test.pulsars, *numbers, trace=test.trace)
