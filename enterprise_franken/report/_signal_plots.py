"""The figures of the signal. Each is drawn from nothing but the numbers that are saved beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special, stats

from enterprise_franken.detection import hellings_downs
from enterprise_franken.report._style import ACCENT, FAINT, INK, colours, legend, panel

Numbers = Mapping[str, Any]
_TITLES = {"gw_log10_A": r"$\log_{10} A$ at 1/yr", "gw_gamma": r"Spectral index $\gamma$"}
_SHIFTS, _SCRAMBLES = "#0072b2", "#009e73"


def curve(numbers: Numbers) -> Figure:
    """The binned correlations, with the best-fitting Hellings-Downs curve."""
    figure, axes = panel(4.1, 6.4)
    draw_curve(axes, numbers)
    return figure


def draw_curve(axes: Any, numbers: Numbers) -> None:
    exponent = int(np.floor(np.log10(np.max(np.abs(numbers["correlation"]) + numbers["error"]))))
    unit = 10.0**exponent
    degrees = np.linspace(0, 180, 361)
    shape = hellings_downs(np.radians(degrees)) / unit
    axes.axhline(0, color=FAINT, lw=0.8, ls=":")
    low, high = (shape * (numbers["amplitude2"] + sign * numbers["amplitude2_error"]) for sign in (-1, 1))
    band = axes.fill_between(degrees, low, high, color=ACCENT, alpha=0.15, lw=0)
    (line,) = axes.plot(degrees, shape * numbers["amplitude2"], color=ACCENT, lw=2)
    values, errors = np.array([numbers["correlation"], numbers["error"]]) / unit
    points = axes.errorbar(
        numbers["angle_deg"], values, errors, fmt="o", color=INK, ms=5, lw=1.3, capsize=2.5
    )
    axes.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="Separation of the two pulsars (degrees)")
    axes.set_ylabel(rf"$A^2\,\Gamma$ at $\gamma$ = {numbers['gamma']:.2f} ($10^{{{exponent}}}$)")
    labels = [f"{sum(numbers['count']):,} pairs in {len(values)} bins", "Hellings-Downs fit ±1σ"]
    legend(axes, [points, (band, line)], labels, loc="upper center")


def _contours(axes: Any, points: np.ndarray, colour: str, *, filled: bool) -> None:
    """Enclose 68% and 95% of the samples. The grid follows their ridge, which may be narrow."""
    density = stats.gaussian_kde(points)
    root, centre = np.linalg.cholesky(np.cov(points)), points.mean(axis=1, keepdims=True)
    round_ = np.linalg.solve(root, points - centre)
    sides = [np.linspace(max(row.min(), -6) - 1, min(row.max(), 6) + 1, 70) for row in round_]
    grid = root @ np.reshape(np.meshgrid(*sides), (2, -1)) + centre
    x, y, height = np.vstack([grid, density(grid)]).reshape(3, 70, 70)
    levels = np.quantile(density(points), [0.05, 0.32])
    if filled:
        for level in levels:
            axes.contourf(x, y, height, [level, np.inf], colors=colour, alpha=0.22)
    axes.contour(x, y, height, levels, colors=colour, linewidths=(0.9, 1.7))


def amplitude(numbers: Numbers) -> Figure:
    """The posteriors of the common process: contours, or histograms if one parameter is fixed."""
    figure, axes = panel()
    palette = colours(numbers["labels"])
    arms = [("Combined", ACCENT, numbers["combined"])]
    arms += [(f"{label} alone", palette[label], each) for label, each in numbers["releases"].items()]
    names = sorted(numbers["combined"], key="gw_log10_A".__eq__)
    for number, (_, colour, samples) in reversed(list(enumerate(arms))):
        points = np.array([samples[name] for name in names])
        if len(names) == 1:
            axes.hist(points[0], 30, density=True, histtype="step", color=colour, lw=2.2 - bool(number))
        elif np.linalg.matrix_rank(np.cov(points)) == 2:
            _contours(axes, points, colour, filled=not number)
    axes.set_xlabel(_TITLES[names[0]])
    if len(names) == 2:
        everything = np.hstack([[samples[name] for name in names] for *_, samples in arms])
        low, high = np.quantile(everything, [0.001, 0.999], axis=1)
        axes.axvline(13 / 3, color=FAINT, lw=0.9, ls=":")
        axes.set(xlim=(max(low[0] - 0.3, 0), min(high[0] + 0.3, 7)), ylim=(low[1] - 0.15, high[1] + 0.15))
        axes.set_ylabel(_TITLES[names[1]])
    else:
        axes.set(ylabel="Posterior density")
    legend(axes, [Line2D([], [], color=arm[1], lw=2) for arm in arms], [arm[0] for arm in arms], loc="best")
    return figure


def spectrum(numbers: Numbers) -> Figure:
    """The free spectrum's posterior at each frequency, and the power law's 90% band."""
    figure, axes = panel()
    nanohertz = np.array(numbers["frequency_hz"]) * 1e9
    edges = np.array(numbers["edges"])
    centres = (edges[1:] + edges[:-1]) / 2
    for index, (frequency, counts) in enumerate(zip(nanohertz, np.array(numbers["counts"]), strict=True)):
        seen = slice(*(np.flatnonzero(counts)[[0, -1]] + [0, 1]))
        reach = (1 + 0.9 / (index + 3)) ** (0.5 * counts[seen] / counts.max())
        violin = axes.fill_betweenx(centres[seen], frequency / reach, frequency * reach, color=FAINT, lw=0.5)
    low, middle, high = np.transpose(numbers["power_law"])
    band = axes.fill_between(nanohertz, low, high, color=ACCENT, alpha=0.25, lw=0)
    (line,) = axes.plot(nanohertz, middle, color=ACCENT, lw=1.8)
    axes.set(xscale="log", xlabel="Frequency (nHz)", ylabel=r"$\log_{10}$ of the rms delay $\rho$ (s)")
    ticks = [
        tick for tick in (1, 2, 5, 10, 20, 50, 100, 200) if nanohertz[0] / 1.2 < tick < nanohertz[-1] * 1.2
    ]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set_ylim(edges[0], edges[-1] + 0.4)
    legend(axes, [violin, (band, line)], ["Free spectrum", "The model, 90%"], loc="upper right")
    return figure


def nulls(numbers: Numbers) -> Figure:
    """The chance of exceeding each S/N with no correlations, and the S/N of the data."""
    figure, axes = panel()
    snr = np.array(numbers["snr"])
    observed = numbers["observed"]
    handles = [*axes.semilogy(snr, numbers["p_value"], color=INK, lw=1.8)]
    handles += axes.semilogy(snr, special.ndtr(-snr), color=FAINT, ls="--", lw=1)
    labels = ["Analytic", "Gaussian"]
    for key, name, colour in (
        ("phase_shifts", "phase shifts", _SHIFTS),
        ("sky_scrambles", "sky scrambles", _SCRAMBLES),
    ):
        if values := sorted(numbers.get(key, ())):
            above = np.arange(len(values), 0, -1) / len(values)
            handles += axes.step(values, above, color=colour, lw=1.4)
            labels.append(f"{len(values):,} {name}")
    handles.append(axes.axvline(observed["mean"], color=ACCENT, lw=1.5))
    axes.axvspan(
        *(observed["mean"] + sign * observed["std"] for sign in (-1, 1)), color=ACCENT, alpha=0.12, lw=0
    )
    floor = max(
        min(1e-4, np.interp(observed["mean"] + observed["std"], snr, numbers["p_value"]) / 10), 1e-300
    )
    axes.set(xlabel="S/N", ylabel="Probability of a higher S/N", xlim=snr[[0, -1]], ylim=(floor, 2))
    legend(axes, handles, [*labels, "The data"], loc="lower left")
    return figure


def frequency(numbers: Numbers) -> Figure:
    """The Hellings-Downs S/N of each frequency alone."""
    nanohertz = np.array(numbers["frequency_hz"]) * 1e9
    figure, axes = panel(3.2)
    axes.axhspan(-1, 1, color=FAINT, alpha=0.18, lw=0)
    axes.axhline(0, color=FAINT, lw=0.8)
    axes.bar(nanohertz, np.array(numbers["snr"], dtype=float), width=0.6 * nanohertz[0], color=INK)
    axes.set(xlabel="Frequency (nHz)", ylabel="S/N", xlim=(0, None))
    return figure


def histograms(numbers: Numbers) -> Figure:
    """Histograms over a chain, each with the best fit's value."""
    panels = numbers["histograms"]
    figure, grid = panel(1.7 * len(panels) + 1.5 * (len(panels) == 1), nrows=len(panels), squeeze=False)
    for axes, (name, each) in zip(grid[:, 0], panels.items(), strict=True):
        axes.stairs(each["counts"], each["edges"], fill=True, color=FAINT, alpha=0.35)
        axes.stairs(each["counts"], each["edges"], color=INK, lw=1.2)
        if each["best_fit"] is not None:
            axes.axvline(each["best_fit"], color=ACCENT, lw=1.5)
        axes.set(xlabel=_TITLES.get(name, "Hellings-Downs S/N"), yticks=[])
        axes.spines["left"].set_visible(False)
    return figure


def slices(numbers: Numbers) -> Figure:
    """The amplitude and the S/N against the date at which the data end."""
    figure, (upper, lower) = panel(nrows=2, sharex=True)
    for each in numbers["slices"]:
        year = 2000 + (each["until_mjd"] - 51544.5) / 365.25
        if (middle := each["log10_A"]) is not None:
            low, _, high = each["log10_A_quantiles"] or [middle] * 3
            upper.errorbar(year, middle, [[middle - low], [high - middle]], fmt="o", color=ACCENT)
        lower.errorbar(year, each["snr"], each["snr_std"], fmt="o", color=ACCENT)
    upper.set_ylabel(_TITLES["gw_log10_A"])
    lower.set(xlabel="End of the data (year)", ylabel="Hellings-Downs S/N")
    return figure
