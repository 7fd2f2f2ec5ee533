"""Compare a folder's record with the files and the libraries as they are now."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.provenance._record import pulsar_files_in, read_provenance, software
from enterprise_franken.pulsar import dataset_info, load_pulsars
from enterprise_franken.readers import PROVENANCE, checksum, read_text

# The record of each kind of folder that had no provenance.json in version 0.2, and what that left out.
_EARLIER = {
    "result.json": "the earlier commands, the pulsar files' hashes, any cuts, the noise-model file's text",
    "posterior.json": "its input files and their hashes, any cuts, the commands, the fixed noise values",
    "run.json": "its input files and their hashes, any cuts, the commands, the fixed noise values",
    "noise_run.json": "its input files and their hashes, any cuts, the commands",
}


@dataclass(frozen=True)
class Verdict:
    """Each list holds sentences, but for the lines of shell that rebuild the folder."""

    checked: int  # how many files
    differences: list[str]
    unrecorded: list[str]
    commands: list[str]


def _changed(files: Mapping[str, str], base: Path) -> Iterator[str]:
    for name, sha in files.items():
        if not os.path.isfile(path := base / name):
            yield f"{path} is gone."
        elif checksum(path) != sha:
            yield f"{path} has changed."


def _script(commands: list[dict[str, Any]]) -> Iterator[str]:
    directory = None
    for command in commands:
        if directory != (directory := command["directory"]):
            yield shlex.join(["cd", directory])
        yield shlex.join(["franken", *command["words"]])


def verify(folder: Path) -> Verdict:
    """Check any folder that this package wrote."""
    if not folder.is_dir():
        raise FrankenError(f"{folder} is not a folder.")
    if (record := read_provenance(folder)) is None:
        return _of_earlier_release(folder)
    differences = [*_changed(record["files"], Path()), *_changed(record["outputs"], folder)]
    checked = len(record["files"]) + len(record["outputs"])
    for inner in sorted(path.parent for path in folder.glob(f"posteriors/*/*/{PROVENANCE}")):
        outputs = (read_provenance(inner) or {})["outputs"]
        differences, checked = [*differences, *_changed(outputs, inner)], checked + len(outputs)
    for place, names in record["folders"].items():
        now = pulsar_files_in(Path(place)) if os.path.isdir(place) else []
        differences += [f"{Path(place, name)} is new." for name in now if name not in names]
    installed = software()
    differences += [
        f"{name} was version {before}, and is {installed.get(name, 'not installed')}."
        for name, before in record["software"].items()
        if installed.get(name) != before
    ]
    return Verdict(checked, differences, record["notes"], list(_script(record["commands"])))


def _of_earlier_release(folder: Path) -> Verdict:
    """Only the datasets' source files can be checked, and only those that are still there."""
    sources: dict[str, Any] = {}
    kind, commands = next((name for name in _EARLIER if (folder / name).is_file()), None), []
    if kind == "result.json":
        try:
            result = json.loads(read_text(folder / kind))
            for dataset in (each for psr in result["pulsars"] for each in psr["datasets"]):
                sources |= dataset.get("files", {})
            commands = [str(result["command"])] if result.get("command") else []
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise FrankenError(f"{folder / kind} is damaged ({error}).") from error
    elif kind is None:
        if not any(folder.glob("*.feather")):
            raise FrankenError(
                f"{folder} holds no {PROVENANCE}, and no pulsars, posterior or report of ours."
            )
        for psr in load_pulsars(folder):
            for info in dataset_info(psr).values():
                sources |= info.provenance.files
    lacking = _EARLIER.get(kind or "", "the command that made it, the pulsar files' own hashes")
    present = {path: sha for path, sha in sources.items() if os.path.isfile(path)}
    unrecorded = [
        f"It has no {PROVENANCE}, so version 0.2 or earlier wrote it, or its run was killed. "
        f"It did not record {lacking}, or the clock files."
    ]
    if absent := len(sources) - len(present):
        unrecorded.append(f"{absent} of its source files cannot be found from here, and are not checked.")
    return Verdict(len(present), list(_changed(present, Path())), unrecorded, commands)
