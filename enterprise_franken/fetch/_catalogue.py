"""The releases that can be fetched: one file of `releases/` each.

A file's checksum is the one that its host gives it: Zenodo's MD5, or its object name in git,
which `git ls-tree -r COMMIT` lists.
"""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.resources import files
from urllib.parse import quote

from enterprise_franken._errors import FrankenError

_FORMAT = 1
UNPACKED = "unpacked"


@dataclass(frozen=True)
class RemoteFile:
    #: Its place in the release's folder, with forward slashes.
    path: str
    url: str
    #: "md5:…" or "git:…".
    checksum: str


@dataclass(frozen=True)
class Release:
    name: str
    title: str
    credit: str
    licence: str
    citation: str
    home: str
    files: tuple[RemoteFile, ...]
    #: Its label in `franken combine`; empty if it holds no pulsars.
    label: str = ""
    #: The file, if any, to unpack into the folder `UNPACKED` beside it.
    archive: str = ""
    #: What `franken combine` reads within the release's folder, and its noise files if they lie apart.
    read: str = ""
    noise: str = ""
    needs: tuple[str, ...] = ()
    note: str = ""


def catalogue() -> dict[str, Release]:
    """Every release, by name."""
    entries = {
        entry.name.removesuffix(".toml"): entry
        for entry in (files(__package__) / "releases").iterdir()
        if entry.name.endswith(".toml")
    }
    return {name: parse(name, entries[name].read_text(encoding="utf-8")) for name in sorted(entries)}


def parse(name: str, text: str) -> Release:
    fields = tomllib.loads(text)
    if fields.pop("format") != _FORMAT:
        raise FrankenError(f"The description of {name} is not in format {_FORMAT}. Reinstall the package.")
    remote = tuple(
        RemoteFile(path, source["url"] + quote(path), checksum)
        for source in fields.pop("sources")
        for path, checksum in source["files"].items()
    )
    return Release(name=name, files=remote, needs=tuple(fields.pop("needs", ())), **fields)


def select(names: Iterable[str]) -> list[Release]:
    """The named releases in their order, once each, and then those that they need."""
    known, names = catalogue(), list(names)
    for name in names:
        if name not in known:
            raise FrankenError(f"There is no release {name!r}. The releases are {', '.join(known)}.")
    needed = [need for name in names for need in known[name].needs]
    return [known[name] for name in dict.fromkeys(names + needed)]
