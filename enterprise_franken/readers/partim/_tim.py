"""Tim files, read by the rules of tempo2's readTimfile.C."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import MAX_TOAS, check_size
from enterprise_franken.readers.partim._files import MAX_INCLUDES, Files, include_target
from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._toa import Toa, looks_like_toa, parse_fixed, parse_free

MAX_INCLUDE_DEPTH = 32
MAX_LINE = 10_000

_NUMERIC = {"EFAC", "EQUAD", "SIGMA", "ESET", "EFLOOR", "EMIN", "EMAX", "FMIN", "FMAX", "TIME", "PHASE"}
_NUMERIC |= {"GLOBAL_EFAC"}
#: The flags that change a residual.
TIMING_FLAGS = ("addsat", "to", "padd", "radd", "pn", "pnadd", "dmo")
_WITHOUT_EFFECT = {"FORMAT", "MODE", "TRACK", "PROFILE_DIR", "NOSKIP"}
_NOISE = {"T2EFAC", "T2EQUAD"}
_COMMENT = re.compile(r"\s*(#|[Cc]+(\s|$))")


@dataclass
class Tim:
    """Everything that a tim file and those it includes hold."""

    path: Path
    toas: list[Toa] = field(default_factory=list)
    noise_lines: list[str] = field(default_factory=list)
    #: How often each of tempo2's rules was needed, by its description.
    rules: Counter[str] = field(default_factory=Counter)
    #: Places of lines that are neither TOA, comment nor command.
    unread: list[str] = field(default_factory=list)
    #: Places of whole TOAs that tempo2 leaves out only because their name starts with C or I.
    doubtful: list[str] = field(default_factory=list)
    #: Whether such TOAs are kept instead, as PINT keeps them, and then each one's file and line.
    as_pint: bool = False
    like_comments: set[tuple[Path, int]] = field(default_factory=set)
    written_by_pint: bool = False
    jumps: int = 0
    phase: float = 0.0
    #: Each PHASE command: the index of the TOA before it, and its turns.
    phase_steps: list[tuple[int, float]] = field(default_factory=list)
    #: GLOBAL_EFAC, which scales the uncertainties of every file.
    global_efac: float = 1.0
    includes: int = 0
    included: set[Path] = field(default_factory=set)

    def flag_arrays(self) -> dict[str, np.ndarray]:
        """Each flag's value for every TOA, or "", and the TOAs' names."""
        names = dict.fromkeys(name for toa in self.toas for name in toa.labels)
        check_size(f"{self.path}, by its flags,", len(self.toas), 64 * len(names))
        flags = {"name": np.array([toa.name for toa in self.toas])}
        return flags | {name: np.array([toa.labels.get(name, "") for toa in self.toas]) for name in names}


def read_tim(path: Path, files: Files, par: Par | None = None) -> Tim:
    """Read `path` and all that it includes, by tempo2's rules unless `par` shows that they are not meant."""
    tim = Tim(path)
    _read_file(path, files, tim, ())
    if par and tim.doubtful and _keeps_names_like_comments(par, tim):
        tim = Tim(path, as_pint=True)
        _read_file(path, files, tim, ())
    if not tim.toas and tim.doubtful:
        raise FrankenError(
            f"{path} holds no TOAs by tempo2's rules, as every name starts with C or I and so makes its line "
            f"a comment (first: {tim.doubtful[0]}). Put a space before each name."
        )
    if not tim.toas:
        raise FrankenError(f"{path} holds no TOAs: it is empty, cut short, or all of it is commented out.")
    if tim.global_efac != 1:
        tim.toas = [replace(toa, error=toa.error * tim.global_efac) for toa in tim.toas]
    wideband = sum(toa.has("pp_dm") for toa in tim.toas)
    if 0 < wideband < len(tim.toas):
        raise FrankenError(
            f"{path} mixes {wideband} wideband TOAs (flag -pp_dm) with {len(tim.toas) - wideband} narrowband "
            "ones, and one timing model cannot take both. Put each kind in a par/tim pair of its own."
        )
    return tim


