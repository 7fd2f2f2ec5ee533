"""Par files, read by the rules of tempo2's readParfile.C and rewritten so that PINT means the same."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._toa import is_flag

_SYNONYMS = {
    "PSRJ": "PSR",
    "PSRB": "PSR",
    "CLOCK": "CLK",
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "SOLARN0": "NE_SW",
    "NE1AU": "NE_SW",
    "NHARM": "NHARMS",
}
_NOISE = re.compile(r"(T2|DM)?(EFAC|EQUAD)|ECORR|TN\w+|RNAMP|RNIDX")
# Records of the last fit and settings of the fitter: none changes a residual.
_BOOKKEEPING = {"CHI2", "CHI2R", "DMRES", "IBOOT", "INFO", "MODE", "NITS", "NPRNT", "NTOA", "TRES"}
_READ_HERE = {"DM_SERIES", "EPHVER", "NOTRACK", "TEMPO1", "TRACK", "UNITS", "START", "FINISH"}
_SWITCHES = ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE", "DILATEFREQ")
_TEMPO2_DEFAULTS = {"NE_SW": "4", "PLANET_SHAPIRO": "Y", "CORRECT_TROPOSPHERE": "Y", "CLK": "TT(TAI)"}
_TEMPO1_DEFAULTS = {"NE_SW": "9.961"}
_SELECTORS = {"MJD", "FREQ", "NAME", "TEL"}


@dataclass
class Par:
    """A par file's lines, split into words."""

    path: Path
    #: Parameters that stand once, by name.
    values: dict[str, list[str]] = field(default_factory=dict)
    #: Lines that apply to a selection of TOAs, such as JUMP and EFAC, in the file's order.
    selections: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def word(self, name: str) -> str | None:
        return next(iter(self.values.get(name, ())), None)

    def number(self, name: str) -> float | None:
        word = self.word(name)
        if word is None:
            return None
        try:
            value = float(word.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise FrankenError(f"{self.path}: {name} is {word!r}, which is not a number.")
        return value

    @property
    def tempo1(self) -> bool:
        """Whether the file asks tempo2 to behave as tempo does."""
        return "TEMPO1" in self.values or (self.word("EPHVER") or "").upper() in ("2", "TEMPO1")

    @property
    def tempo2(self) -> bool:
        """Whether the file shows that it was written for tempo2, so that tempo2's defaults hold."""
        marks = ("EPHVER" in self.values, self.units == "TCB", self.word("BINARY") == "T2")
        return any(marks) and not self.tempo1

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
        return "TCB" if "EPHVER" in self.values else None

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
    for line in files.read(path).split("\n"):
        words = re.split(r"(?:^|\s)#", line, maxsplit=1)[0].split()
        if not words or words[0].upper() == "C":
            continue
        name = _SYNONYMS.get(words[0].upper(), words[0].upper())
        if words[2:] and (is_flag(words[1]) or words[1].upper() in _SELECTORS):
            par.selections.append([name, *words[1:]])
            continue
        if not words[1:] and name not in ("TEMPO1", "NOTRACK", *_BOOKKEEPING):
            par.notes.append(f"{name} has no value and was left out")
            continue
        if par.values.get(name, words[1:]) != words[1:]:
            par.notes.append(f"{name} is given more than once, and the last one holds")
        par.values[name] = words[1:]

    missing = [name for name in ("PSR", "F0", "PEPOCH") if name not in par.values]
    if not ({"RAJ", "DECJ"} <= par.values.keys() or {"ELONG", "ELAT"} <= par.values.keys()):
        missing.append("position (RAJ and DECJ, or ELONG and ELAT)")
    if missing:
        raise FrankenError(f"{path} is empty, truncated or not a par file: it has no {', '.join(missing)}.")
    for name, words in par.values.items():
        undefined = name not in _BOOKKEEPING and "".join(words[:1]).lower().lstrip("+-") in ("nan", "inf")
        if name in ("F0", "PEPOCH") or (undefined and name != "TZRFRQ"):
            par.number(name)
    return par


def is_noise(name: str) -> bool:
    return bool(_NOISE.fullmatch(name))


def values_for_pint(par: Par, notes: list[str]) -> dict[str, list[str]]:
    """Return the parameters that stand once, with all that tempo2 leaves unsaid spelled out."""
    values = {
        name: [words[0], "1", *words[2:]] if words[1:2] == ["2"] else list(words)
        for name, words in par.values.items()
        if name not in _BOOKKEEPING | _READ_HERE and not is_noise(name)
    }
    for name in _SWITCHES:
        if name in values:
            # tempo2 itself writes "PLANET_SHAPIRO -1", and reads it as no.
            values[name] = ["Y" if values[name][0][0] in "1yY" else "N"]
    if par.tempo2 or par.tempo1:
        defaults = dict(_TEMPO2_DEFAULTS if par.tempo2 else _TEMPO1_DEFAULTS)
        if "ELONG" in values:
            defaults["ECL"] = "IERS2003" if par.tempo2 else "IERS1992"
        assumed = {name: value for name, value in defaults.items() if name not in values}
        values |= {name: [value] for name, value in assumed.items()}
        if assumed:
            notes.append("tempo2's defaults: " + ", ".join(" ".join(pair) for pair in assumed.items()))
    if (par.word("DM_SERIES") or "T")[0] in "Pp":
        for order in range(2, 9):
            if f"DM{order}" in values:
                values[f"DM{order}"][0] = repr((par.number(f"DM{order}") or 0.0) * math.factorial(order))
        notes.append("DM_SERIES POLY converted to a Taylor series")
    return values
