"""Finding the pulsars and noise files of a release, in the layouts that PTAs publish."""

import glob
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers._compression import plain_name, suffix_of
from enterprise_franken.readers._text import read_text
from enterprise_franken.readers.release._archive import UNPACKED, Archives, is_archive
from enterprise_franken.readers.release._pairing import (
    PULSAR_NAME,
    files_in,
    pair_files,
    pulsar_key,
    without_packed_copies,
)
from enterprise_franken.readers.release._unread import warn_of_unread

#: Marks a folder while its pulsars are being replaced.
UNFINISHED = ".franken-unfinished"
#: Lists the datasets that were left out of a folder of combined pulsars.
SKIPPED = "skipped.json"
#: Says how any of our output folders was made.
PROVENANCE = "provenance.json"

_KINDS = {
    **dict.fromkeys((".feather", ".hdf5", ".h5"), "data"),
    **dict.fromkeys((".pkl", ".pickle"), "pickle"),
    **dict.fromkeys((".tim", ".toa"), "tim"),
    ".par": "par",
}
_PARTS = re.compile(r"(par|tim)(s|_?files)?", re.IGNORECASE)
_NOISE_FOLDER = re.compile(r"noise(_?(files|dicts|models)(_maxlike)?)?", re.IGNORECASE)
_NOISE_NAME = re.compile(r"noise|dict|wn", re.IGNORECASE)
_NOISE_KEY = re.compile(r"efac|equad|ecorr", re.IGNORECASE)


@dataclass
class ReleaseLayout:
    """What a release holds. An input is a path, a (par, tim) pair or a pulsar object."""

    inputs: list[Any] = field(default_factory=list)
    #: The folders in which the release's noise files would be.
    roots: list[Path] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    #: None where archives are not to be opened.
    archives: Archives | None = None

    def locate(self, item: Any) -> Any:
        return self.archives.locate(item) if self.archives else item


def kind_of(item: Any) -> str | None:
    """Say whether a path names a "par", "tim", "data" or "pickle" file."""
    return _KINDS.get(suffix_of(item)) if isinstance(item, str | os.PathLike) else None


def is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and set(map(kind_of, item)) == {"par", "tim"}


def find_release(data: Any, archives: Archives | None = None) -> ReleaseLayout:
    """List the inputs that a folder, archive, glob, file, pair, object or list of those stands for."""
    layout = ReleaseLayout(archives=archives)
    named: list[Path] = []
    scanned: list[Path] = []
    for item in map(layout.locate, _items(data)):
        if is_pair(item) and not any(_is_pattern(part) for part in item):
            layout.inputs.append(tuple(Path(part).expanduser() for part in sorted(item, key=_kind_name)))
        elif is_pair(item):
            for part in item:
                _expand(part, layout, named, scanned)
        elif isinstance(item, str | os.PathLike):
            _expand(item, layout, named, scanned)
        else:
            layout.inputs.append(item)

    files = list(dict.fromkeys(named + scanned))
    pairs = pair_files(
        [path for path in files if kind_of(path) == "par"],
        [path for path in named if kind_of(path) == "tim"],
        [path for path in scanned if kind_of(path) == "tim"],
        layout.problems,
    )
    layout.inputs += _one_each([path for path in files if kind_of(path) in ("data", "pickle")], pairs, layout)
    layout.roots = list(dict.fromkeys(layout.roots))
    if not layout.inputs and not layout.problems:
        layout.problems.append("It holds no pulsars.")
    return layout


def _kind_name(item: Any) -> str:
    return kind_of(item) or ""


def _items(data: Any) -> list[Any]:
    several = isinstance(data, list | tuple | set | frozenset | Iterator) and not is_pair(data)
    return [item for part in data for item in _items(part)] if several else [data]


def _is_pattern(item: str | os.PathLike[str]) -> bool:
    return bool(re.search(r"[*?[]", os.fspath(item))) and not os.path.lexists(os.path.expanduser(item))


