"""The look that all figures share."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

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


def colours(labels: Iterable[str]) -> dict[str, str]:
    """Give each release the colour that it has throughout the report."""
    return {label: _PALETTE[i % len(_PALETTE)] for i, label in enumerate(labels)}


def panel(height: float = 3.9, width: float = 5.4, **options: Any) -> tuple[Figure, Any]:
    """Return a figure that is still legible at the width of a phone, and its axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(**options)


def legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Draw a legend in which a label is the user's text, never mathematics."""
    for text in owner.legend(handles, labels, fontsize=9.5, **options).get_texts():
        text.set_parse_math(False)
