"""Write and read `provenance.json`. docs/formats.md lists its entries."""

import contextlib
import os
import platform
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenWarning
from enterprise_franken._invocation import joined, running
from enterprise_franken._version import __version__
from enterprise_franken.pulsar import dataset_info
from enterprise_franken.readers import PROVENANCE, JsonFormat, check_types, checksum, kind_of

_FORMAT = JsonFormat("provenance", 1, "is damaged", "Restore it, or delete it.")
_LIBRARIES = (
    *("enterprise-pulsar", "enterprise_extensions", "ptmcmcsampler", "pint-pulsar", "libstempo"),
    *("astropy", "jax", "jaxlib", "numpy", "scipy"),
)
_KINDS = {"commands": list, "software": dict, "files": dict, "folders": dict, "outputs": dict, "notes": list}
# The user is meant to change edits.toml, and the posteriors of a report have records of their own.
_NOT_OUTPUTS = (PROVENANCE, "edits.toml", "posteriors", "replaced")


def software() -> dict[str, str]:
    """The version of everything that a number may depend on."""
    found = {"enterprise_franken": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def read_provenance(folder: Path) -> dict[str, Any] | None:
    """None if the folder has no record."""
    if not (path := folder / PROVENANCE).is_file():
        return None
    with _FORMAT.reading(path) as record:
        check_types(record, _KINDS)
        for command in record["commands"]:
            "".join([command["directory"], *command["words"]])
        return record


def pulsar_files_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if kind_of(path) and not path.name.startswith("."))


def _outputs_of(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not (path.name.startswith(".") or path.name in _NOT_OUTPUTS):
            yield from (
                _outputs_of(path) if path.is_dir() and not path.is_symlink() else [path] * path.is_file()
            )


def _read_from(path: Path) -> list[Path]:
    """The files that a command reads, if it names this path. A release's are listed by its pulsars."""
    if not path.is_dir():
        return [path] * path.is_file()
    ours = [
        *path.glob("*.feather"),
        *path.glob("*.npz"),
        *path.glob("*/checkpoint.npz"),
        *path.glob("chain_1*.txt"),
    ]
    return [
        each
        for each in (*ours, *path.glob("*.clk"), *path.glob("*.dat"), *path.glob("*.bsp"))
        if each.is_file()
    ]


def read_inputs() -> dict[str, Any]:
    """The commands that made the running command's inputs, and the files that they and it read."""
    if known := (invocation := running[-1]).known:
        return known
    files: dict[str, Any] = {}
    notes: list[str] = []
    commands, folders = [], {}
    for path in (Path(each).expanduser().absolute() for each in invocation.inputs):
        own = {str(file): checksum(file) for file in _read_from(path)}
        folder = path if path.is_dir() else path.parent
        if path.is_dir() and (names := pulsar_files_in(path)):
            folders[str(path)] = names
        record = read_provenance(folder) if own else None
        made = {str(folder / name): sha for name, sha in record["outputs"].items()} if record else {}
        if record and made.keys() & own.keys():
            commands.append(record["commands"])
            files = record["files"] | files
            folders = record["folders"] | folders
            notes = notes + record["notes"]
            if changed := [name for name, sha in own.items() if made.get(name) != sha]:
                notes.append(
                    f"{changed[0]} was not as the commands had left it, so they may not rebuild this."
                )
        elif invocation.words[0] != "combine" and any(name.endswith((".feather", ".npz")) for name in own):
            notes.append(f"No record says which command made {path}.")
        files |= own
    known |= {"commands": joined(*commands), "files": files, "folders": folders, "notes": notes}
    return known


def _sources(files: Iterable[Mapping[str, str]], directories: Sequence[str]) -> dict[str, str]:
    """Those of the datasets' source files that are still there. Their paths are as they were typed."""
    found = {}
    for name, sha in (entry for each in files for entry in each.items()):
        places = (Path(directory, name) for directory in (*directories, os.getcwd()))
        if path := next((place for place in places if os.path.isfile(place)), None):
            found[str(path)] = sha
    return found


def warn_of_changed_sources(psrs: Iterable[Any], paths: Iterable[str]) -> None:
    """Warn if a file that the pulsars in `paths` were made from is still there, and is no longer the same."""
    records = (read_provenance(path if path.is_dir() else path.parent) for path in map(Path, paths))
    directories = [command["directory"] for record in records if record for command in record["commands"]]
    sources = _sources(
        (info.provenance.files for psr in psrs for info in dataset_info(psr).values()), directories
    )
    changed = [path for path, sha in sources.items() if os.access(path, os.R_OK) and checksum(path) != sha]
    if changed:
        warnings.warn(
            f"These files have changed since the pulsars were made from them: {', '.join(changed[:5])}"
            f"{f' and {len(changed) - 5} more' * (len(changed) > 5)}. To take the changes in, use "
            "'franken combine --replace LABEL'.",
            FrankenWarning,
            stacklevel=2,
        )


def write_provenance(
    folder: Path, about: Mapping[str, Any], seed: int | None = None, *, finished: bool = True
) -> None:
    """Record how the folder is made. `about` has the entries `pulsars` and `model`.

    Until the run has `finished` writing, the folder's own files are not listed.
    """
    inputs: dict[str, Any] = {"commands": [], "files": {}, "folders": {}, "notes": []}
    if running:
        inputs, command = read_inputs(), running[-1].command(folder, seed)
        old = read_provenance(folder) if "--resume" in command["words"] else None
        inputs = inputs | {"commands": joined(old["commands"] if old else [], inputs["commands"], [command])}
    else:
        inputs["notes"] = ["It was made from Python, so there are no commands that rebuild it."]
    datasets = [each for psr in about.get("pulsars", {}).values() for each in psr["datasets"].values()]
    if any(each["options"].get("offline") is False for each in datasets):
        online = (
            "The clock files came from the timing package's own store, and are not recorded. Use --offline."
        )
        inputs["notes"] = [*inputs["notes"], online]
    directories = [command["directory"] for command in inputs["commands"]]
    used = {path: each["sha256"] for path, each in about.get("model", {}).get("files", {}).items()}
    files = _sources((each["files"] for each in datasets), directories) | inputs["files"] | used
    inside = f"{folder.absolute()}{os.sep}"
    record = {
        "commands": inputs["commands"],
        "seed": seed,
        "software": software(),
        "notes": [*dict.fromkeys(inputs["notes"]), *["Its run has not finished."] * (not finished)],
        "files": {path: sha for path, sha in files.items() if not path.startswith(inside)},
        "folders": {path: names for path, names in inputs["folders"].items() if path + os.sep != inside},
        "outputs": {
            path.relative_to(folder).as_posix(): checksum(path)
            for path in (_outputs_of(folder) if finished else ())
        },
        **about,
    }
    _FORMAT.write(
        folder / PROVENANCE,
        record,
        default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each),
    )
