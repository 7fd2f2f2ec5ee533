"""A folder of saved pulsars, written whole or not at all."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder, move_all
from enterprise_franken._progress import progress
from enterprise_franken._scratch import scratch_folder, sweep
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._skipped import read_skipped, write_skipped
from enterprise_franken.pulsar._storage import file_stem
from enterprise_franken.readers import PROVENANCE, RECORD_KEY, SKIPPED, UNFINISHED, Failure, files_in, kind_of

_REPLACED = ".franken-replaced"


def check_folder(path: str | os.PathLike[str], *, force: bool = False) -> list[Path]:
    """Refuse a folder that pulsars may not be saved to, and return the saved pulsars that it holds."""
    folder = check_output_folder(path, force=force)
    held = (
        [file for file in files_in(folder) if kind_of(file) in ("data", "par", "tim")]
        if folder.exists()
        else []
    )
    foreign = [file.name for file in held if not _is_ours(file)]
    held += [folder / SKIPPED] if read_skipped(folder) else []
    held += [folder / PROVENANCE] * (folder / PROVENANCE).is_file()
    if foreign:
        raise FrankenError(
            f"{folder} holds pulsar files that franken combine did not write ({', '.join(foreign[:3])}), "
            "and --force deletes none of those. Move them, or choose another folder."
        )
    return held


def save_pulsars(
    psrs: Sequence[MetaFrankenPulsar],
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    skipped: Sequence[Failure] = (),
) -> None:
    """Write a feather for each pulsar. With `force`, they replace all saved pulsars, and no other file."""
    folder = Path(path).resolve()
    check_folder(path, force=force)
    names = [f"{file_stem(psr.name)}.feather" for psr in psrs]
    folded = [name.casefold() for name in names]
    if clashing := [psr.name for psr, name in zip(psrs, folded, strict=True) if folded.count(name) > 1]:
        raise FrankenError(f"The pulsars {' and '.join(clashing)} would be saved to one file. Rename one.")

    existed = folder.exists()
    parent = folder if existed else folder.parent
    try:
        with scratch_folder(parent) as staging:
            for psr, name in progress(
                zip(psrs, names, strict=True), what="Writing", unit="pulsar", total=len(psrs)
            ):
                psr.to_feather(staging / name)
            if skipped:
                write_skipped(staging, skipped)
                names.append(SKIPPED)
            if not all((staging / name).exists() for name in names):
                raise FrankenError(f"Cannot write to {path}: another process removed {staging}.")
            if existed:
                _swap(folder, staging, names, _saved(folder, force))
            else:
                staging.rename(folder)
        sweep(parent)
    except OSError as error:
        raise FrankenError(f"Cannot write to {path}: {error.strerror or error}.") from error


def _saved(folder: Path, force: bool) -> list[Path]:
    """Look again, since another run may have filled the folder meanwhile."""
    held = check_folder(folder, force=True)
    if held and not force:
        raise FrankenError(f"{folder} is not empty. Choose another folder, or write over it with --force.")
    return held


def _swap(folder: Path, staging: Path, names: list[str], old: list[Path]) -> None:
    """Move the old pulsars out and the new ones in, and back again if that fails."""
    # Not in `staging`, which goes if this process is killed: the old pulsars may be the only input.
    aside = folder / _REPLACED
    aside.mkdir(exist_ok=True)
    moves = [(file, aside / file.name) for file in old]
    moves += [(staging / name, folder / name) for name in names]
    marker = folder / UNFINISHED
    was_whole = not marker.exists()
    marker.touch()
    try:
        move_all(moves)
    except BaseException:
        # If even the way back failed, the old pulsars must stay where they are.
        if was_whole and not any(aside.iterdir()):
            marker.unlink()
            shutil.rmtree(aside)
        raise
    marker.unlink()
    shutil.rmtree(aside)


def _is_ours(file: Path) -> bool:
    try:
        with pa.OSFile(str(file)) as handle:
            metadata = pa.ipc.open_file(handle).schema.metadata or {}
    except (pa.ArrowException, OSError):
        return False
    return f'"{RECORD_KEY}": {{"format_version"'.encode() in metadata.get(b"json", b"")
