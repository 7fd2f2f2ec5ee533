"""The findings of a check, as its page and a search's page show them."""

import base64
import io
import json
from functools import lru_cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from enterprise_franken.report._style import ACCENT, FAINT, INK, STYLE, panel
from enterprise_franken.report._summary import Result

_GROUPS = {
    "dated": ("step", "drift", "stretch"),
    "white": ("variance", "jitter", "correlation"),
    "outliers": ("epoch", "outlier"),
}


def _figure(finding: Result) -> Figure:
    """Filled points are differences between datasets, and open ones differences from the fitted noise."""
    trace, is_white = finding["trace"], finding["kind"] in _GROUPS["white"]
    scale, (figure, axes) = 1 if is_white else 1e6, panel(2.7)
    mjd, value, error = (np.array(trace[key], dtype=float) for key in ("mjd", "value", "error"))
    axes.axhline(0, color=FAINT, lw=0.8)
    for shown, face in (((paired := np.array(trace["paired"], dtype=bool)), INK), (~paired, "white")):
        bars = None if is_white else scale * error[shown]
        axes.errorbar(mjd[shown], scale * value[shown], bars, fmt="o", color=INK, mfc=face, ms=3.5, lw=0.6)
    if is_white:
        axes.axhspan(-1, 1, color=FAINT, alpha=0.25, lw=0)
    else:
        dates, fault = np.transpose(trace["line"])
        axes.plot(dates, scale * fault, color=ACCENT, lw=2, zorder=3)
        # A few points with large errors must not flatten the rest.
        reach = np.quantile(np.abs(value) + error, 0.9) if value.size else 0.0
        low, high = min(-reach, 1.3 * fault.min()), max(reach, 1.3 * fault.max())
        axes.set_ylim(1.2 * scale * low, 1.2 * scale * high)
    at = " at 1400 MHz" * bool(finding["chromatic_index"])
    axes.set(xlabel="MJD", ylabel="Whitened residual (σ)" if is_white else f"Difference{at} (µs)")
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=6)
    return figure


# A search's page is written again after each of its steps.
@lru_cache(maxsize=32)
def _drawn(text: str) -> str:
    image = io.BytesIO()
    with matplotlib.style.context(["default", STYLE]):
        _figure(json.loads(text)).savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def grouped(findings: list[Result], most_figures: int) -> dict[str, list[dict[str, Any]]]:
    """Sort the findings into groups, each with its `number` and its `image`. Outliers are drawn last."""
    groups = {
        name: [{**each, "number": number} for number, each in enumerate(findings, 1) if each["kind"] in kinds]
        for name, kinds in _GROUPS.items()
    }
    for place, each in enumerate(each for group in groups.values() for each in group):
        each["image"] = _drawn(json.dumps(each)) if place < most_figures else None
    return groups
