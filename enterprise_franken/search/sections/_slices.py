"""How the amplitude and the S/N have grown with the data: the same analysis, up to earlier dates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.constants import day

from enterprise_franken._errors import FrankenError
from enterprise_franken.pulsar import cut_pulsars
from enterprise_franken.search._entries import amplitude_and_snr, at_best_fit, size_of
from enterprise_franken.search._runs import SLICE
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import Subject

# In days, after the second pulsar's first TOA. The PTAs, too, leave out pulsars with under three years.
_SHORTEST = 3 * 365.25


def end_dates(psrs: Any, count: int) -> list[float]:
    """The MJD at which each slice ends. They are evenly spaced, and the last is the end of the data."""
    first, last = sorted(psr.toas.min() / day for psr in psrs)[1], max(psr.toas.max() for psr in psrs) / day
    if last - first < _SHORTEST + count:
        raise FrankenError(f"--slices needs pulsars that span over three years, not {last - first:.0f} days.")
    start = max(first + _SHORTEST, first + (last - first) / count)
    return [*np.linspace(start, last, count)[:-1].round().tolist(), float(last)]


def _summary(subject: Subject, end: float) -> dict[str, Any]:
    found = (
        amplitude_and_snr(subject, "curn")
        if subject.settings.sampling
        else at_best_fit(subject, "curn", subject.fit)
    )
    return {"until_mjd": end, **size_of(subject), **found}


def plan(search: Search) -> list[SearchStep]:
    """Each slice has its own span and its own noise draws, since it has other data."""
    whole, count = search.whole, search.whole.settings.slices
    slices: list[dict[str, Any]] = []
    search.result["slices"] = slices
    if not count:
        return []
    *ends, last = end_dates(whole.psrs, count)

    def run(end: float) -> None:
        settings = replace(whole.settings, model={**whole.settings.model, "Tspan": None})
        if len(psrs := cut_pulsars(whole.psrs, until=end)) > 1:
            subject = Subject(f"Up to MJD {end:.0f}", f"{SLICE}{end:.0f}", psrs, settings)
            slices.insert(-1, _summary(subject, end))

    steps = [SearchStep(f"Up to MJD {end:.0f}", partial(run, end), own_models=True) for end in ends]
    return [SearchStep("Slices", lambda: slices.append(_summary(whole, last))), *steps]
