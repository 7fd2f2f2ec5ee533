"""Working folders that do not outlive their process, even if it is killed."""

import fcntl
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NAME = re.compile(r"\.franken-[0-9a-f]{32}\.part")


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, or else among the system's temporary files, and remove it after.

    If this process is killed, loky's resource tracker removes it. If that is killed too, `sweep` does.
    """
    from loky.backend import resource_tracker

    if parent is None:
        parent = Path(tempfile.gettempdir())
        sweep(parent)
        mode = 0o700
    else:
        mode = 0o777
    folder = parent.absolute() / f".franken-{uuid.uuid4().hex}.part"
    # Some versions of the tracker take only short ASCII names.
    with suppress(ValueError):
        resource_tracker.register(str(folder), "folder")
    try:
        folder.mkdir(mode, parents=True)
        with _locked(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(ValueError):
            resource_tracker.unregister(str(folder), "folder")


def is_scratch(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def sweep(parent: Path) -> None:
    """Remove the working folders in `parent` whose process has died."""
    for folder in filter(is_scratch, parent.glob(".franken-*")):
        with suppress(OSError), _locked(folder) as abandoned:
            if abandoned:
                shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Yield whether the lock was had. Some network file systems have no locks."""
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        except OSError:
            held = False
        yield held
    finally:
        os.close(handle)
