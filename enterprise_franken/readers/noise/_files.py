"""Noise files: JSON for a release or for a pulsar, and PAL2's text files."""

import difflib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import DatasetInfo, checksum
from enterprise_franken.readers._sky import PULSAR_NAME, cluster_letter, is_other_name
from enterprise_franken.readers._text import check_file, read_text

#: The largest public noise file is under 0.1 MiB.
MAX_NOISE_BYTES = 16 * 2**20
#: The file that `franken noise` writes, its key whose value is the format's version, and the note that a
#: dataset gets, before the names of its backends, if that run fitted their white noise.
FITTED_FILE, FITTED_KEY, FITTED = "noise.json", "franken_noise_format", "White noise fitted by franken noise:"

_NAME = re.compile(r"[BJ]?\d{4}[+-]\d{2,4}[A-Za-z]{0,2}")
# Journals print a pulsar's sign as a minus or a dash, which comes along when the name is copied.
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
# The EPTA gives each pulsar's number of Fourier components in files of these names.
_COUNT_FILES = {"red_dict": "red_components", "dm_dict": "dm_gp_components", "chrom_dict": "chrom_components"}
_PAL2_WHITE = {"efac": "efac", "equad": "log10_equad", "jitter_q": "log10_ecorr", "ecorr": "log10_ecorr"}
_PAL2_OTHER = {
    "RN-Amplitude": "red_noise_log10_A",
    "RN-spectral-index": "red_noise_gamma",
    "DM-Amplitude": "dm_gp_log10_A",
    "DM-spectral-index": "dm_gp_gamma",
}
_PAL2_LINE = re.compile(r"^[ \t]*(efac|equad|jitter_q|ecorr|RN)(-\S+)?[ \t]+\S+[ \t]*(#.*)?$", re.MULTILINE)


@dataclass(frozen=True)
class _Sheet:
    """One file or dictionary: keys by the pulsar they name, and `loose` keys that name none."""

    named: dict[str, dict[str, Any]]
    loose: dict[str, Any]
    origin: str = "the noise dictionary"
    sha256: str | None = None
    owner: str | None = None
    in_folder: bool = False
    fitted: frozenset[str] = frozenset()  # the keys whose values `franken noise` has sampled


@dataclass(frozen=True)
class NoiseTable:
    """The noise values of any number of pulsars, read once."""

    sheets: tuple[_Sheet, ...] = field(default=(), repr=False)
    origin: str = ""

    def lookup(self, info: DatasetInfo, *also: str) -> tuple[dict[str, Any], dict[str, str]]:
        """Return a pulsar's values without its name in the keys, and the checksums of their files."""
        names = self._names_of(info, also)
        values: dict[str, Any] = {}
        found_in: dict[str, str] = {}
        files = {}
        for sheet in self.sheets:
            for key, value in _entries(sheet, names):
                if values.get(key) is not None and value is not None and repr(values[key]) != repr(value):
                    raise FrankenError(
                        f"{info} has two values of {key}: {values[key]} in {found_in[key]} and {value} in "
                        f"{sheet.origin}. Give just one, with Source(..., noise=) (--noise LABEL=PATH)."
                    )
                if values.get(key) is None:
                    values[key], found_in[key] = value, sheet.origin
                if sheet.sha256:
                    files[sheet.origin] = sheet.sha256
        return values, files

    def was_fitted(self, key: str) -> bool:
        """Whether `franken noise` found the value under this whole key, and did not just pass it on."""
        return any(key in sheet.fitted for sheet in self.sheets)

    def under_similar_names(self, info: DatasetInfo, *also: str) -> dict[str, dict[str, Any]]:
        """Return the values of the names that may be this pulsar's, misspelt."""
        own = self._names_of(info, also)
        found: dict[str, dict[str, Any]] = {}
        for sheet in self.sheets:
            for name in similar_names(info.name, sheet.named.keys() - own):
                found.setdefault(name, {}).update(sheet.named[name])
        return found

    def flat(self) -> dict[str, Any]:
        """Return one dictionary under enterprise's keys, as a model takes it."""
        values: dict[str, Any] = {}
        for sheet in self.sheets:
            entries = [
                (f"{name}_{key}".rstrip("_"), v)
                for name, own in sheet.named.items()
                for key, v in own.items()
            ]
            if sheet.owner:
                entries += [(f"{sheet.owner}_{key}", value) for key, value in sheet.loose.items()]
            if not sheet.in_folder and (not sheet.owner or sheet.named):
                entries += sheet.loose.items()
            for key, value in entries:
                _add(values, key, value, self.origin)
        return values

    def _names_of(self, info: DatasetInfo, also: Iterable[str]) -> list[str]:
        own = list(dict.fromkeys([info.name, *also]))
        present = {name for sheet in self.sheets for name in (*sheet.named, sheet.owner) if name}
        others = sorted(n for n in present - set(own) if is_other_name(n, info.name, info.position))
        if len({name.lstrip("BJ") for name in others}) > 1:
            exact = [name for name in others if cluster_letter(name) == cluster_letter(info.name)]
            if len(exact) != 1 and not present & set(own):
                raise FrankenError(
                    f"The noise values of {info} could be those of {' or '.join(others)} in {self.origin}. "
                    f"Name their keys {info.name}_..."
                )
            others = exact if len(exact) == 1 else []
        return own + others