def _keeps_names_like_comments(par: Par, tim: Tim) -> bool:
    """Whether "CHIME.ar 600 ..." is a TOA. NTOA decides if it can, and otherwise the pair's origin."""
    stated = par.record("NTOA")
    if stated in (len(tim.toas), len(tim.toas) + len(tim.doubtful)):
        return stated != len(tim.toas)
    return tim.written_by_pint or not par.by_tempo2s_rules


def _read_file(path: Path, files: Files, tim: Tim, parents: tuple[Path, ...]) -> None:
    text = files.read(path)
    if text.count("\n") > 2 * MAX_TOAS:
        raise FrankenError(f"{path} has more lines than the limit of {2 * MAX_TOAS:,}.")
    if parents and not text.strip():
        raise FrankenError(
            f"{path}, which {parents[-1]} includes, is empty. Restore it, or remove the INCLUDE."
        )
    lines = text.split("\n")
    free = "FORMAT" in text
    tim.written_by_pint |= "PINT_version" in text
    # tempo2 starts every file afresh: a TIME or EFAC reaches neither an included file nor its parent.
    settings: dict[str, float] = {}
    info = ""
    skipping = False
    previous = None
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words:
            continue
        place = f"{path}, line {number}"
        if len(line) > MAX_LINE:
            raise FrankenError(f"{place} is longer than the limit of {MAX_LINE:,} characters.")
        command = words[0].upper()
        if skipping:
            skipping = command != "NOSKIP"
            tim.rules["lines between SKIP and NOSKIP left out"] += skipping
            continue
        if line[0] in "C#" and (_COMMENT.match(line) or not parse_free(words)):
            continue
        toa = (None if free else parse_fixed(line)) or parse_free(words)
        if words[0] == "I" and parse_free(words[1:]):
            tim.rules["TOAs marked I (ignore) left out"] += 1
        elif toa and line[0] in "CI" and not tim.as_pint:
            tim.doubtful.append(f"{path.name}, line {number}")
        elif toa:
            if number == len(lines) and _is_cut(toa, previous):
                raise FrankenError(
                    f"{place} looks truncated: it has no line end, and only the first flags of the TOA "
                    "before it. Copy the file again, or end it with a newline if it is whole."
                )
            previous = toa
            if line[0] in "CI":
                tim.like_comments.add((path, number))
            _add(toa, settings, info, tim, place)
        elif _COMMENT.match(line):
            tim.rules["indented or lower-case comments left out"] += 1
        elif command == "END":
            break
        elif command == "SKIP":
            skipping = True
        elif command == "JUMP":
            tim.jumps += 1
        elif command == "INCLUDE":
            _include(line, place, files, tim, (*parents, path))
        elif command == "INFO":
            info = words[1] if words[1:] and words[1].isdigit() else info
        elif command in _NUMERIC:
            _set(command, words, settings, tim, place)
        elif command in _NOISE:
            tim.noise_lines.append(" ".join([command, *words[1:]]))
        elif command.startswith("-"):
            tim.rules["lines of flags with no TOA left out"] += 1
        elif command not in _WITHOUT_EFFECT:
            if looks_like_toa(words) or (number == len(lines) and previous):
                raise FrankenError(
                    f"{place} is a truncated or damaged TOA: {line.strip()[:100]!r}. A TOA is "
                    "'name frequency MJD uncertainty site'. Mend the line, or comment it out with 'C '."
                )
            tim.unread.append(f"{path.name}, line {number}")


def _is_cut(toa: Toa, previous: Toa | None) -> bool:
    if previous is None or len(toa.flags) >= len(previous.flags):
        return False
    return all(ours[0] == theirs[0] for ours, theirs in zip(toa.flags, previous.flags, strict=False))


