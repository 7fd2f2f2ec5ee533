"""A posterior's folder. Each file is replaced in one step, so a kill leaves the last block whole."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_origin

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path, check_output_folder
from enterprise_franken.inference.posterior._record import Record
from enterprise_franken.inference.posterior._run import State
from enterprise_franken.readers._text import read_text

RECORD, CHECKPOINT = "posterior.json", "checkpoint.npz"
_EXPORTS = ("chain_1.txt", "pars.txt", "priors.txt", "posterior.nc")
_FORMAT, _VERSION = "enterprise_franken.posterior", 1
# Raise this when the layers or the order of the pulsars change: stored proposals would not fit the steps.
_ARRANGEMENT = 3


def check_folder(folder: Path, *, resume: bool, force: bool) -> None:
    """Refuse, before any long work, a folder in which something would be lost."""
    check_output_folder(folder, force=True)
    if (folder / RECORD).exists():
        if not (resume or force):
            raise FrankenError(
                f"{folder} holds a posterior. Continue it with resume=True (--resume), "
                "or choose another folder."
            )
    elif folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise FrankenError(f"{folder} is not empty, and holds no {RECORD}. Choose another folder.")


def write_record(folder: Path, record: Record) -> None:
    with atomic_path(folder / RECORD, force=True) as partial:
        content = {"format": _FORMAT, "version": _VERSION, **asdict(record)}
        partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise FrankenError(f"{folder} holds no {RECORD}. Give a folder that 'franken posterior' wrote.")
    try:
        content = json.loads(read_text(path))
        if content.pop("format") != _FORMAT:
            raise ValueError("it has another format")
        if (version := content.pop("version")) <= _VERSION:
            for name, expected in Record.__annotations__.items():
                kind: Any = (int, float) if expected is float else get_origin(expected) or expected
                if not isinstance(content[name], kind):
                    raise ValueError(f"{name} has the wrong type")
            return Record(**content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise FrankenError(f"{path} is not the record of a posterior ({error}).") from error
    raise FrankenError(
        f"{path} has format version {version}, and this release reads {_VERSION}. Upgrade enterprise_franken."
    )


def write_checkpoint(folder: Path, state: State) -> None:
    arrays: dict[str, Any] = {
        "counts": np.array([state.sweeps, state.window, state.due, state.warm]),
        "arrangement": np.array(_ARRANGEMENT),
        "rows": state.rows,
        "glimpse": state.glimpse,
        "earlier": state.earlier,
        "tempered": state.tempered,
        **{f"position_{number}": leaf for number, leaf in enumerate(state.positions)},
        **{f"kernel_{number}": leaf for number, leaf in enumerate(state.kernel)},
    }
    with atomic_path(folder / CHECKPOINT, force=True) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_checkpoint(folder: Path, record: Record) -> State | None:
    """None if the run ended before its first block did."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        sweeps, window, due, warm = arrays["counts"].tolist()
        positions, kernel = (
            [arrays[f"{kind}_{number}"] for number in range(sum(name.startswith(kind) for name in arrays))]
            for kind in ("position", "kernel")
        )
        kernel = kernel if arrays.get("arrangement", 1) == _ARRANGEMENT else []
        tables = [arrays[name] for name in ("rows", "glimpse", "earlier", "tempered")]
        if tables[0].shape[::2] != (record.chains, len(record.param_names) + 1):
            raise ValueError(f"it is not of the run in {RECORD}")
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise FrankenError(
            f"{path} is damaged ({error}). Restore it, or sample into another folder."
        ) from error
    rows, glimpse, earlier, tempered = tables
    return State(sweeps, window, due, bool(warm), rows, glimpse, earlier, tempered, positions, kernel)


def remove(folder: Path, *, everything: bool) -> None:
    """Remove what a kill left and the exports, which further draws outdate; or all of our files."""
    ours = [*_EXPORTS, *([CHECKPOINT] if everything else [])]
    for path in [*folder.glob(".*.part"), *(folder / name for name in ours)]:
        path.unlink(missing_ok=True)


def export(folder: Path, record: Record, samples: np.ndarray, table: np.ndarray) -> None:
    """Write the files that la_forge and ArviZ open. `table` is the rows of chain_1.txt."""
    import h5netcdf

    for name, lines in (("pars.txt", record.param_names), ("priors.txt", record.priors)):
        with atomic_path(folder / name, force=True) as partial:
            partial.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    with atomic_path(folder / "chain_1.txt", force=True) as partial:
        np.savetxt(partial, table, fmt="%.17g", delimiter="\t")
    with atomic_path(folder / "posterior.nc", force=True) as partial, h5netcdf.File(partial, "w") as file:
        group = file.create_group("posterior")
        group.attrs.update({"inference_library": "enterprise_franken", "format_version": _VERSION})
        for dimension, size in zip(("chain", "draw"), samples.shape, strict=False):
            group.dimensions[dimension] = size
            group.create_variable(dimension, (dimension,), data=np.arange(size))
        for name, values in zip(record.param_names, np.moveaxis(samples, -1, 0), strict=True):
            # HDF5 would take a slash for a subgroup.
            group.create_variable(name.replace("/", "_"), ("chain", "draw"), data=values)