def with_plain_dashes(text: str) -> str:
    """Return the text with "-" for each typographic minus or dash."""
    return text.translate(_DASHES)


def similar_names(name: str, candidates: Collection[str]) -> list[str]:
    """Return the names that one slip of the keyboard would make of this one, but for its cluster's others."""
    letter = cluster_letter(name)
    close = difflib.get_close_matches(name, [c for c in candidates if c != name], cutoff=0.87)
    return [other for other in close if not (letter and cluster_letter(other) not in ("", letter))]


def read_noise(noise: Any) -> NoiseTable:
    """Read a dictionary, a file, a folder of files, or a list of those. None gives an empty table."""
    if noise is None:
        return NoiseTable()
    if isinstance(noise, NoiseTable):
        return noise
    if isinstance(noise, Mapping):
        return NoiseTable((_Sheet(*_by_name(noise, "")),), "the noise dictionary")
    if isinstance(noise, list | tuple):
        tables = [read_noise(item) for item in noise]
        sheets = tuple(sheet for table in tables for sheet in table.sheets)
        return NoiseTable(sheets, tables[0].origin if len(tables) == 1 else "the noise files")
    if not isinstance(noise, str | os.PathLike):
        raise FrankenError(f"noise must be a dictionary, a file or a folder, not {type(noise).__name__}.")
    path = Path(noise).expanduser()
    if (path / "noise_run.json").is_file():
        path /= FITTED_FILE
        if not path.is_file():
            raise FrankenError(f"{noise} has no {FITTED_FILE} yet. Finish it with 'franken noise --resume'.")
    if not path.is_dir():
        return NoiseTable((_read_file(path, in_folder=False),), str(path))
    files = [file for file in sorted(path.iterdir()) if is_noise_file(file)]
    if not files:
        raise FrankenError(f"{path} holds no noise files (JSON, or PAL2 text files).")
    return NoiseTable(tuple(_read_file(file, in_folder=True) for file in files), str(path))


def is_noise_file(path: Path) -> bool:
    """Tell whether a file in a folder of noise files is one of them."""
    if path.name.startswith(".") or not path.is_file():
        return False
    suffix = path.suffix.lower()
    if suffix == ".json":
        return True
    if suffix not in (".txt", ".noise"):
        return False
    if "noise" in path.name.lower() and PULSAR_NAME.search(path.name):
        return True
    return check_file(path) <= MAX_NOISE_BYTES and bool(_PAL2_LINE.search(read_text(path)))


def read_noise_text(path: Path) -> str:
    """Return the text of a file of noise values or terms, unless it is too large to be one."""
    if (size := check_file(path)) > MAX_NOISE_BYTES:
        raise FrankenError(
            f"{path} has {size / 2**20:.0f} MiB, beyond the limit of {MAX_NOISE_BYTES >> 20} MiB for a noise "
            "file. It should hold one value for each parameter, not a chain."
        )
    return read_text(path)


