"""The Hellings-Downs curve, in bins that allow for the covariance between pairs."""

import warnings
from dataclasses import asdict

import numpy as np

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.detection import MOST_PULSARS
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Bin the combination's correlations over draws of its noise."""
    whole = search.whole
    search.result["combined"]["curve"] = None

    def run() -> None:
        if len(whole.psrs) > MOST_PULSARS:
            message = f"With over {MOST_PULSARS} pulsars, the curve leaves out the covariance between pairs."
            warnings.warn(message, FrankenWarning, stacklevel=2)
            return
        curve = whole.over.curve(whole.settings.bins, gamma=search.result["reference_gamma"])
        entries = asdict(curve)
        angle = np.degrees(entries.pop("angle"))
        search.result["combined"]["curve"] = {"angle_deg": angle, "error": curve.error, **entries}

    return [SearchStep("Hellings-Downs curve", run)] if whole.settings.sampling else []
