"""A study's realisations -> the paper's results."""

import csv
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._output import atomic_path
from enterprise_franken._version import __version__
from enterprise_franken.study._folder import AVERAGED, write_json
from enterprise_franken.study._settings import StudySettings

_COLUMNS = (
    *("realization", "array", "snr", "p_value", "sigma", "amplitude2", "naive_snr", "gw_log10_A", "gw_gamma"),
    *("red_pulsars", "curn_converged", "noise_converged", "efacs_on_bound"),
)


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


def summarise(records: Sequence[dict[str, Any]], settings: StudySettings) -> dict[str, Any]:
    """Return the contents of summary.json; docs/formats.md describes them."""

    def column(array: str, name: str) -> np.ndarray:
        return np.array([record["arrays"][array][name] for record in records])

    def percent(name: str) -> float:
        return float(100 * (column("frankenstat", name).mean() / column("combined", name).mean() - 1))

    single = np.mean([column(label, "sigma") for label in settings.labels], axis=0)
    curves = [record["curves"] for record in records if record["curves"]]
    rows = [
        dict.fromkeys(_COLUMNS) | {"realization": record["realization"], "array": array} | row
        for record in records
        for array, row in record["arrays"].items()
    ]
    costs = {name: np.array([record["cost"][name] for record in records]) for name in records[0]["cost"]}
    return {
        "release": __version__,
        "settings": asdict(settings),
        "realizations": len(records),
        "arrays": {
            array: {name: _spread(column(array, name)) for name in AVERAGED} for array in settings.arrays
        },
        "frankenstat_against_combined": {
            "mean_snr_percent": percent("snr"),
            "mean_sigma_percent": percent("sigma"),
        },
        "combined_minus_frankenstat": {
            name: _spread(column("combined", name) - column("frankenstat", name)) for name in AVERAGED
        },
        "sigma_gain_over_one_pta": {
            array: _spread(column(array, "sigma") - single) for array in ("combined", "frankenstat")
        },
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
        table = csv.DictWriter(file, _COLUMNS, lineterminator="\n")
        table.writeheader()
        table.writerows(summary["rows"])
