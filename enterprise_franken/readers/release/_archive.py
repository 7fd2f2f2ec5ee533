"""Releases in .tar.gz and .zip files, unpacked for as long as they are being read."""

import os
import re
import shutil
import stat
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._scratch import scratch_folder
from enterprise_franken.readers._compression import DAMAGE, MAX_UNPACKED_BYTES, in_units
from enterprise_franken.readers._dataset import DatasetInfo

MAX_MEMBERS = 200_000
#: The name of the folder that stands for an archive.
UNPACKED = ".unpacked"

_ARCHIVE = re.compile(r".+\.(zip|tgz|tbz2?|txz|tar(\.(gz|bz2|xz))?)", re.IGNORECASE)


def is_archive(path: Path) -> bool:
    return bool(_ARCHIVE.fullmatch(path.name)) and os.path.isfile(path)


class Archives:
    """The archives that one call has unpacked. A path may go on into one: `release.zip/DR2new/*/*.par`."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._folders: dict[Path, Path] = {}

    def locate(self, given: Any) -> Any:
        """Return where a path in an archive now is. Any other path, or what is no path, stays as it is."""
        if type(given) in (list, tuple):
            return type(given)(map(self.locate, given))
        if not isinstance(given, str | os.PathLike):
            return given
        path = Path(given).expanduser()
        archive = next(filter(is_archive, (path, *path.parents)), None)
        if archive is None:
            return given
        if archive not in self._folders:
            # One level down, so that a look beside the archive's top folder finds nothing else.
            folder = self._cleanup.enter_context(scratch_folder()).resolve() / UNPACKED
            _unpack(archive, folder)
            self._folders[archive] = folder
        return self._folders[archive] / path.relative_to(archive)

    def holds(self, path: Path) -> bool:
        return any(path.is_relative_to(folder) for folder in self._folders.values())

    def shown(self, text: str) -> str:
        """Name the files in `text` by their archive, and not by where they were unpacked."""
        for archive, folder in reversed(self._folders.items()):
            text = text.replace(str(folder), str(archive))
        return text

    def shown_in(self, info: DatasetInfo) -> DatasetInfo:
        origin = info.provenance
        return replace(
            info,
            provenance=replace(
                origin,
                files={self.shown(path): checksum for path, checksum in origin.files.items()},
                adaptations=tuple(map(self.shown, origin.adaptations)),
                warnings=tuple(map(self.shown, origin.warnings)),
            ),
        )


@contextmanager
def unpacking() -> Iterator[Archives]:
    with ExitStack() as cleanup:
        yield Archives(cleanup)


@dataclass(frozen=True)
class _ArchiveEntry:
    """A file, with `open`, or else a link to the path `target` in the archive."""

    name: str
    size: int = 0
    open: Callable[[], IO[bytes] | None] | None = None
    target: str = ""


def _unpack(archive: Path, folder: Path) -> None:
    """Write regular files alone. With no link on the disk, no name that stays inside can lead outside."""
    folder.mkdir()
    room = shutil.disk_usage(folder).free
    total, links = 0, []
    try:
        for count, member in enumerate(_members(archive), 1):
            total += member.size
            if count > MAX_MEMBERS or total > MAX_UNPACKED_BYTES:
                raise FrankenError(
                    f"{archive} unpacks to more than the limit of {in_units(MAX_UNPACKED_BYTES)} or "
                    f"{MAX_MEMBERS:,} files. Unpack it yourself, and name the folder."
                )
            if total > room:
                raise FrankenError(f"{folder.parents[1]} has no room to unpack {archive}. Set TMPDIR.")
            if not _stays_inside(member.name):
                raise FrankenError(f"{archive} holds {member.name!r}, which lies outside its own folder.")
            if member.open and (source := member.open()):
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                with source, (folder / member.name).open("wb") as file:
                    shutil.copyfileobj(source, file)
            elif member.target:
                links.append(member)
        lost = _follow(links, folder)
    except FrankenError:
        raise
    # zipfile raises RuntimeError for a password or an unknown method.
    except (*DAMAGE, tarfile.TarError, zipfile.BadZipFile, RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())[:200]
        raise FrankenError(f"{archive} is truncated or damaged, or cannot be unpacked: {cause}.") from error
    if lost:
        warnings.warn(
            f"{len(lost)} links in {archive} lead to no file in it, and were left out (first: {lost[0]}).",
            FrankenWarning,
            stacklevel=2,
        )


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.is_absolute() and ".." not in path.parts


def _follow(links: list[_ArchiveEntry], folder: Path) -> list[str]:
    """Give each link the file that it leads to, and return those that lead to none."""
    lost = []
    for link in links:
        target = os.path.normpath(link.target)
        if _stays_inside(target) and (folder / target).is_file() and not (folder / link.name).exists():
            (folder / link.name).parent.mkdir(parents=True, exist_ok=True)
            os.link(folder / target, folder / link.name)
        else:
            lost.append(link.name)
    return lost


def _members(archive: Path) -> Iterator[_ArchiveEntry]:
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                name = entry.filename
                if stat.S_ISLNK(entry.external_attr >> 16):
                    with zipped.open(entry) as link:
                        yield _ArchiveEntry(name, target=_beside(name, os.fsdecode(link.read(4096))))
                # macOS adds a folder of attributes, with files named like the real ones.
                elif not entry.is_dir() and not name.startswith("__MACOSX/"):
                    yield _ArchiveEntry(name, entry.file_size, partial(zipped.open, entry))
        return
    with tarfile.open(archive) as tar:
        for item in tar:
            if item.isfile():
                yield _ArchiveEntry(item.name, item.size, partial(tar.extractfile, item))
            else:
                yield _ArchiveEntry(
                    item.name, target=_beside(item.name, item.linkname) if item.issym() else item.linkname
                )
        # tarfile stops without a word at a header that is cut short, and never gets as far as the checksum.
        stream: Any = tar.fileobj
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("it has no end mark")
        stream.read(2**24)


def _beside(name: str, target: str) -> str:
    return os.path.join(os.path.dirname(name), target)
