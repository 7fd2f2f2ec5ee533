"""The demo's summary figure."""

from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from enterprise_franken._output import atomic_path
from enterprise_franken.report._figures import Result, figure_numbers, label_if_provisional
from enterprise_franken.report._signal_plots import draw_curve
from enterprise_franken.report._style import ACCENT, FAINT, INK, STYLE
from enterprise_franken.report._summary import analyses, mean_snr


def write_demo_plot(result: Result, injected: float, path: Path) -> None:
    """Draw the combination's correlations, each array's S/N and the amplitude beside the `injected` one."""
    combined, rows, numbers = result["combined"], analyses(result), figure_numbers(result)["hellings_downs"]
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure(figsize=(12, 3.8), layout="constrained")
        curve, bars, amplitude = figure.subplots(1, 3, width_ratios=(5, 3, 3))
        label_if_provisional(figure, {**numbers, "converged": result["converged"]})
        draw_curve(curve, numbers)

        names = [name.removesuffix(" alone") for name in rows]
        colours = [ACCENT, *[FAINT] * (len(rows) - 1)]
        bars.bar_label(bars.bar(names, list(map(mean_snr, rows.values())), color=colours), fmt="%.1f")
        bars.margins(y=0.1)
        bars.set(ylabel="Hellings-Downs S/N")

        if combined["posterior"]:
            amplitude.hist(np.array(combined["posterior"]["common"]["gw_log10_A"]), 25, color=FAINT)
        else:
            amplitude.axvline(combined["log10_A"], color=INK, label="Best fit")
        amplitude.axvline(injected, color=ACCENT, label="Injected")
        amplitude.set(xlabel=r"$\log_{10} A$ of the combination", yticks=[])
        amplitude.locator_params(axis="x", nbins=4)
        amplitude.legend()
        with atomic_path(path) as partial:
            figure.savefig(partial, format="png", dpi=130)
