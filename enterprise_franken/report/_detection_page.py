"""The HTML page of a search."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import jinja2
from markupsafe import Markup

from enterprise_franken.report._figures import Result, drawings
from enterprise_franken.report._style import colours
from enterprise_franken.report._summary import analyses, runs, verdict

# A monopole or dipole of this S/N is pointed out, with the pulsars that carry it.
_RIVAL_SNR, _CARRIERS = 2.5, 5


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


def _interval(quantiles: Sequence[float]) -> Markup:
    low, middle, high = (_fixed(value, 2) for value in quantiles)
    return Markup("{} <small>[{}, {}]</small>").format(middle, low, high)


def _rivals(combined: Result) -> list[dict[str, Any]]:
    """The monopole and the dipole, where they stand out beside Hellings-Downs."""
    over, found = combined["marginalized"], []
    joint = (over or combined)["joint"]
    for name in ("monopole", "dipole") if joint else ():
        fit = joint[name]
        if (snr := fit["snr_mean" if over else "snr"]) > _RIVAL_SNR:
            rows = (
                zip(over["pulsars"]["names"], fit["share"], fit["snr_without"], strict=True) if over else ()
            )
            carriers = sorted(rows, key=lambda row: -row[1])[:_CARRIERS]
            found.append({**fit, "name": name, "snr": snr, "carriers": carriers})
    return found


def _combining_warnings(pulsars: Sequence[Result]) -> dict[str, list[str]]:
    """Each distinct warning, and the pulsars that have it."""
    found: dict[str, list[str]] = {}
    for pulsar in pulsars:
        for text in pulsar["warnings"]:
            found.setdefault(text, []).append(pulsar["name"])
    return found


def render_page(result: Result) -> str:
    """Return the report as one HTML page that refers to nothing outside itself."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters.update(
        fixed=_fixed,
        probability=_probability,
        with_error=_with_error,
        interval=_interval,
        count="{:,}".format,
    )
    images = {
        name: "data:image/svg+xml;base64," + base64.b64encode(drawing.images["svg"]).decode()
        for name, drawing in drawings(result).items()
    }
    return environment.get_template("detection.html").render(
        result,
        images=images,
        colours=colours(release["label"] for release in result["releases"]),
        verdict=verdict(result),
        analyses=analyses(result),
        runs=list(runs(result)),
        rivals=_rivals(result["combined"]),
        combining_warnings=_combining_warnings(result["pulsars"]),
    )
