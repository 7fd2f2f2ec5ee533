"""The HTML page of a search."""

import base64
from collections.abc import Sequence
from typing import Any

from enterprise_franken.report._figures import Result, drawings
from enterprise_franken.report._findings import grouped
from enterprise_franken.report._html import template
from enterprise_franken.report._style import colours
from enterprise_franken.report._summary import analyses, correlated_model, runs, verdict

# A monopole or dipole of this S/N is pointed out, with the pulsars that carry it.
_RIVAL_SNR, _CARRIERS = 2.5, 5
_MOST_FAULTS_DRAWN = 12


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


def _unexplained(agreement: Sequence[Result], findings: Sequence[Result]) -> list[Result]:
    """The pulsars whose datasets disagree with no fault to show for it, or have opposite signs."""
    named = {
        name for each in findings if each["kind"] not in ("epoch", "outlier") for name in each["pulsars"]
    }
    return [
        each
        for each in agreement
        if not each["agrees"]
        and (each["name"] not in named or any("sign reversed" in text for text in each["findings"]))
    ]


def render_page(result: Result) -> str:
    """Return the report as one HTML page that refers to nothing outside itself."""
    images = {
        name: "data:image/svg+xml;base64," + base64.b64encode(drawing.images["svg"]).decode()
        for name, drawing in drawings(result).items()
    }
    faults = result.get("faults")  # Results from before version 0.3 have none.
    return template("detection.html").render(
        result,
        faults=faults,
        groups=grouped(faults["findings"] if faults else [], _MOST_FAULTS_DRAWN),
        unexplained=_unexplained(result["agreement"] or [], faults["findings"] if faults else []),
        images=images,
        colours=colours(release["label"] for release in result["releases"]),
        verdict=verdict(result),
        correlated=correlated_model(result),
        analyses=analyses(result),
        runs=list(runs(result)),
        rivals=_rivals(result["combined"]),
        combining_warnings=_combining_warnings(result["pulsars"]),
    )