def _include(line: str, place: str, files: Files, tim: Tim, chain: tuple[Path, ...]) -> None:
    target = include_target(line, chain[-1])
    if not target.is_file():
        raise FrankenError(f"{place} includes {target}, which is not a file.")
    if target.resolve() in {path.resolve() for path in chain}:
        loop = " -> ".join(path.name for path in (*chain, target))
        raise FrankenError(f"{place} closes an INCLUDE loop: {loop}.")
    if len(chain) > MAX_INCLUDE_DEPTH:
        raise FrankenError(f"{place}: INCLUDE is nested deeper than the limit of {MAX_INCLUDE_DEPTH} files.")
    tim.includes += 1
    if tim.includes > MAX_INCLUDES:
        raise FrankenError(f"{chain[0]} has more INCLUDEs than the limit of {MAX_INCLUDES:,}.")
    again = target.resolve() in tim.included
    tim.included.add(target.resolve())
    before = len(tim.toas)
    _read_file(target, files, tim, chain)
    if again and len(tim.toas) > before:
        raise FrankenError(
            f"{place} includes {target} a second time, which counts its TOAs twice. Remove the line."
        )
    tim.rules["INCLUDEs followed"] += 1


def _set(command: str, words: list[str], settings: dict[str, float], tim: Tim, place: str) -> None:
    try:
        value = float(words[1])
    except (IndexError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise FrankenError(f"{place}: {command} needs a number, not {' '.join(words[1:])!r}.")
    tim.rules[f"{command} commands applied"] += 1
    if command == "PHASE":
        tim.phase += value
        tim.phase_steps.append((len(tim.toas) - 1, value))
    elif command == "GLOBAL_EFAC":
        if value <= 0:
            raise FrankenError(f"{place}: GLOBAL_EFAC must be positive, not {value:g}.")
        tim.global_efac = value
    elif command == "TIME":
        settings[command] = settings.get(command, 0.0) + value
    elif value == -1:
        settings.pop(command, None)
    else:
        settings[command] = value


def _add(toa: Toa, settings: dict[str, float], info: str, tim: Tim, place: str) -> None:
    """Apply the commands in force to a TOA, and add it to `tim` if they keep it."""
    error = toa.error
    if settings:
        error = math.copysign(math.hypot(error, settings.get("EQUAD", 0.0)), error)
        error = (settings.get("SIGMA") or error) * settings.get("EFAC", 1.0)
        error = max(settings.get("ESET", error), settings.get("EFLOOR", -math.inf))
    if (
        error < settings.get("EMIN", -math.inf)
        or error > settings.get("EMAX", math.inf)
        or toa.frequency < settings.get("FMIN", -math.inf)
        or toa.frequency > settings.get("FMAX", math.inf)
    ):
        tim.rules["TOAs outside EMIN, EMAX, FMIN or FMAX left out"] += 1
        return
    if not 0 < error < math.inf:
        raise FrankenError(
            f"{place}: the uncertainty is {error:g} µs, and it must be a positive number. "
            "Mend the line, or comment it out with 'C '."
        )
    if not toa.frequency >= 0:
        raise FrankenError(f"{place}: the observing frequency is {toa.frequency:g} MHz.")
    if not (toa.mjd.is_finite() and 30_000 < toa.mjd < 100_000):
        raise FrankenError(f"{place}: {toa.mjd} is not a modified Julian date between 30000 and 100000.")
    if len(tim.toas) >= MAX_TOAS:
        raise FrankenError(f"{place}: more TOAs than the limit of {MAX_TOAS:,} for one pulsar.")
    for name, value in toa.flags:
        if name in TIMING_FLAGS and not _is_finite(value):
            raise FrankenError(f"{place}: the flag -{name} needs a number, not {value!r}.")

    offset = toa.total("addsat") + toa.total("to")
    if offset:
        tim.rules["TOAs shifted by -addsat or -to"] += 1
    if toa.commented:
        tim.rules["comments at the end of a TOA's line left out"] += 1
    if toa.valueless:
        tim.rules["TOAs with a flag that has no value"] += 1
    added = [("i", info)] if info else []
    if tim.jumps % 2:
        added.append(("tim_jump", str(tim.jumps // 2 + 1)))
    seconds = Decimal(offset + settings.get("TIME", 0.0))
    if not abs(seconds) < 1e8:
        raise FrankenError(f"{place}: TIME, -addsat or -to moves this TOA by {seconds:.3g} s.")
    tim.toas.append(
        replace(
            toa,
            mjd=toa.mjd + seconds / 86400,
            error=error,
            flags=(*toa.flags, *added),
            labels=toa.labels | dict(added),
            phase=tim.phase,
        )
    )


def _is_finite(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
