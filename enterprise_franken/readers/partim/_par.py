"""Par files, read by the rules of tempo2's readParfile.C."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim import _keywords as keywords
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._toa import is_flag

MAX_PAR_LINES = 100_000
#: TCB runs faster than TDB by this factor, as both packages have it.
TCB_RATE = 1 + Decimal("1.55051979176e-8")

_SELECTORS = {"MJD", "FREQ", "NAME", "TEL", "SCALED"}
_TAKES_SELECTOR = re.compile(r"(SAT|DM|FD\d*)?JUMP(\d+|DM)?")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([EeDd][-+]?\d{1,3})?", re.ASCII)
_SEXAGESIMAL = re.compile(r"[-+]?\d{1,2}(:[0-5]?\d(:([0-5]?\d|60)(\.\d*)?|\.\d*)?)?", re.ASCII)
_NUMERIC = re.compile(r"(F|FD|DM|CM)\d*|\w+_\d+|(P|POS|DM)EPOCH|PM\w+|PX|P[01]|ELONG|ELAT|NE_SW")


@dataclass
class Par:
    """A par file's lines, split into words."""

    path: Path
    #: Parameters that stand once, by name.
    values: dict[str, list[str]] = field(default_factory=dict)
    #: Lines that apply to a selection of TOAs, such as JUMP and EFAC, in the file's order.
    selections: list[list[str]] = field(default_factory=list)
    #: Other lines that may stand many times, such as DMOFF.
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    #: Whether to read it as tempo2's, though nothing in it says so.
    taken_for_tempo2: bool = False

    def word(self, name: str) -> str | None:
        return next(iter(self.values.get(name, ())), None)

    def number(self, name: str) -> float | None:
        word = self.word(name)
        return None if word is None else float(self.exact(name, word))

    def exact(self, name: str, word: str) -> Decimal:
        """Read a value of the keyword `name`, which may have Fortran's exponent."""
        value = Decimal(word.upper().replace("D", "E")) if _NUMBER.fullmatch(word) else None
        if value is None or not math.isfinite(value):
            raise FrankenError(f"{self.path}: {name} is {word[:40]!r}, which is not a number.")
        return value

    @property
    def tempo1(self) -> bool:
        """Whether the file asks tempo2 to behave as tempo does."""
        return "TEMPO1" in self.values or (self.word("EPHVER") or "").upper() in ("2", "TEMPO1")

    @property
    def tempo2(self) -> bool:
        """Whether the file shows that it was written for tempo2, so that tempo2's defaults hold."""
        marks = ("EPHVER" in self.values, self.units == "TCB", self.word("BINARY") == "T2")
        return (any(marks) or self.taken_for_tempo2) and not self.tempo1

    @property
    def by_tempo2s_rules(self) -> bool:
        """Whether it is read as tempo2 reads it. Otherwise it is PINT's or tempo's, and read as PINT does."""
        return self.tempo2 or self.tempo1

    @property
    def units(self) -> str | None:
        """The time scale, or None where tempo2 would take TCB and PINT and tempo TDB."""
        if self.tempo1:
            return "TDB"
        stated = (self.word("UNITS") or "").upper()
        if stated not in ("", "TCB", "SI", "TDB"):
            raise FrankenError(f"{self.path}: UNITS is {stated}, and it must be TCB or TDB.")
        if stated:
            return "TDB" if stated == "TDB" else "TCB"
        return "TCB" if "EPHVER" in self.values or self.taken_for_tempo2 else None

    def record(self, name: str) -> float | None:
        """A figure of the last fit, such as TRES, if it is a positive number."""
        try:
            value = self.number(name)
        except FrankenError:
            return None
        return value if value and value > 0 else None

    def fit_range(self) -> tuple[float, float]:
        """The MJDs that tempo2 fits: START and FINISH count only when their fit flag is set."""
        limits = []
        for name, sign in (("START", -1), ("FINISH", 1)):
            active = self.values.get(name, [])[1:2] in (["1"], ["2"])
            limits.append((self.number(name) or 0.0) + sign * 1e-3 if active else sign * math.inf)
        return limits[0], limits[1]


def read_par(path: Path, files: Files) -> Par:
    """Read `path`, and refuse it if it is not a whole timing model."""
    par = Par(path)
    text = files.read(path)
    if text.count("\n") > MAX_PAR_LINES:
        raise FrankenError(f"{path} has more lines than the limit of {MAX_PAR_LINES:,} for a par file.")
    for line in text.split("\n"):
        if words := words_of(line):
            _add(par, keyword(words[0]), words[1:])

    if "P0" in par.values:
        _period_to_frequency(par)
    missing = [name for name in ("PSR", "F0", "PEPOCH") if name not in par.values]
    if not ({"RAJ", "DECJ"} <= par.values.keys() or {"ELONG", "ELAT"} <= par.values.keys()):
        missing.append("position (RAJ and DECJ, or ELONG and ELAT)")
    if missing:
        raise FrankenError(f"{path} is empty, truncated or not a par file: it has no {', '.join(missing)}.")
    _check_values(par)
    return par


