"""The folder of a sampling run: what identifies the run, and mending what a kill left behind."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path
from enterprise_franken.provenance import fingerprint
from enterprise_franken.readers import PROVENANCE, JsonFormat, check_types

RECORD = "run.json"
_FORMAT = JsonFormat("run", 2, "is not the record of a run", "Choose another folder.")
# When runs had version 1, these factories had just the model that is now called "basic".
_ONCE_BASIC = ("single_pulsar", "curn", "hd")
_BASIC = {"noise_model": "basic"}
_DESCRIPTIONS = ("pars.txt", "priors.txt", "runtime_info.txt")
# The chains go first and the record last, so that a kill never leaves chains under another run's record.
_OUR_FILES = ("chain_*.txt", "*_jump.txt", "jumps.txt", "cov.npy", *_DESCRIPTIONS, PROVENANCE, RECORD)
_EXTRA_COLUMNS = 4  # ln posterior, ln likelihood and two acceptance rates


@dataclass(frozen=True)
class RunRecord:
    """The contents of run.json; docs/formats.md describes each field."""

    model: str
    options: dict[str, str]
    pulsars: dict[str, str]
    priors: list[str]
    temperatures: list[float]
    thin: int
    save_every: int
    seed: int
    check_point: list[float]
    check_lnlikelihood: float
    software: dict[str, str]

    def write(self, folder: Path) -> None:
        """Replace the folder's record in one step."""
        _FORMAT.write(folder / RECORD, asdict(self))


def read_record(folder: Path) -> RunRecord | None:
    """The record of the run in `folder`, or None if no run has started there."""
    path = folder / RECORD
    if not path.exists():
        if any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise FrankenError(
                f"Cannot resume {folder}: it has no {RECORD}, so its model is unknown. Choose another folder."
            )
        return None
    with _FORMAT.reading(path) as content:
        check_types(content, RunRecord.__annotations__)
        if content["version"] == 1 and content["model"] in _ONCE_BASIC:
            content["options"] = {key: repr(value) for key, value in _BASIC.items()} | content["options"]
        return RunRecord(**{name: content[name] for name in RunRecord.__annotations__})


def implied_options(folder: Path) -> dict[str, str]:
    """The keywords that the command of the run in `folder` need not repeat, as it may be older than they."""
    record = read_record(folder) if (folder / RECORD).is_file() else None
    return {key: value for key, value in _BASIC.items() if record and record.options.get(key) == repr(value)}


def fingerprints(psrs: Iterable[Any]) -> dict[str, str]:
    """Pulsar name -> a digest of its TOAs, residuals, uncertainties and radio frequencies."""
    return {psr.name: fingerprint(psr) for psr in psrs}


def differences(old: RunRecord, new: RunRecord) -> list[str]:
    """Why `new` cannot continue `old`, apart from the value of the likelihood."""
    reasons = [
        f"its {name} {verb} {before}, not {now}"
        for name, verb, before, now in (
            ("--model", "was", old.model, new.model),
            ("options", "were", _shown(old.options), _shown(new.options)),
            ("--thin", "was", old.thin, new.thin),
            ("--seed", "was", old.seed, new.seed),
            ("temperatures (mpiexec -n, --max-temperature)", "were", old.temperatures, new.temperatures),
        )
        if before != now
    ]
    if changed := sorted({name for name, _ in old.pulsars.items() ^ new.pulsars.items()}):
        reasons.append(f"the data of {', '.join(changed[:5])} are new, gone or changed")
    elif changed := sorted(set(old.priors) ^ set(new.priors)):
        reasons.append(f"its parameters or priors differ, such as {changed[0]}")
    return reasons


def _shown(options: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted(options.items())) or "the defaults"


def clear(folder: Path) -> None:
    """Remove the files of an earlier run, and no others."""
    for pattern in _OUR_FILES:
        for path in folder.glob(pattern):
            path.unlink()


def describe(folder: Path, scratch: Path) -> None:
    """Copy the files that describe the model to la_forge, each in one step."""
    for name in _DESCRIPTIONS:
        with atomic_path(folder / name, force=True) as partial:
            partial.write_bytes((scratch / name).read_bytes())


def mend(folder: Path, chains: Sequence[Path], n_params: int, slack: int) -> int:
    """Cut all chains to the whole rows that they share, and return how many those are.

    A kill leaves at most one torn line in each, and lengths that differ by at most `slack` rows.
    Anything worse has another cause, and is refused with no file touched.
    """
    ends = [_row_ends(path, n_params + _EXTRA_COLUMNS) for path in chains]
    lengths = [len(each) for each in ends]
    rows = min(lengths)
    if max(lengths) - rows > slack:
        raise FrankenError(
            f"Cannot resume: {chains[lengths.index(rows)]} has {rows} rows and another chain {max(lengths)}. "
            "Restore that file, or start again in another folder."
        )
    for path, each in zip(chains, ends, strict=True):
        if rows == 0:
            path.unlink(missing_ok=True)
        else:
            _cut(path, each[rows - 1])
    for path in [*folder.glob("*_jump.txt"), *folder.glob("jumps.txt")]:
        if whole := path.read_bytes().rfind(b"\n") + 1:
            _cut(path, whole)
        else:
            path.unlink()
    try:
        np.load(folder / "cov.npy")
    except (OSError, ValueError, EOFError):
        (folder / "cov.npy").unlink(missing_ok=True)
    for path in folder.glob(".*.part"):
        path.unlink()
    return rows


def _cut(path: Path, size: int) -> None:
    with path.open("rb+") as file:
        file.truncate(size)


def _row_ends(path: Path, columns: int) -> list[int]:
    """The offset just past each whole row."""
    ends = [0]
    if not path.exists():
        return []
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if not line.endswith(b"\n"):
                break
            try:
                sound = np.isfinite(np.array(line.split(), dtype=float)).sum() == columns
            except ValueError:
                sound = False
            if not sound:
                raise FrankenError(
                    f"Cannot resume: line {number} of {path} is not a row of {columns} numbers. "
                    "Restore the file, or delete that line and all after it."
                )
            ends.append(ends[-1] + len(line))
    return ends[1:]