def _expand(
    item: str | os.PathLike[str], layout: ReleaseLayout, named: list[Path], scanned: list[Path]
) -> None:
    text = os.path.expanduser(item)
    if not _is_pattern(item):
        path = Path(text)
        if not text or not path.exists():
            layout.problems.append(f"{text or repr(text)} does not exist.")
        elif path.is_dir():
            scanned += _scan(path, layout)
        elif kind_of(path):
            named.append(path)
        else:
            layout.problems.append(
                f"{path} is not a pulsar file: its name ends in none of {', '.join(_KINDS)}."
            )
        return

    # Brackets in the name of a folder that exists are part of that name.
    base = next(folder for folder in Path(text).parents if folder.is_dir())
    matches = sorted(
        base / match for match in glob.glob(str(Path(text).relative_to(base)), root_dir=base, recursive=True)
    )
    matches = [layout.locate(path) for path in matches] if all(map(is_archive, matches)) else matches
    files = without_packed_copies([path for path in matches if kind_of(path) and not path.is_dir()])
    folders = [path for path in matches if path.is_dir() and (_pulsar_files(path) or path.name == UNPACKED)]
    if kind_of(text) != "pickle":
        files = _without_pickles(files, text, layout, others=bool(folders))
    # A pattern that matches every kind of file settles nothing, so it stands for a folder.
    (named if kind_of(text) else scanned).extend(files)
    layout.roots += [root for path in files for root in _roots(path.parent)]
    for folder in folders:
        scanned += _scan(folder, layout)
    others = [path for path in matches if not kind_of(path) and not path.is_dir()]
    warn_of_unread(others, {pulsar_key(path)[0] for path in (*named, *scanned)})
    if not any(map(kind_of, matches)) and not folders:
        layout.problems.append(f"The pattern {text} matches no pulsar file.")


def _is_part(folder: Path) -> bool:
    return bool(_PARTS.fullmatch(folder.name) or PULSAR_NAME.match(folder.name))


def _roots(folder: Path) -> list[Path]:
    return [folder, folder.parent] if _is_part(folder) else [folder]


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))


def _pulsar_files(folder: Path) -> list[Path]:
    return without_packed_copies([path for path in files_in(folder) if kind_of(path)])


def _scan(folder: Path, layout: ReleaseLayout) -> list[Path]:
    if (folder / UNFINISHED).exists():
        layout.problems.append(
            f"{folder} is incomplete: franken combine was killed in it. Run that again with --force."
        )
        return []
    layout.roots += _roots(folder)
    subfolders = _subfolders(folder)
    parts = [path for path in subfolders if _is_part(path)]
    files = [path for place in (folder, *parts) for path in _pulsar_files(place)]
    if not files and (inner := _inner_release(folder, subfolders, layout)):
        return _scan(inner, layout)
    found = {pulsar_key(path)[0] for path in files}
    others = [path for place in (folder, *parts) for path in files_in(place) if not kind_of(path)]
    warn_of_unread(others, found)
    for part in parts:
        if PULSAR_NAME.fullmatch(part.name) and not _pulsar_files(part) and pulsar_key(part)[0] not in found:
            layout.problems.append(f"{part} is named after a pulsar, but holds no par, tim or data file.")

    elsewhere = [
        other
        for other in subfolders
        if other not in parts and os.access(other, os.R_OK | os.X_OK) and _holds_other_pulsars(other, found)
    ]
    listing = ", ".join(map(str, elsewhere[:8]))
    if not files:
        hint = f" Name the folder that you mean: {listing}." if elsewhere else ""
        layout.problems.append(f"{folder} holds no par/tim pairs, feathers or HDF5 files.{hint}")
    elif elsewhere:
        warnings.warn(
            f"Other pulsars in {listing} were not read. To read them too, give a list of folders.",
            FrankenWarning,
            stacklevel=2,
        )
    return _without_pickles(files, str(folder), layout, others=False)


