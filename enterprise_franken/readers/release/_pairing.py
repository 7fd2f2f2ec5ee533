"""Which tim file goes with which par file."""

import re
from pathlib import Path

from enterprise_franken.readers._compression import plain_name, same_when_unpacked, suffix_of
from enterprise_franken.readers.partim import included_files

PULSAR_NAME = re.compile(r"(?:[JB]\d{4}[+-]\d{2}(?:\d{2})?|(?<!\d)\d{4}(?:[+-]\d{4}|\+\d{2}))(?!\d)[A-Za-z]*")
# NANOGrav publishes some pulsars again with one telescope's TOAs alone.
_VARIANT = re.compile(r"(.*?)(ao|gbt|vla)?")
_SUFFIXES = {"par": (".par",), "tim": (".tim", ".toa")}


def files_in(folder: Path) -> list[Path]:
    """List a folder's files, broken links included, but not hidden ones such as macOS's ._name."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir())


def without_packed_copies(files: list[Path]) -> list[Path]:
    """Leave out a.tim.gz if a.tim, with the same content, is there too."""
    present = set(files)
    return [
        path
        for path in files
        if path == plain_name(path) or plain_name(path) not in present or not same_when_unpacked(path)
    ]


def pulsar_key(path: Path) -> tuple[str, str]:
    """Return the pulsar that a file's name or folder speaks of, and its single-telescope variant or ""."""
    names = PULSAR_NAME.findall(path.name) or PULSAR_NAME.findall(path.parent.name)[:1]
    if not names:
        return path.name.split(".")[0].removesuffix("_all"), ""
    found = _VARIANT.fullmatch(max(names, key=lambda name: name[0] in "JB"))
    assert found
    return found[1], found[2] or ""


def pair_files(
    pars: list[Path], named_tims: list[Path], other_tims: list[Path], problems: list[str]
) -> list[tuple[Path, Path]]:
    """Find each par file's tim file, preferring those that the user named, and note what is unclear."""
    named_tims = _outermost(named_tims)
    if not pars:
        pars = list(dict.fromkeys(par for tim in named_tims or other_tims for par in _partners(tim, "par")))
    whole = {name for name, variant in map(pulsar_key, pars) if not variant}
    pairs = []
    for par in pars:
        name, variant = pulsar_key(par)
        if variant and name in whole:
            continue
        tims = [tim for tim in named_tims if pulsar_key(tim) == (name, variant)] or _partners(par, "tim")
        if len(tims) > 1:
            tims = _narrow(par, _outermost(tims))
        if len(tims) == 1:
            pairs.append((par, tims[0]))
        elif tims:
            problems.append(
                f"{par} could go with any of {', '.join(map(str, tims))}. Choose with a glob, such as "
                f"'{str(tims[0]).replace(name, '*')}'."
            )
        else:
            problems.append(f"{par} has no tim file beside it or in ../tim. Give the pair as (par, tim).")

    known = {pulsar_key(par)[0] for par in pars}
    paired = {tim for _, tim in pairs}
    spare = [
        tim
        for tim in (*named_tims, *other_tims)
        if tim not in paired
        and pulsar_key(tim)[0] not in known
        # Unless it was named, a tim file with no pulsar in its name may be one backend's, and unused.
        and (tim in named_tims or PULSAR_NAME.fullmatch(pulsar_key(tim)[0]) or not pars)
    ]
    if spare:
        used = {path.resolve() for tim in (*paired, *spare) for path in included_files(tim, {})}
        problems += [f"{tim} has no par file." for tim in spare if tim.resolve() not in used]
    return pairs


def _partners(path: Path, kind: str) -> list[Path]:
    """Files of `kind` for the same pulsar, beside `path` or in a neighbouring folder such as tim/."""
    here = path.parent
    beside = _of_kind(here, kind)
    places = [here]
    if re.fullmatch(r"(par|tim)(s|_?files)?", here.absolute().name, re.IGNORECASE):
        places.append(here.parent if here.name else Path(".."))
    neighbours = [
        file
        for place in places
        for folder in sorted(place.iterdir())
        if re.fullmatch(rf"{kind}(s|_?files)?", folder.name, re.IGNORECASE) and folder.is_dir()
        for file in _of_kind(folder, kind)
    ]
    for candidates in (beside, neighbours):
        if same := [file for file in candidates if pulsar_key(file) == pulsar_key(path)]:
            return same
    alone = len(_of_kind(here, "par" if kind == "tim" else "tim")) == 1
    unnamed = [
        file for file in beside if not (PULSAR_NAME.search(file.name) and PULSAR_NAME.search(path.name))
    ]
    return unnamed if alone else []


def _of_kind(folder: Path, kind: str) -> list[Path]:
    return without_packed_copies([path for path in files_in(folder) if suffix_of(path) in _SUFFIXES[kind]])


def _outermost(tims: list[Path]) -> list[Path]:
    """Leave out the tim files that another one includes."""
    tims = list(dict.fromkeys(tims))
    inner = {path.resolve() for tim in tims for path in included_files(tim, {})}
    return [tim for tim in tims if tim.resolve() not in inner] or tims


def _narrow(par: Path, tims: list[Path]) -> list[Path]:
    """Leave out the tim files that bear the very name of another par file."""
    others = {plain_name(path).stem for path in _of_kind(par.parent, "par")} - {plain_name(par).stem}
    tims = [tim for tim in tims if plain_name(tim).stem not in others] or tims
    return [tim for tim in tims if tim.parent == par.parent] or tims