def words_of(line: str) -> list[str]:
    """The words of a line, without its comment."""
    words = re.split(r"(?:^|\s)#", line, maxsplit=1)[0].split()
    return [] if words[:1] in (["C"], ["c"]) else words


def keyword(word: str) -> str:
    """A keyword's one name. DMX_1 is DMX_0001, GLEP_01 is GLEP_1, and DM001 is DM1."""
    name = keywords.SYNONYMS.get(word.upper(), word.upper())
    if numbered := re.fullmatch(r"((?:DMX|CHROMX)(?:R1|R2)?_|((?:GL|EXP|GAUS)[A-Z0-2]+_))(\d{1,6})", name):
        return f"{numbered[1]}{int(numbered[3]):0{1 if numbered[2] else 4}d}"
    return re.sub(r"^(F|FB|FD|DM|CM|NE_SW|WAVE|IFUNC|FDJUMP)0+(?=\d+$)", r"\1", name)


def _add(par: Par, name: str, words: list[str]) -> None:
    selects = bool(words[1:]) and (is_flag(words[0]) or words[0].upper() in _SELECTORS)
    if keywords.REPEATED.fullmatch(name):
        par.rows.append([name, *words])
    elif selects:
        par.selections.append([name, *words])
    elif _TAKES_SELECTOR.fullmatch(name):
        par.doubts.append(
            f"{' '.join([name, *words])[:60]!r} selects no TOAs by flag, MJD, FREQ, NAME or TEL, and was "
            "left out"
        )
    elif not words and not (keywords.BARE.fullmatch(name) or keywords.HARMLESS.fullmatch(name)):
        par.doubts.append(f"{name[:40]} has no value, and was left out")
    else:
        earlier = par.values.get(name, words)
        # A file often gives a pulsar's J and B names.
        if _meaning(earlier) != _meaning(words) and name != "PSR" and not keywords.HARMLESS.fullmatch(name):
            par.doubts.append(
                f"{name[:40]} is given more than once, as {' '.join(earlier[:2])[:40]!r} and then "
                f"{' '.join(words[:2])[:40]!r}. The last holds, as in tempo2. Remove one"
            )
        par.values[name] = words


def _meaning(words: list[str]) -> tuple[Decimal | str, bool]:
    """A line's value and whether it is fitted, however they are spelled: 4 is 4.000 0."""
    word = "".join(words[:1]).upper()
    return Decimal(word.replace("D", "E")) if _NUMBER.fullmatch(word) else word, bool(_fit_flag(words[1:]))


def _period_to_frequency(par: Par) -> None:
    """tempo2 takes P0 in s, and P1 in units of 1e-15."""
    if "F0" in par.values or {"P1", "F1"} <= par.values.keys():
        raise FrankenError(f"{par.path} gives the spin both as a period and as a frequency. Remove one.")
    period, *rest = par.values.pop("P0")
    if par.exact("P0", period) <= 0:
        raise FrankenError(f"{par.path}: P0 is {period}, and it must be positive.")
    spin = 1 / par.exact("P0", period)
    par.values["F0"] = [str(spin), *_fit_flag(rest)]
    if "P1" in par.values:
        change, *rest = par.values.pop("P1")
        par.values["F1"] = [str(-spin * spin * par.exact("P1", change) / 10**15), *_fit_flag(rest)]
    par.notes.append("the period was converted to a frequency")


def _fit_flag(rest: list[str]) -> list[str]:
    return rest[:1] if rest[:1] in (["1"], ["2"]) else []


def _check_values(par: Par) -> None:
    """Refuse what tempo2 would read only in part, such as 1,5."""
    for name, words in par.values.items():
        if keywords.HARMLESS.fullmatch(name) or not words or (name, words[0].upper()) == ("SINI", "KIN"):
            continue
        numeric = keywords.ORBIT.fullmatch(name) or _NUMERIC.fullmatch(name)
        undefined = words[0].lower().lstrip("+-") in ("nan", "inf") and name != "TZRFRQ"
        if undefined or (numeric and keywords.known_to_tempo2(name)):
            par.number(name)
        if name in ("RAJ", "DECJ") and not _SEXAGESIMAL.fullmatch(words[0]):
            raise FrankenError(
                f"{par.path}: {name} is {words[0][:40]!r}, which is not of the form 12:34:56.7."
            )
    if not (par.number("F0") or 0.0) > 0:
        raise FrankenError(f"{par.path}: F0 is {par.word('F0')}, and it must be positive.")
    if (par.word("EPHVER") or "5").upper() not in ("2", "5", "TEMPO1", "TEMPO2"):
        raise FrankenError(f"{par.path}: EPHVER is {par.word('EPHVER')}, and it must be 2 or 5.")
