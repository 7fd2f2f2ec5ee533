"""A posterior's folder. Each file is replaced in one step, so a kill leaves the last block whole."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path, check_output_folder
from enterprise_franken.inference._convergence import LARGEST_RHAT
from enterprise_franken.inference._record import Record
from enterprise_franken.inference.mcmc import State
from enterprise_franken.readers import PROVENANCE, JsonFormat, check_types, too_new

RECORD, CHECKPOINT = "posterior.json", "checkpoint.npz"
_EXPORTS = ("chain_1.txt", "pars.txt", "priors.txt", "fourier_components.txt", "posterior.nc")
_FORMAT = JsonFormat("posterior", 1, "is not the record of a posterior")
# Versions of the .npz files. Raise the second when a sampler cannot go on from an older one's `State`.
_ARRAYS_VERSION, _ARRANGEMENT = 2, 4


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
    _FORMAT.write(folder / RECORD, asdict(record))


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise FrankenError(f"{folder} holds no {RECORD}. Give a folder that 'franken posterior' wrote.")
    with _FORMAT.reading(path) as content:
        content.setdefault("frequencies", {})  # Version 0.2 did not record them.
        check_types(content, Record.__annotations__)
        return Record(**{name: content[name] for name in Record.__annotations__})


@dataclass(frozen=True)
class Draws:
    """A run's draws, and its convergence criteria, each a number for each parameter or one for all."""

    rows: np.ndarray  # (chains, draws, parameters + 1), with the log-likelihood if that is known
    warm: bool  # false for a few draws that were made to show a run that is still warming up
    finished: bool = False  # whether the run ended because it had converged
    first_stage: Any = 0.0  # see `median_error`; infinite if it has not been computed
    most_ess: Any = np.inf  # the ESS that is enough, whatever the run was asked for
    largest_rhat: Any = LARGEST_RHAT
    reported: Any = ()  # see `diagnose`
    fault: str = ""  # why more sweeps would not help
    earlier: int = (
        0  # how many of the draws an earlier run made, from other noise draws or in another release
    )
    earlier_first_stage: Any = 0.0
    noise: dict[str, str] = field(default_factory=dict)  # a digest of each pulsar's stored draws
    ln_densities: Any = ()  # (chains, draws, 2): ln posterior and ln likelihood, once the run has ended


def arrays_of(state: State) -> dict[str, np.ndarray]:
    return {f"state_{name}": np.asarray(value) for name, value in vars(state).items()}


def state_of(arrays: Mapping[str, np.ndarray]) -> State:
    values = (arrays[f"state_{each.name}"] for each in fields(State))
    return State(*(value if value.ndim else int(value) for value in values))  # type: ignore[arg-type]


def write_arrays(path: Path, arrays: Mapping[str, Any], draws: Draws | None = None) -> None:
    if draws is not None:
        about = {name: np.asarray(value).tolist() for name, value in vars(draws).items() if name != "rows"}
        arrays = {**arrays, "rows": draws.rows, "draws": np.array(json.dumps(about))}
    with atomic_path(path, force=True) as partial, partial.open("wb") as file:
        np.savez(file, version=np.array(_ARRAYS_VERSION), arrangement=np.array(_ARRANGEMENT), **arrays)


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Yield the arrays of an .npz file. Whatever goes wrong in the block is put down to the file."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            if (version := arrays.get("version", 1)) <= _ARRAYS_VERSION:
                yield arrays
                return
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise FrankenError(
            f"{path} is damaged ({error}). Restore it, or sample into another folder."
        ) from error
    raise too_new(path, version, _ARRAYS_VERSION)


def read_checkpoint(folder: Path, record: Record) -> tuple[Draws | None, State | None]:
    """Return the draws and the state. Either is None if not saved, and so is another release's state."""
    path = folder / CHECKPOINT
    if not path.exists():
        if (folder / _EXPORTS[0]).exists():
            raise FrankenError(
                f"{folder} has its draws in {_EXPORTS[0]}, but {CHECKPOINT} is missing, without which "
                "the run cannot be opened or continued. Restore it, or sample into another folder."
            )
        return None, None
    with reading(path) as arrays:
        if "draws" in arrays:
            about = json.loads(str(arrays["draws"])).items()
            values: dict[str, Any] = {
                key: np.array(each) if isinstance(each, list) else each for key, each in about
            }
            draws = Draws(arrays["rows"], **values)
        else:
            *_, due, warm = arrays["counts"].tolist()
            rows = arrays["rows" if warm else "glimpse"]
            draws = Draws(rows, bool(warm), finished=bool(warm) and rows.shape[1] >= due)
        if draws.rows.shape[::2] != (record.chains, len(record.param_names) + 1):
            raise ValueError(f"it is not of the run in {RECORD}")
        usable = arrays.get("arrangement") == _ARRANGEMENT and "state_x" in arrays
        return draws, state_of(arrays) if usable else None


def file_name(pulsar: str) -> str:
    """Different pulsars get different names, and none is a path or hidden."""
    return re.sub(r"^\.", "%2E", quote(pulsar, safe="+"))


def noise_path(folder: Path, pulsar: str) -> Path:
    """Return the file for a pulsar's noise draws that a posterior had to make for itself."""
    return folder / f"noise-{file_name(pulsar)}.npz"


def remove(folder: Path, *, everything: bool) -> None:
    """Remove what a kill left and the exports, which further draws outdate; or all of our files."""
    ours = [*_EXPORTS, "index.html", *([CHECKPOINT, PROVENANCE] if everything else [])]
    noise = folder.glob("noise-*.npz") if everything else ()
    for path in [*folder.glob(".*.part"), *(folder / name for name in ours), *noise]:
        path.unlink(missing_ok=True)


def export(folder: Path, record: Record, samples: np.ndarray, table: np.ndarray) -> None:
    """Write the files that la_forge and ArviZ open. `table` is the rows of chain_1.txt."""
    import h5netcdf

    # la_forge reads the names with np.loadtxt, which splits them at a space and drops what follows a #.
    names = [re.sub(r"[\s#]", lambda found: quote(found[0]), name) for name in record.param_names]
    for name, lines in (("pars.txt", names), ("priors.txt", record.priors)):
        with atomic_path(folder / name, force=True) as partial:
            partial.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    if len(record.frequencies) == 1:  # for la_forge's `set_rn_freqs`
        with atomic_path(folder / "fourier_components.txt", force=True) as partial:
            np.savetxt(partial, next(iter(record.frequencies.values())))
    with atomic_path(folder / "chain_1.txt", force=True) as partial:
        np.savetxt(partial, table, fmt="%.17g", delimiter="\t")
    with atomic_path(folder / "posterior.nc", force=True) as partial, h5netcdf.File(partial, "w") as file:
        group = file.create_group("posterior")
        group.attrs.update({"inference_library": "enterprise_franken", "format_version": _FORMAT.version})
        for dimension, size in zip(("chain", "draw"), samples.shape, strict=False):
            group.dimensions[dimension] = size
            group.create_variable(dimension, (dimension,), data=np.arange(size))
        for name, values in zip(record.param_names, np.moveaxis(samples, -1, 0), strict=True):
            # HDF5 would take a slash for a subgroup.
            group.create_variable(name.replace("/", "_"), ("chain", "draw"), data=values)
