"""Writing results so that nothing is half-written or silently replaced."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._scratch import is_scratch

_LOCK = ".lock"


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, force: bool = False) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` only if the block succeeds.

    The hidden path ends in ".part", so name the format to writers that guess it from the suffix.
    """
    target = Path(path)
    if target.exists() and not force:
        raise FrankenError(f"{target} exists. Choose another path, or replace it with force=True (--force).")
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise FrankenError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or none."""
    done = []
    try:
        for source, target in moves:
            done.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(done):
            if not os.path.lexists(source):
                target.rename(source)
        raise


@contextmanager
def sole_writer(folder: Path, *, tidy: bool = False) -> Iterator[None]:
    """Hold the folder against other runs. The system lets go when this process ends, however it ends.

    A folder that does not exist is made, and is removed again if nothing is written to it.
    With `tidy`, the lock's file is removed from any folder.
    """
    import filelock

    made = [place for place in (folder, *folder.parents) if not place.exists()]
    check_output_folder(folder, force=True).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FrankenError(
            f"Another run is writing to {folder}. Stop it, or choose another folder."
        ) from None
    except NotImplementedError:
        pass  # Some cluster file systems have no locks.
    try:
        yield
    finally:
        unused = bool(made) and not held_in(folder)
        if unused or tidy:  # While it is held, so that no other run has a lock on a file that is gone.
            (folder / _LOCK).unlink(missing_ok=True)
        lock.release()
        with suppress(OSError):
            for place in made if unused else ():
                place.rmdir()


def held_in(folder: Path) -> set[str]:
    """Return the names in a folder, without its lock and our working folders."""
    entries = folder.iterdir() if folder.is_dir() else ()
    return {entry.name for entry in entries if entry.name != _LOCK and not is_scratch(entry)}


def check_output_folder(path: str | os.PathLike[str], *, force: bool = False) -> Path:
    """Refuse, before any long work, an output folder that holds something or cannot be written."""
    folder = Path(path)
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise FrankenError(f"Cannot write to {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise FrankenError(f"Cannot write to {folder}: no permission to write in {nearest}.")
    if not force and held_in(folder):
        raise FrankenError(f"{folder} is not empty. Choose another folder, or write over it with --force.")
    return folder
