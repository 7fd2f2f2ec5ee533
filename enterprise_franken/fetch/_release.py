"""A whole release into its folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urlsplit

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder
from enterprise_franken._progress import progress
from enterprise_franken._version import __version__
from enterprise_franken.fetch._catalogue import UNPACKED, Release, RemoteFile
from enterprise_franken.fetch._checksum import matches
from enterprise_franken.fetch._unpack import unpack


def fetch_release(release: Release, output: Path, *, mirror: str | None = None, force: bool = False) -> int:
    """Make `output/release.name` hold the release, and return how many files it lacked.

    The files gather in a hidden folder until all have come, because a folder with some
    of a release's pulsars would be combined without complaint.

    Args:
        mirror: The address of a copy of such an `output`, to use instead of the release's own hosts.
        force: Replace files that differ from the release's.
    """
    if mirror is not None:
        _check_mirror(mirror)
    folder = output / release.name
    wanted = [file for file in release.files if not matches(folder / file.path, file.checksum)]
    packed = release.archive and not (folder / UNPACKED).exists()
    if not (wanted or packed):
        return 0
    changed = [file.path for file in wanted if (folder / file.path).exists()]
    if changed and not force:
        more = f" and {len(changed) - 3} more" if len(changed) > 3 else ""
        raise FrankenError(
            f"{folder} has other versions of {', '.join(changed[:3])}{more}. "
            "Choose another folder, or replace them with --force."
        )
    check_output_folder(folder, force=True)
    staging = output / f".{release.name}.part"
    try:
        with _alone_in(staging):
            _gather(release, wanted, staging, mirror)
            _move(wanted, staging, folder)
            if packed:
                unpack(folder / release.archive, folder / UNPACKED, staging)
    except OSError as error:
        raise FrankenError(
            f"Cannot write {folder}: {error.strerror or error}. What has arrived is kept in {staging}, "
            "and the same command goes on from there."
        ) from error
    return len(wanted)


def _check_mirror(mirror: str) -> None:
    try:
        parts = urlsplit(mirror)
        valid = parts.scheme in ("http", "https") and parts.hostname and not (parts.query or parts.fragment)
    except ValueError:
        valid = False
    if not valid:
        raise FrankenError(f"The mirror {mirror!r} is not an address such as https://example.org/pta/.")


@contextmanager
def _alone_in(staging: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    staging.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(staging.with_suffix(".lock"), blocking=False):
            yield
    except Timeout as error:
        raise FrankenError(f"Another franken fetch is writing {staging}. Wait for it to end.") from error


def _gather(release: Release, wanted: list[RemoteFile], staging: Path, mirror: str | None) -> None:
    import requests

    from enterprise_franken.fetch._download import download

    with requests.Session() as session, progress(what=release.name, unit="file", total=len(wanted)) as bar:
        session.headers["User-Agent"] = f"enterprise_franken/{__version__}"
        for file in wanted:

            def report(state: str, path: str = file.path) -> None:
                bar.set_postfix_str(f"{path}: {state}", refresh=False)
                bar.update(0)

            if not matches(staging / file.path, file.checksum):
                url = f"{mirror.rstrip('/')}/{release.name}/{quote(file.path)}" if mirror else file.url
                download(session, url, file.checksum, staging / file.path, report)
            bar.update()


def _move(wanted: list[RemoteFile], staging: Path, folder: Path) -> None:
    if not folder.exists():
        staging.rename(folder)
        return
    for file in wanted:
        (folder / file.path).parent.mkdir(parents=True, exist_ok=True)
        (staging / file.path).replace(folder / file.path)
    shutil.rmtree(staging)
