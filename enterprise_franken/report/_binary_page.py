"""The results of `franken cw`: cw.json, and a page that is drawn from nothing but that and the posterior."""

import base64
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from enterprise_franken._output import atomic_path
from enterprise_franken.detection.cw import LIMIT_CELLS, STATISTIC_CELLS
from enterprise_franken.report._html import template
from enterprise_franken.report._style import ACCENT, FAINT, INK, STYLE, panel
from enterprise_franken.report._summary import Result

CW_FORMAT = {"format": "enterprise_franken.cw", "version": 1}
_MOST_PULSARS = 15
_LABELS = {
    "cw_log10_fgw": "log₁₀ f (Hz)",
    "cw_log10_h": "log₁₀ h",
    "cw_log10_Mc": "log₁₀ chirp mass (M☉)",
    "cw_cosinc": "cos of the inclination",
}


def _sky(result: Result, values: Any, cells: tuple[int, int], label: str, colours: str) -> Figure:
    """Equal cells are equal rectangles in right ascension and the sine of the declination."""
    figure, axes = panel(3.3)
    edges = np.linspace(0, 24, cells[1] + 1), np.linspace(-1, 1, cells[0] + 1)
    mesh = axes.pcolormesh(*edges, np.array(values, dtype=float).reshape(cells), cmap=colours)
    figure.colorbar(mesh, label=label)
    (ra, dec), best = np.transpose(result["pulsar_positions"]), result["best"]
    axes.scatter(ra * 12 / np.pi, np.sin(dec), 22, "white", marker="*", edgecolors=INK, linewidths=0.3)
    axes.scatter(best["ra"] * 12 / np.pi, np.sin(best["dec"]), 70, ACCENT, marker="x")
    degrees = [-60, -30, 0, 30, 60]
    axes.set_yticks(np.sin(np.radians(degrees)), [f"{each}°".replace("-", "−") for each in degrees])
    axes.set(xlim=(24, 0), xticks=range(0, 25, 6), xlabel="Right ascension (h)", ylabel="Declination")
    return figure


def _against_frequency(result: Result) -> Iterator[tuple[str, Figure]]:
    limits, statistics = result["limits"], result["statistics"]
    for name, values, label in (
        ("limits", 10 ** np.array(limits["log10_h"], dtype=float), "95% limit on the strain"),
        ("distance", np.array(limits["distance_1e9"], dtype=float), "Excluded distance for 10⁹ M☉ (Mpc)"),
    ):
        figure, axes = panel()
        axes.stairs(
            np.where(values > 0, values, np.nan),
            1e9 * np.array(limits["edges"]),
            baseline=None,
            color=ACCENT,
            lw=1.6,
        )
        axes.set(
            xscale="log",
            yscale="log" if (values > 0).any() else "linear",
            xlabel="Frequency (nHz)",
            ylabel=label,
        )
        yield name, figure
    figure, (upper, lower) = panel(4.6, nrows=2, sharex=True)
    for axes, name, level in (
        (upper, "fe", statistics["fe_at_1_percent"]),
        (lower, "fp", 2 * len(result["pulsars"])),
    ):
        axes.plot(1e9 * np.array(statistics["frequencies"]), statistics[name], color=INK, lw=1.1)
        axes.axhline(level, color=FAINT, ls="--")
        axes.set(xscale="log", ylabel=f"2{name.capitalize()}")
    lower.set_xlabel("Frequency (nHz)")
    yield "statistics", figure


def _figures(result: Result, draws: Mapping[str, np.ndarray], band: int) -> Iterator[tuple[str, Figure]]:
    limits = result["limits"]
    if limits["edges"][-1] > limits["edges"][0]:
        yield from _against_frequency(result)
    if not result["position"]:
        yield "map", _sky(result, result["statistics"]["map"], STATISTIC_CELLS, "2Fe", "viridis")
        yield (
            "sky_limits",
            _sky(result, limits["sky_log10_h"][band], LIMIT_CELLS, "log₁₀ of the 95% limit", "viridis_r"),
        )
    figure, panels = panel(4.2, nrows=2, ncols=2)
    for axes, (name, label) in zip(panels.ravel(), _LABELS.items(), strict=True):
        axes.set(xlabel=label, yticks=[], visible=name in draws)
        axes.hist(draws.get(name, []), 40, color=FAINT)
        axes.locator_params("x", nbins=4)
    yield "posterior", figure
    shares = dict(list(result["shares"].items())[:_MOST_PULSARS])
    figure, axes = panel(1.0 + 0.22 * len(shares))
    axes.barh(range(len(shares)), list(shares.values()), color=FAINT)
    axes.set_yticks(range(len(shares)), list(shares), parse_math=False)
    axes.set(ylim=(len(shares) - 0.5, -0.5), xlabel="Mean ln likelihood ratio")
    yield "shares", figure


def write_binary_search(folder: Path, result: Result, draws: Mapping[str, np.ndarray]) -> None:
    """`draws` are the candidate's, by parameter. Hold the folder first."""
    band = int(np.nanargmin([np.inf if each is None else each for each in result["limits"]["log10_h"]]))
    images = {}
    with matplotlib.style.context(["default", STYLE]):
        for name, figure in _figures(result, draws, band):
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            images[name] = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    contents = {
        "cw.json": json.dumps(result, allow_nan=False) + "\n",
        "index.html": template("binaries.html").render(result, images=images, band=band),
    }
    for name, text in contents.items():
        with atomic_path(folder / name, force=True) as partial:
            partial.write_text(text, encoding="utf-8", errors="replace")
