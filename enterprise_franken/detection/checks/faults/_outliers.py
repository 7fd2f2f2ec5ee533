"""Single TOAs that lie far from what the rest of the data predict."""

from typing import Any

import numpy as np

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import MOST_OUTLIERS
from enterprise_franken.detection.checks.faults._describe import edit_of
from enterprise_franken.detection.checks.faults._findings import Finding, Trace, owner_text
from enterprise_franken.detection.checks.faults._remainder import Remainder
from enterprise_franken.detection.checks.faults._significance import is_finding, ln_global, ln_tail
from enterprise_franken.detection.checks.faults._whitened import WhitenedPulsar

_NEIGHBOURS = 80


def _finding(left: Remainder, toa: int, scale: float, ln_p: float) -> Finding:
    """Its edit selects the TOA by its date, to 2 ms, and its radio frequency."""
    owner, mjd, mhz = left.systems[left.system[toa]], float(left.mjd[toa]), float(left.mhz[toa])
    standard, error = left.standard(), float(left.information[toa] ** -0.5)
    near = np.flatnonzero((left.system == left.system[toa]) & (standard != 0))
    near = np.union1d(near[np.argsort(abs(left.mjd[near] - mjd), kind="stable")[:_NEIGHBOURS]], toa)
    size, errors = float(standard[toa] * error), left.information[near] ** -0.5
    only: dict[str, Any] = {"mjd": (round(mjd - 2e-8, 8), round(mjd + 2e-8, 8))}
    if np.isfinite(mhz):
        only["mhz"] = round(mhz - 2e-4, 4), round(mhz + 2e-4, 4)
    return Finding(
        kind="outlier",
        owners=(owner_text(owner, [left.name]),),
        pulsars=(left.name,),
        mjd=mjd,
        end_mjd=None,
        size=size,
        error=error * scale**0.5,
        p_value=float(np.exp(ln_p)),
        edits=(edit_of("drop", owner, [left.name], **only),),
        trace=Trace.of(left.mjd[near], standard[near] * errors, errors, line=[(mjd, 0.0), (mjd, size)]),
    )


def outliers(
    left: Remainder, pulsar: WhitenedPulsar, places: int
) -> tuple[list[tuple[float, Finding, Array]], bool]:
    """Marginalise the worst TOA, and again, until none stands out among so many in the array.

    Return each one's ln p, finding and template, and whether those are all.
    """
    found: list[tuple[float, Finding, Array]] = []
    scale = left.inflation()
    while True:
        toa = int(np.argmax(chi2 := left.standard() ** 2 / scale))
        stands_out = is_finding(ln_p := ln_global(ln_tail(chi2[toa]), places))
        if not stands_out or len(found) == MOST_OUTLIERS:
            return found, not stands_out
        template = np.eye(1, len(chi2), toa)[0]
        found.append((ln_p, _finding(left, toa, float(scale[toa]), ln_p), template))
        left.marginalise(pulsar, template[:, None])
