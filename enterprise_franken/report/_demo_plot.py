"""The demo's one figure."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from enterprise_franken._output import atomic_path
from enterprise_franken.detection import hellings_downs
from enterprise_franken.report._detection_plots import ACCENT, FAINT, INK, STYLE
from enterprise_franken.study._demo import COMBINED, Demo


def write_demo_plot(demo: Demo, path: Path) -> None:
    """Draw the combination's correlations, each array's S/N and the amplitude's posterior, as a PNG."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(12, 3.8), layout="constrained")
        curve, bars, posterior = figure.subplots(1, 3, width_ratios=(5, 3, 3))

        bins, power = demo.statistics[COMBINED].binned(10), 10 ** (2 * demo.injected)
        angles = np.linspace(0, np.pi, 181)
        curve.axhline(0, color=FAINT, lw=0.8, ls=":")
        curve.plot(np.degrees(angles), hellings_downs(angles), color=ACCENT, label="Injected Hellings-Downs")
        points = np.degrees(bins.angle), bins.correlation / power, bins.error / power
        curve.errorbar(*points, fmt="o", color=INK, capsize=2.5, label="Combined data")
        curve.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="Separation (degrees)")
        curve.set(ylabel="Correlation / injected power", title="Pulsar pairs")
        curve.legend(loc="upper center")

        colours = [ACCENT if label == COMBINED else FAINT for label in demo.statistics]
        heights = [statistic.snr for statistic in demo.statistics.values()]
        bars.bar_label(bars.bar(list(demo.statistics), heights, color=colours), fmt="%.1f")
        bars.margins(y=0.1)
        bars.set(ylabel="S/N", title="Optimal statistic")

        posterior.hist(demo.log10_A, bins=15, density=True, color=FAINT)
        posterior.axvline(demo.injected, color=ACCENT, label="Injected")
        posterior.set(xlabel=r"$\log_{10} A$", yticks=[], title="Combined posterior")
        posterior.locator_params(axis="x", nbins=4)
        posterior.legend()
        with atomic_path(path) as partial:
            figure.savefig(partial, format="png", dpi=130)
