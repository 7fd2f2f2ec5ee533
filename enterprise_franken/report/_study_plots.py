"""The paper's Figures 2, 3 and 4, drawn from the contents of a study's summary.json."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from enterprise_franken._output import atomic_path
from enterprise_franken.report._style import FAINT, INK, STYLE
from enterprise_franken.study import FIGURES

Summary = Mapping[str, Any]

_METHODS = {
    "combined": ("Fully combined", "#0072b2"),
    "frankenstat": ("FrankenStat", "#d55e00"),
    "lite": ("Lite", "#009e73"),
    "covariance": ("Covariance approach", "#cc79a7"),
    "shared": ("Shared timing", "#e69f00"),
}


def _column(summary: Summary, array: str, name: str) -> np.ndarray:
    return np.array([row[name] for row in summary["rows"] if row["array"] == array])


def curn_figure(summary: Summary) -> Figure:
    """The difference between the two combinations' fitted common processes."""
    figure = Figure(figsize=(5.6, 5.2), layout="constrained")
    axes = figure.subplot_mosaic("a.;sg", width_ratios=(3, 1), height_ratios=(1, 3))
    amplitude, gamma = (
        _column(summary, "combined", name) - _column(summary, "frankenstat", name)
        for name in ("gw_log10_A", "gw_gamma")
    )
    colour = _METHODS["combined"][1]
    axes["s"].axhline(0, color=FAINT, lw=0.8)
    axes["s"].axvline(0, color=FAINT, lw=0.8)
    axes["s"].scatter(amplitude, gamma, s=16, color=colour, alpha=0.7, linewidths=0)
    axes["s"].set_xlabel(r"$\Delta \log_{10} A$ (fully combined − FrankenStat)")
    axes["s"].set_ylabel(r"$\Delta \gamma$")
    axes["a"].sharex(axes["s"])
    axes["g"].sharey(axes["s"])
    axes["a"].hist(amplitude, 25, color=colour)
    axes["g"].hist(gamma, 25, color=colour, orientation="horizontal")
    axes["a"].tick_params(labelbottom=False)
    axes["g"].tick_params(labelleft=False)
    for key, values in (("a", amplitude), ("g", gamma)):
        spread = f" ± {values.std(ddof=1):.3f}" if values.size > 1 else ""
        axes[key].set_title(f"{values.mean():.3f}{spread}", fontsize="medium")
    return figure


def significance_figure(summary: Summary) -> Figure:
    """Each array's distribution of S/N and of significance, with its density estimate and its mean."""
    arrays = list(summary["arrays"])
    figure = Figure(figsize=(9, 1 + 0.95 * len(arrays)), layout="constrained")
    grid = figure.subplots(len(arrays), 2, sharex="col", sharey="col")
    for panels, name, label in zip(grid.T, ("snr", "sigma"), ("S/N", "Significance (σ)"), strict=True):
        edges = np.histogram_bin_edges([row[name] for row in summary["rows"]], 30)
        for panel, array in zip(panels, arrays, strict=True):
            title, colour = _METHODS.get(array, (array.replace("pta", "PTA "), FAINT))
            values = _column(summary, array, name)
            panel.hist(values, edges, density=True, color=colour, alpha=0.6)
            if values.size > 2 and np.ptp(values) > 0:
                points = np.linspace(edges[0], edges[-1], 200)
                panel.plot(points, gaussian_kde(values)(points), ":", color=INK, lw=1.2)
            panel.axvline(values.mean(), ls="--", color=INK, lw=1)
            panel.set_title(f"{title}: mean {values.mean():.2f}", loc="left", fontsize="small", pad=2)
            panel.set_yticks([])
            panel.spines["left"].set_visible(False)
        panels[-1].set_xlabel(label)
    return figure


def sensitivity_figure(summary: Summary) -> Figure:
    """The first realisation's sensitivity curves, and how much FrankenStat's differ."""
    curves = summary["sensitivity"]["first_realization"]
    frequencies = curves["combined"]["frequencies"]
    figure = Figure(figsize=(6.6, 7), layout="constrained")
    top, *lower = figure.subplots(3, sharex=True, height_ratios=(3, 1, 1))
    noises = {"full": "full noise", "white": "timing model and white noise"}
    for (noise, title), panel, alpha in zip(noises.items(), lower, (1.0, 0.5), strict=True):
        for array, style in (("combined", "-"), ("frankenstat", "--"), ("shared", ":")):
            if array not in curves:
                continue
            name, colour = _METHODS[array]
            label = f"{name}, {title}"
            top.loglog(frequencies, curves[array][noise], style, color=colour, alpha=alpha, label=label)
        panel.axhline(0, color=FAINT, lw=0.8)
        ratio = np.divide(curves["frankenstat"][noise], curves["combined"][noise])
        panel.plot(frequencies, 100 * (ratio - 1), color=INK, lw=1.2)
        panel.set_title(f"FrankenStat above fully combined: {title}", loc="left", fontsize="small")
        panel.set_ylabel("%")
    top.set_ylabel("Characteristic strain")
    top.legend(fontsize="small")
    lower[-1].set_xlabel("Frequency (Hz)")
    return figure


def write_study_figures(summary: Summary, folder: Path) -> None:
    """Draw the three figures into a study's folder."""
    with mpl.rc_context(STYLE):
        for name, draw in zip(FIGURES, (curn_figure, significance_figure, sensitivity_figure), strict=True):
            with atomic_path(folder / name, force=True) as partial:
                draw(summary).savefig(partial, format="png", dpi=130)
