"""result.json and the HTML page of a search."""

import base64
import io
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from enterprise_franken._output import atomic_path
from enterprise_franken.report import _detection_plots as plots
from enterprise_franken.report._detection_plots import Result


def _image(draw: Callable[[Result], Figure], result: Result) -> str:
    svg = io.BytesIO()
    draw(result).savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _fixed(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:z.{digits}f}".replace("-", "−")


def _power_of_ten(exponent: int) -> Markup:
    return Markup(" × 10<sup>{}</sup>").format(_fixed(exponent, 0))


def _probability(value: float) -> Markup:
    if value >= 1e-3:
        return Markup.escape(f"{value:#.2g}")
    if value == 0:
        return Markup("&lt; 10<sup>−300</sup>")
    mantissa, exponent = f"{value:.1e}".split("e")
    return mantissa + _power_of_ten(int(exponent))


def _with_error(value: float, error: float) -> Markup:
    exponent = math.floor(math.log10(max(abs(value), error)))
    digits = max(1, exponent - math.floor(math.log10(error)))
    value, error = value / 10.0**exponent, error / 10.0**exponent
    return f"({_fixed(value, digits)} ± {_fixed(error, digits)})" + _power_of_ten(exponent)


def render_page(result: Result) -> str:
    """Return the report as one HTML page that refers to nothing outside itself."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters.update(
        fixed=_fixed, probability=_probability, with_error=_with_error, count="{:,}".format
    )
    figures: dict[str, Any] = {
        "hellings_downs": plots.hellings_downs_figure,
        "null": plots.null_figure,
        "frequency": plots.frequency_figure,
        "sky": plots.sky_figure,
        "coverage": plots.coverage_figure,
    }
    if result["chain"]:
        figures["posterior"] = plots.posterior_figure
    with matplotlib.style.context(["default", plots.STYLE]):
        images = {name: _image(draw, result) for name, draw in figures.items()}
    return environment.get_template("detection.html").render(
        result, images=images, colours=plots.colours(result)
    )


def write_detection(result: Result, folder: Path, *, force: bool = False) -> None:
    """Write result.json, index.html and the Hellings-Downs plot for slides. The numbers are saved first."""
    with atomic_path(folder / "result.json", force=force) as path:
        path.write_text(json.dumps(result, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    with atomic_path(folder / "index.html", force=force) as path:
        path.write_text(render_page(result), encoding="utf-8")
    with (
        atomic_path(folder / "hellings_downs.png", force=force) as path,
        matplotlib.style.context(["default", plots.STYLE]),
    ):
        plots.hellings_downs_figure(result).savefig(path, format="png", dpi=160)
