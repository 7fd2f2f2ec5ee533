"""A study's realisations -> the paper's results."""

import csv
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._output import atomic_path
from enterprise_franken._version import __version__
from enterprise_franken.study._folder import AVERAGED, MARGINALIZED, write_json
from enterprise_franken.study._settings import StudySettings

_COLUMNS = (
    *("realization", "array", "snr", "p_value", "sigma", "amplitude2", "naive_snr", "gw_log10_A", "gw_gamma"),
    *("red_pulsars", "curn_converged", "noise_converged", "efacs_on_bound"),
)
_MARGINALIZED = ("snr", "snr_std", "p_value", "sigma", "gw_log10_A", "gw_gamma", "converged")


def _columns(settings: StudySettings) -> list[str]:
    sampled = [MARGINALIZED + name for name in _MARGINALIZED if settings.marginalize]
    return [*_COLUMNS, *["kept_apart"] * settings.shared, *sampled]


def _spread(values: np.ndarray) -> dict[str, float | None]:
    return {
        "mean": float(values.mean()),
        "std": float(values.std(ddof=1)) if values.size > 1 else None,
        "min": float(values.min()),
        "max": float(values.max()),
    }


def _largest_difference(curves: dict[str, Any], noise: str) -> float:
    ratio = np.divide(curves["frankenstat"][noise], curves["combined"][noise])
    return float(100 * np.abs(ratio - 1).max())


def _comparisons(
    records: Sequence[dict[str, Any]], arrays: Sequence[str], ptas: Sequence[str], prefix: str = ""
) -> dict[str, Any]:
    """The arrays side by side, by those of their results whose names start with `prefix`."""

    def column(array: str, name: str) -> np.ndarray:
        return np.array([record["arrays"][array][prefix + name] for record in records])

    def percent(array: str, name: str) -> float:
        return float(100 * (column(array, name).mean() / column("combined", name).mean() - 1))

    methods = [array for array in ("frankenstat", "shared") if array in arrays]
    single = np.mean([column(label, "sigma") for label in ptas], axis=0)
    found: dict[str, Any] = {
        "arrays": {array: {name: _spread(column(array, name)) for name in AVERAGED} for array in arrays}
    }
    for method in methods:
        found[f"{method}_against_combined"] = {
            f"mean_{name}_percent": percent(method, name) for name in ("snr", "sigma")
        }
        found[f"combined_minus_{method}"] = {
            name: _spread(column("combined", name) - column(method, name)) for name in AVERAGED
        }
    gains = {array: _spread(column(array, "sigma") - single) for array in ("combined", *methods)}
    return found | {"sigma_gain_over_one_pta": gains}


def summarise(records: Sequence[dict[str, Any]], settings: StudySettings) -> dict[str, Any]:
    """Return the contents of summary.json; docs/formats.md describes them."""
    curves = [record["curves"] for record in records if record["curves"]]
    rows = [
        dict.fromkeys(_columns(settings)) | {"realization": record["realization"], "array": array} | row
        for record in records
        for array, row in record["arrays"].items()
    ]
    costs = {name: np.array([record["cost"][name] for record in records]) for name in records[0]["cost"]}
    sampled = {}
    if settings.marginalize:
        sampled["marginalized"] = _comparisons(records, settings.sampled, settings.labels, MARGINALIZED)
        sampled["marginalized"]["unconverged"] = sum(row[f"{MARGINALIZED}converged"] is False for row in rows)
    return {
        "release": __version__,
        "settings": asdict(settings),
        "realizations": len(records),
        **_comparisons(records, settings.arrays, settings.labels),
        **sampled,
        "sensitivity": {
            "largest_difference_percent": {
                noise: [_largest_difference(each, noise) for each in curves] for noise in ("white", "full")
            },
            "first_realization": curves[0],
        },
        "unconverged": sum(False in (row["curn_converged"], row["noise_converged"]) for row in rows),
        "cost": {name: _spread(values) for name, values in costs.items()},
        "rows": rows,
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write summary.json, and its rows again as results.csv."""
    write_json(folder / "summary.json", "study_summary", summary)
    with (
        atomic_path(folder / "results.csv", force=True) as partial,
        partial.open("w", newline="", encoding="utf-8") as file,
    ):
        table = csv.DictWriter(file, list(summary["rows"][0]), lineterminator="\n")
        table.writeheader()
        table.writerows(summary["rows"])
