"""The figures of a detection report, each drawn from the contents of result.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from enterprise_franken.detection import hellings_downs

Result = Mapping[str, Any]

INK, ACCENT, FAINT = "#1b2733", "#c2410c", "#8a97a5"
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999933")
STYLE: dict[Any, Any] = {
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "text.usetex": False,
    "svg.hashsalt": "franken",
}


def colours(result: Result) -> dict[str, str]:
    """Give each release the colour that it has throughout the report."""
    return {release["label"]: _PALETTE[i % len(_PALETTE)] for i, release in enumerate(result["releases"])}


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    # A label is the user's text, never mathematics.
    for text in owner.legend(handles, labels, **options).get_texts():
        text.set_parse_math(False)


def hellings_downs_figure(result: Result) -> Figure:
    """The binned correlations of the combination, with the best-fitting Hellings-Downs curve."""
    combined = result["combined"]
    bins, fit = combined["binned"], combined["hd"]
    exponent = int(np.floor(np.log10(np.max(np.abs(bins["correlation"]) + bins["error"]))))
    unit = 10.0**exponent
    figure = _figure(9, 4.4)
    axes = figure.subplots()
    degrees = np.linspace(0, 180, 361)
    curve = hellings_downs(np.radians(degrees)) / unit
    axes.axhline(0, color=FAINT, lw=0.8, ls=":")
    low, high = (curve * (fit["amplitude2"] + sign * fit["amplitude2_error"]) for sign in (-1, 1))
    band = axes.fill_between(degrees, low, high, color=ACCENT, alpha=0.15, lw=0)
    (line,) = axes.plot(degrees, curve * fit["amplitude2"], color=ACCENT, lw=2)
    values, errors = np.array([bins["correlation"], bins["error"]]) / unit
    points = axes.errorbar(bins["angle_deg"], values, errors, fmt="o", color=INK, ms=5.5, lw=1.3, capsize=2.5)
    axes.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="Separation of the two pulsars (degrees)")
    axes.set_ylabel(rf"Correlated power $A^2\,\Gamma$ ($10^{{{exponent}}}$)")
    labels = [
        f"{sum(bins['count']):,} pulsar pairs in {len(values)} bins",
        f"Hellings-Downs fit ±1σ, S/N {fit['snr']:.1f}".replace(" -", " −"),
    ]
    _legend(axes, [points, (band, line)], labels, loc="upper center")
    return figure


def null_figure(result: Result) -> Figure:
    """The density and the tail of the S/N with no correlations, and the observed value."""
    null, fit = result["combined"]["null"], result["combined"]["hd"]
    figure = _figure(9, 3.4)
    density, tail = figure.subplots(1, 2, sharex=True)
    snr = np.array(null["snr"])
    density.fill_between(snr, null["density"], color=FAINT, alpha=0.25, lw=0)
    density.plot(snr, null["density"], color=INK)
    density.set(ylabel="Probability density", ylim=(0, None))
    tail.semilogy(snr, null["p_value"], color=INK, label="Null distribution")
    limits = tail.get_ylim()
    tail.semilogy(snr, null["gaussian_p_value"], color=FAINT, ls="--", label="Gaussian")
    tail.plot(fit["snr"], fit["p_value"], "o", color=ACCENT, label="Observed")
    tail.set(ylabel="Probability of a higher S/N", ylim=(limits[0], 2))
    tail.legend(loc="lower left")
    for axes in (density, tail):
        axes.axvline(fit["snr"], color=ACCENT, lw=1.5)
        axes.set(xlabel="S/N", xlim=(snr[0], snr[-1]))
    return figure


def frequency_figure(result: Result) -> Figure:
    """The Hellings-Downs S/N of each frequency alone."""
    spectrum = result["combined"]["per_frequency"]
    nanohertz = np.array(spectrum["frequency_hz"]) * 1e9
    figure = _figure(9, 2.6)
    axes = figure.subplots()
    axes.axhspan(-1, 1, color=FAINT, alpha=0.18, lw=0)
    axes.axhline(0, color=FAINT, lw=0.8)
    axes.bar(nanohertz, np.array(spectrum["snr"], dtype=float), width=0.6 * nanohertz[0], color=INK)
    axes.set(xlabel="Frequency (nHz)", ylabel="S/N", xlim=(0, None))
    return figure


def sky_figure(result: Result) -> Figure:
    """The pulsars in equatorial coordinates, with a ring for each release that observed them."""
    figure = _figure(9, 4.9)
    axes = figure.add_subplot(projection="mollweide")
    palette = colours(result)
    for pulsar in result["pulsars"]:
        place = np.radians([180 - pulsar["ra_deg"], pulsar["dec_deg"]])
        for ring, dataset in reversed(list(enumerate(pulsar["datasets"]))):
            axes.plot(*place, "o", ms=7 + 5.5 * ring, color=palette[dataset["label"]], mec="white", mew=0.7)
    hours = np.arange(21, 0, -3)
    axes.set_xticks(np.radians(180 - 15 * hours), [f"{hour}h" for hour in hours])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.tick_params(labelcolor="#5b6875", labelsize=9)
    axes.grid(color=FAINT, alpha=0.35, lw=0.6)
    handles = [Line2D([], [], marker="o", ls="", color=colour) for colour in palette.values()]
    _legend(figure, handles, list(palette), loc="outside lower center", ncols=min(len(palette), 6))
    return figure


def _year(mjd: Any) -> Any:
    return 2000 + (np.asarray(mjd) - 51544.5) / 365.25


def coverage_figure(result: Result) -> Figure:
    """When each release observed each pulsar."""
    pulsars, palette = result["pulsars"], colours(result)
    columns = 2 if len(pulsars) > 16 else 1
    rows = -(-len(pulsars) // columns)
    figure = _figure(9, 1.1 + 0.19 * rows)
    for column, axes in enumerate(figure.subplots(1, columns, sharex=True, squeeze=False)[0]):
        shown = pulsars[column * rows : (column + 1) * rows]
        for row, pulsar in enumerate(shown):
            height = 0.76 / len(pulsar["datasets"])
            for lane, dataset in enumerate(pulsar["datasets"]):
                bars = [(start, max(end - start, 0.04)) for start, end in _year(dataset["observed_mjd"])]
                axes.broken_barh(
                    bars, (row - 0.38 + lane * height, height), color=palette[dataset["label"]], lw=0
                )
        axes.set_yticks(range(len(shown)), [pulsar["name"] for pulsar in shown], size=8.5, parse_math=False)
        axes.set(ylim=(rows - 0.4, -0.6), xlabel="Year", axisbelow=True)
        axes.locator_params(axis="x", integer=True, nbins=6, steps=[1, 2, 5, 10])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x", color=FAINT, alpha=0.3, lw=0.6)
    handles = [Line2D([], [], lw=6, color=colour) for colour in palette.values()]
    _legend(figure, handles, list(palette), loc="outside upper center", ncols=min(len(palette), 6))
    return figure


def posterior_figure(result: Result) -> Figure:
    """The posteriors of the common process, and the S/N over the chain."""
    chain, combined = result["chain"], result["combined"]
    panels = [(name, summary, combined["fit"]["params"][name]) for name, summary in chain["common"].items()]
    panels.append(("Hellings-Downs S/N", chain["snr"], combined["hd"]["snr"]))
    figure = _figure(9, 2.8)
    titles = {"gw_log10_A": r"$\log_{10} A$", "gw_gamma": r"$\gamma$"}
    for axes, (name, summary, best) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        axes.stairs(summary["counts"], summary["edges"], fill=True, color=FAINT, alpha=0.35)
        axes.stairs(summary["counts"], summary["edges"], color=INK, lw=1.2)
        axes.axvline(best, color=ACCENT, lw=1.5)
        axes.set(xlabel=titles.get(name, name), yticks=[])
        axes.locator_params(axis="x", nbins=4)
        axes.spines["left"].set_visible(False)
    return figure