def _inner_release(folder: Path, subfolders: list[Path], layout: ReleaseLayout) -> Path | None:
    """Where a folder with no pulsars of its own plainly has them: NANOGrav's narrowband/, or all it holds."""
    if folder / "narrowband" in subfolders:
        return folder / "narrowband"
    archives = list(filter(is_archive, files_in(folder)))
    inner = [*(path for path in subfolders if not _NOISE_FOLDER.fullmatch(path.name)), *archives]
    # Neither a loop of links nor an archive that holds itself is followed.
    if len(inner) != 1 or _is_part(inner[0]):
        return None
    if archives:
        return layout.locate(archives[0]) if layout.archives and not layout.archives.holds(folder) else None
    return None if inner[0].is_symlink() else inner[0]


def _holds_other_pulsars(folder: Path, found: set[str]) -> bool:
    places = [folder, *filter(_is_part, _subfolders(folder))]
    files = [path for place in places for path in _pulsar_files(place) if kind_of(path) in ("par", "data")]
    return any(pulsar_key(path)[0] not in found for path in files)


def _without_pickles(files: list[Path], origin: str, layout: ReleaseLayout, *, others: bool) -> list[Path]:
    pickles = [path for path in files if kind_of(path) == "pickle"]
    rest = [path for path in files if kind_of(path) != "pickle"]
    if pickles:
        message = (
            f"{origin} holds {len(pickles)} pickles, which were not read because loading one runs code. "
            f"If you trust them, name them: '{pickles[0].parent / f'*{pickles[0].suffix}'}'."
        )
        if rest or others:
            warnings.warn(message, FrankenWarning, stacklevel=2)
        else:
            layout.problems.append(message)
    return rest


def _one_each(files: list[Path], pairs: list[tuple[Path, Path]], layout: ReleaseLayout) -> list[Any]:
    """Keep one input for each pulsar that the file names speak of."""
    by_pulsar: dict[str, list[tuple[str, Path, Any]]] = defaultdict(list)
    for path, item in [*zip(files, files, strict=True), *((pair[0], pair) for pair in pairs)]:
        name, variant = pulsar_key(path)
        by_pulsar[name if PULSAR_NAME.fullmatch(name) else str(path)].append((variant, path, item))
    chosen = []
    for name, options in sorted(by_pulsar.items()):
        options = [option for option in options if not option[0]] or options
        if len(options) == 1:
            chosen.append(options[0][2])
            continue
        paths = [path for _, path, _ in options]
        layout.problems.append(
            f"{name} could be any of {', '.join(map(str, paths))}. Choose with a glob, such as "
            f"'{str(paths[0]).replace(name, '*')}', or give each kind a label of its own."
        )
    return chosen


def release_noise_files(layout: ReleaseLayout) -> list[Path]:
    """Find the JSON and PAL2 files in a release's top folder and in its noisefiles/."""
    shared = [root for root in layout.roots if not PULSAR_NAME.match(root.name)]
    return list(dict.fromkeys(path for root in shared for path in _noise_files(root)))


def own_noise_files(layout: ReleaseLayout, item: Any) -> list[Path]:
    """Find those in a pulsar's own folder, which apply to it alone."""
    path = item[0] if isinstance(item, tuple) else item
    if not isinstance(path, Path) or not PULSAR_NAME.match(path.parent.name):
        return []
    return _noise_files(path.parent) if path.parent.parent in layout.roots else []


def _noise_files(folder: Path) -> list[Path]:
    places = [folder, *(path for path in _subfolders(folder) if _NOISE_FOLDER.fullmatch(path.name))]
    return without_packed_copies(
        [path for place in places for path in files_in(place) if _is_noise_file(path)]
    )


def _is_noise_file(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix == ".txt":
        return bool(PULSAR_NAME.match(path.name)) and plain_name(path).stem.lower().endswith("noise")
    if suffix != ".json" or path.name in (SKIPPED, PROVENANCE):
        return False
    # A file named like a noise file counts even if it is damaged, so that the damage is reported.
    if _NOISE_NAME.search(path.name) or _NOISE_FOLDER.fullmatch(path.parent.name):
        return True
    try:
        return bool(_NOISE_KEY.search(read_text(path)))
    except FrankenError:
        return False
