"""The figures of one pulsar's noise. Names stand in the page's captions, so no user's text is drawn."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from enterprise_franken.detection import EpochAverages, Reconstructed
from enterprise_franken.report._style import ACCENT, FAINT, INK

_MICRO = 1e6


def backend_colours(count: int) -> list[str]:
    """Return colours for the backends of one dataset. A dataset may have dozens."""
    paired = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    return [paired[i % len(paired)] for i in range(count)]


def _panel(width: float, height: float, label: str, span: Sequence[float], along: str = "MJD") -> Any:
    """The margins are fixed, since a page has dozens of figures and finding their layout is slow."""
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0.85 / width, 0.5 / height, 1 - 1.1 / width, 1 - 0.7 / height))
    axes.set(xlim=span, xlabel=along, ylabel=label)
    axes.locator_params(nbins=5)
    return axes


def _image(axes: Any) -> str:
    image = io.BytesIO()
    axes.figure.savefig(image, format="png", dpi=130, pil_kwargs={"compress_level": 2})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def residuals(epochs: EpochAverages, colours: dict[int, str], span: Sequence[float]) -> str:
    """The residuals of the systems in `colours`, with their error bars."""
    axes = _panel(8.5, 2.5, "Residual (µs)", span)
    axes.axhline(0, color=FAINT, lw=0.8)
    own = np.isin(epochs.system, list(colours))
    mjd, value, error = epochs.mjd[own], epochs.residual[own] * _MICRO, epochs.error[own] * _MICRO
    shades = [colours[system] for system in epochs.system[own]]
    axes.scatter(mjd, value, 7, shades, linewidths=0, zorder=3)
    axes.set_ylim(np.array(axes.get_ylim()) + np.median(error) * np.array([-1, 1]))
    axes.vlines(mjd, value - error, value + error, shades, lw=0.6, alpha=0.5)
    return _image(axes)


def signal(found: Reconstructed, colours: Sequence[str], span: Sequence[float]) -> str:
    """One process or delay, with a band of one standard deviation. `colours` has one for each dataset."""
    axes = _panel(5.4, 2.3, "Delay at 1400 MHz (µs)" if found.index else "Delay (µs)", span)
    value, error = found.value * _MICRO, found.error * _MICRO
    axes.axhline(0, color=FAINT, lw=0.8)
    for curve in np.unique(found.curve):
        own, colour = found.curve == curve, colours[curve] if found.is_delay else ACCENT
        axes.fill_between(
            found.mjd[own], (value - error)[own], (value + error)[own], color=colour, alpha=0.2, lw=0
        )
        axes.plot(found.mjd[own], value[own], ".-", color=colour, lw=1, ms=2)
    return _image(axes)


def whitened_epochs(epochs: EpochAverages, colours: Sequence[str], span: Sequence[float]) -> str:
    """What is left at each epoch, over its error. `colours` has one for each system."""
    axes = _panel(5.4, 2.8, "Residual / error", span)
    axes.axhspan(-1, 1, color=FAINT, alpha=0.18, lw=0)
    axes.scatter(
        epochs.mjd, epochs.remainder / epochs.error, 6, np.array(colours)[epochs.system], linewidths=0
    )
    return _image(axes)


def whitened_toas(whitened: np.ndarray) -> str:
    """The histogram of the whitened TOAs, and the unit Gaussian. The logarithmic axis shows the tails."""
    reach = max(4.0, 1.05 * np.abs(whitened).max())
    counts, edges = np.histogram(whitened, int(np.clip(np.sqrt(whitened.size), 15, 70)), (-reach, reach))
    axes = _panel(5.4, 2.8, "TOAs", (-reach, reach), "Whitened residual")
    axes.stairs(counts, edges, fill=True, color=FAINT, alpha=0.5)
    x = np.linspace(-6, 6, 200)
    gaussian = whitened.size * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(x, gaussian, color=INK, lw=1.4)
    axes.set(yscale="log", ylim=(0.5, 2 * counts.max()))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return _image(axes)
