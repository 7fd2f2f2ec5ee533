"""The figures with a mark or a row for each pulsar. Each is drawn from the numbers saved beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from enterprise_franken.report._signal_plots import Numbers
from enterprise_franken.report._style import ACCENT, FAINT, INK, colours, legend, panel


def _rows(names: Sequence[str]) -> tuple[Figure, Any]:
    figure, axes = panel(1.1 + 0.16 * len(names))
    axes.set_yticks(range(len(names)), names, size=8.5, parse_math=False)
    axes.set(ylim=(len(names) - 0.4, -0.6), axisbelow=True)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x", color=FAINT, alpha=0.3, lw=0.6)
    return figure, axes


def shares(numbers: Numbers) -> Figure:
    """Each pulsar's share of the S/N."""
    order = np.argsort(numbers["share"])[::-1]
    figure, axes = _rows([numbers["names"][i] for i in order])
    axes.barh(range(len(order)), np.array(numbers["share"])[order], color=INK, height=0.7)
    axes.set_xlabel("Share of the Hellings-Downs S/N")
    return figure


def dropout(numbers: Numbers) -> Figure:
    """Each pulsar's dropout factor."""
    values, errors = np.array([numbers["ln_factor"], numbers["error"]], dtype=float)
    order = np.argsort(-values)
    figure, axes = _rows([numbers["names"][i] for i in order])
    axes.axvline(0, color=FAINT, lw=0.8)
    for reliable, colour, face in ((True, INK, INK), (False, ACCENT, "white")):
        rows = np.flatnonzero(np.array(numbers["reliable"])[order] == reliable)
        axes.errorbar(
            values[order][rows], rows, xerr=errors[order][rows], fmt="o", color=colour, mfc=face, ms=4
        )
    axes.set_xlabel("ln of the dropout factor")
    return figure


def sky(numbers: Numbers) -> Figure:
    """The pulsars in equatorial coordinates, with a ring for each release that observed them."""
    figure, axes = panel(3.3, subplot_kw={"projection": "mollweide"})
    palette = colours(numbers["labels"])
    for pulsar in numbers["pulsars"]:
        place = np.radians([180 - pulsar["ra_deg"], pulsar["dec_deg"]])
        for ring, label in reversed(list(enumerate(pulsar["datasets"]))):
            axes.plot(*place, "o", ms=5 + 3.8 * ring, color=palette[label], mec="white", mew=0.5)
    hours = np.arange(21, 0, -3)
    axes.set_xticks(np.radians(180 - 15 * hours), [f"{hour}h" for hour in hours])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.tick_params(labelcolor="#5b6875", labelsize=8.5)
    axes.grid(color=FAINT, alpha=0.35, lw=0.6)
    handles = [Line2D([], [], marker="o", ls="", color=colour) for colour in palette.values()]
    legend(figure, handles, list(palette), loc="outside lower center", ncols=min(len(palette), 4))
    return figure


def coverage(numbers: Numbers) -> Figure:
    """When each release observed each pulsar."""
    observed, palette = numbers["observed_mjd"], colours(numbers["labels"])
    figure, axes = _rows(list(observed))
    for row, datasets in enumerate(observed.values()):
        height = 0.76 / len(datasets)
        for lane, (label, ranges) in enumerate(datasets.items()):
            years = 2000 + (np.asarray(ranges) - 51544.5) / 365.25
            bars = [(start, max(end - start, 0.04)) for start, end in years]
            axes.broken_barh(bars, (row - 0.38 + lane * height, height), color=palette[label], lw=0)
    axes.set_xlabel("Year")
    axes.locator_params(axis="x", integer=True, nbins=6, steps=[1, 2, 5, 10])
    handles = [Line2D([], [], lw=6, color=colour) for colour in palette.values()]
    legend(figure, handles, list(palette), loc="outside upper center", ncols=min(len(palette), 4))
    return figure
