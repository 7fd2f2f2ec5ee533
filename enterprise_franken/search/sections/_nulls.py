"""The null distributions of the marginalised S/N: the analytic one, and two from the data."""

from typing import Any

import numpy as np

from enterprise_franken.detection import Shuffled
from enterprise_franken.search._state import Search, SearchStep


def _shuffled(shuffled: Shuffled) -> dict[str, Any]:
    counts = {"count": shuffled.snr.size, "exceeding": shuffled.exceeding, "p_value": shuffled.p_value}
    return counts | {"snr": shuffled.snr.round(3)}


def plan(search: Search) -> list[SearchStep]:
    """Compute them for the combination."""
    whole, settings = search.whole, search.whole.settings
    search.result["combined"]["nulls"] = None

    def run() -> None:
        over = whole.over
        snr = np.linspace(min(-4, over.snr.min() - 0.5), max(5, over.snr.max() + 0.5), 60)
        search.result["combined"]["nulls"] = {
            "analytic": {"snr": snr, "p_value": over.null_tail(snr)},
            "phase_shifts": _shuffled(over.phase_shifts(settings.shifts, seed=settings.seed)),
            "sky_scrambles": _shuffled(over.sky_scrambles(seed=settings.seed)),
        }

    return [SearchStep("Null distributions", run)] if settings.sampling else []