def _read_file(path: Path, *, in_folder: bool) -> _Sheet:
    text = with_plain_dashes(read_noise_text(path))
    if not text.strip():
        raise FrankenError(f"The noise file {path} is empty.")
    is_json = path.suffix.lower() == ".json" or text.lstrip()[0] in "{["
    values = _parse_json(text, path) if is_json else _parse_pal2(text, path)
    if (version := values.pop(FITTED_KEY, None)) not in (None, 1):
        raise FrankenError(f"{path} has format version {version!r}, and this release reads 1. Upgrade it.")
    marks = [key for key in values if key.startswith("franken_fitted:")] if version else []
    fitted = frozenset(key.partition(":")[2] for key in marks if values.pop(key))
    owner = PULSAR_NAME.search(with_plain_dashes(path.name))
    named, loose = _by_name(values, _COUNT_FILES.get(path.stem.lower(), ""))
    return _Sheet(named, loose, str(path), checksum(path), owner[0] if owner else None, in_folder, fitted)


def _parse_json(text: str, path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            _add(values, key, value, path)
        return values

    try:
        values = json.loads(text, object_pairs_hook=without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise FrankenError(f"The noise file {path} is truncated or is not JSON: {error}.") from error
    if not isinstance(values, dict):
        raise FrankenError(f"The noise file {path} must hold one JSON object of names and values.")
    return values


def _parse_pal2(text: str, path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        words = line.split("#")[0].split()
        if not words:
            continue
        try:
            name, word = words
            value = float(word)
        except ValueError as error:
            raise FrankenError(
                f"The noise file {path} is neither JSON nor PAL2 text: line {number} should be a name "
                f"and a number, but is {line.strip()[:60]!r}."
            ) from error
        kind, _, backend = name.partition("-")
        key = f"{backend}_{_PAL2_WHITE[kind]}".lstrip("_") if kind in _PAL2_WHITE else name
        _add(values, _PAL2_OTHER.get(name, key), value, path)
    if not values:
        raise FrankenError(f"The noise file {path} is empty, but for comments.")
    return values


def _add(values: dict[str, Any], key: str, value: Any, path: object) -> None:
    if key in values and not np.array_equal(values[key], value):
        raise FrankenError(f"The noise file {path} gives {key} twice: {values[key]} and {value}.")
    values[key] = value


def _by_name(values: Mapping[Any, Any], bare_key: str) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    named: dict[str, dict[str, Any]] = {}
    loose = {}
    for key, value in values.items():
        key = with_plain_dashes(str(key)).strip()
        if isinstance(value, Mapping):
            # {pulsar: {key: value}}, where the inner keys may name the pulsar again, by either name.
            bare = {with_plain_dashes(str(k)).removeprefix(f"{key}_"): v for k, v in value.items()}
            inner, nameless = _by_name(bare, "")
            for entries in (*inner.values(), nameless):
                named.setdefault(key, {}).update(entries)
            continue
        value = value.item() if hasattr(value, "item") and getattr(value, "size", 0) == 1 else value
        head, _, rest = key.partition("_")
        if _NAME.fullmatch(head):
            named.setdefault(head, {})[rest or bare_key] = value
        else:
            loose[key] = value
    return named, loose


def _entries(sheet: _Sheet, names: list[str]) -> Iterable[tuple[str, Any]]:
    for name in names:
        yield from sheet.named.get(name, {}).items()
        head, _, tail = name.partition("_")
        if tail:
            own = sheet.named.get(head, {}).items()
            yield from ((key[len(tail) + 1 :], value) for key, value in own if key.startswith(f"{tail}_"))
    # A name need not look like a pulsar's: simulations use any.
    prefixed = [
        (key[len(name) + 1 :], value)
        for name in names
        for key, value in sheet.loose.items()
        if key.startswith(f"{name}_")
    ]
    if prefixed:
        yield from prefixed
    elif sheet.owner:
        yield from sheet.loose.items() if sheet.owner in names else ()
    elif sheet.named.keys() <= set(names) and (sheet.named or not sheet.in_folder):
        yield from sheet.loose.items()
