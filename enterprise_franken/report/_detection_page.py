"""The HTML page of a search."""

import base64
from collections.abc import Sequence
from typing import Any

from enterprise_franken.report._figures import Result, drawings
from enterprise_franken.report._html import template
from enterprise_franken.report._style import colours
from enterprise_franken.report._summary import analyses, runs, verdict

# A monopole or dipole of this S/N is pointed out, with the pulsars that carry it.
_RIVAL_SNR, _CARRIERS = 2.5, 5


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
    images = {
        name: "data:image/svg+xml;base64," + base64.b64encode(drawing.images["svg"]).decode()
        for name, drawing in drawings(result).items()
    }
    return template("detection.html").render(
        result,
        images=images,
        colours=colours(release["label"] for release in result["releases"]),
        verdict=verdict(result),
        analyses=analyses(result),
        runs=list(runs(result)),
        rivals=_rivals(result["combined"]),
        combining_warnings=_combining_warnings(result["pulsars"]),
    )
