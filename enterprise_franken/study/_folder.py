"""A study's folder: its settings, and one file for each realisation that has ended."""

import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import check_output_folder, held_in
from enterprise_franken._version import __version__
from enterprise_franken.readers import JsonFormat, check_types
from enterprise_franken.study._settings import StudySettings

VERSION = 2
#: What the settings that version 1 lacks amounted to.
_VERSION_1 = {"stagger": 0.0, "shared": False, "marginalize": False, "ess": StudySettings.ess}
FIGURES = ("figure2_curn.png", "figure3_significance.png", "figure4_sensitivity.png")
AVERAGED = ("snr", "sigma", "gw_log10_A", "gw_gamma")
#: Starts the name of each result that rests on a posterior.
MARGINALIZED = "marginalized_"
_DERIVED = ("summary.json", "results.csv", "provenance.json", *FIGURES)


def _format(kind: str, remedy: str = "") -> JsonFormat:
    return JsonFormat(kind, VERSION, "is damaged, or was not written by 'franken study'", remedy)


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Replace `path` in one step with a versioned record."""
    _format(kind).write(path, content)


def _read_json(path: Path, kind: str, sections: tuple[str, ...], remedy: str) -> dict[str, Any]:
    with _format(kind, remedy).reading(path) as record:
        check_types(record, dict.fromkeys(sections, dict))
    if record["version"] == 1 and isinstance(record.get("settings"), dict):
        record["settings"] = _VERSION_1 | record["settings"]
    return record


def realization_path(folder: Path, index: int) -> Path:
    """Where a realisation is saved."""
    return folder / "realizations" / f"{index:04d}.json"


def open_folder(folder: Path, settings: StudySettings, *, force: bool) -> StudySettings:
    """Start a study in `folder`, or check that the one there is the same. Return its settings."""
    path = folder / "study.json"
    if path.is_file() and not force:
        remedy = "Choose another folder, or start again with --force."
        record = _read_json(path, "study", ("settings",), remedy)
        # The command that started it must resume it, though shared timing is now run by default.
        predates = record["version"] == 1 and settings.shared
        settings = replace(settings, shared=False) if predates else settings
        before, wanted = record["settings"], json.loads(json.dumps(asdict(settings)))
        if changed := [f"{k} was {before.get(k)}, not {v}" for k, v in wanted.items() if before.get(k) != v]:
            raise FrankenError(f"{folder} holds a different study: {'; '.join(changed)}. {remedy}")
        if record.get("release") != __version__:
            warnings.warn(
                f"Release {record.get('release')} started {folder}, and this is {__version__}. Its saved"
                " realisations are kept, but new ones may differ from what that release would give.",
                FrankenWarning,
                stacklevel=2,
            )
        if predates:
            message = f"{folder} was started without shared timing, and goes on without it."
            warnings.warn(message, FrankenWarning, stacklevel=2)
        return settings
    # A kill while study.json was being written leaves only a hidden part of it.
    unstarted = all(Path(name).match(".*.part") for name in held_in(folder))
    check_output_folder(folder, force=force or unstarted)
    # The settings go last, so that a kill never leaves old realisations under new settings.
    for old in [*folder.glob("realizations/[0-9]*.json"), *(folder / name for name in _DERIVED)]:
        old.unlink(missing_ok=True)
    write_json(path, "study", {"release": __version__, "settings": asdict(settings)})
    return settings


def read_realization(folder: Path, index: int, settings: StudySettings) -> dict[str, Any]:
    """Read a saved realisation, and check that it is the one that its name says."""
    path = realization_path(folder, index)
    remedy = "Delete it, and the study will run it again."
    record = _read_json(path, "realization", ("arrays", "curves", "cost"), remedy)
    same = record.get("realization") == index and list(record["arrays"]) == settings.arrays
    if not same or record.get("settings") != json.loads(json.dumps(asdict(settings))):
        raise FrankenError(f"{path} is not realisation {index} of this study. {remedy}")
    needed = [(array, name) for array in settings.arrays for name in AVERAGED]
    needed += [(array, MARGINALIZED + name) for array in settings.sampled for name in AVERAGED]
    rows = record["arrays"]
    if not all(
        isinstance(rows[array], dict) and isinstance(rows[array].get(k), float) for array, k in needed
    ):
        raise FrankenError(f"{path} lacks some of its results. {remedy}")
    return record


def write_realization(folder: Path, record: dict[str, Any], settings: StudySettings) -> None:
    """Save a realisation, with the settings that made it."""
    path = realization_path(folder, record["realization"])
    write_json(path, "realization", {"settings": asdict(settings), **record})
