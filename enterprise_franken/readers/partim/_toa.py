"""One line of a tim file."""

import re
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from itertools import pairwise

_MJD = re.compile(r"[3-9]\d{4}[.,]\d*")


@dataclass(frozen=True, slots=True)
class Toa:
    """A time of arrival: `frequency` in MHz, `error` in µs, and `phase` in turns from PHASE commands."""

    name: str
    frequency: float
    mjd: Decimal
    error: float
    site: str
    #: Names and values as tempo2 pairs them, repeats included. These decide the timing.
    flags: tuple[tuple[str, str], ...] = ()
    #: One value for each name, as the file's author meant them. These become the pulsar's flags.
    labels: dict[str, str] = field(default_factory=dict)
    valueless: bool = False
    phase: float = 0.0
    #: What tempo2 would take for flags in a comment at the end of the line.
    commented: tuple[tuple[str, str], ...] = ()

    def has(self, name: str) -> bool:
        return any(flag == name for flag, _ in self.flags)

    def total(self, name: str) -> float:
        """Add up a numeric flag, since tempo2 applies it once for each time that it is given."""
        return sum(float(value) for flag, value in self.flags if flag == name)


def is_flag(word: str) -> bool:
    """Tell a flag's name from a value, which may be a negative number."""
    return len(word) > 1 and word[0] == "-" and not word[1].isdigit() and word[1] != "."


def comment_start(words: list[str]) -> int:
    """The index of the word that starts a comment at the end of a TOA's line. `-chan #3` is a flag."""
    for index in range(5, len(words)):
        if words[index][0] == "#" and (words[index] == "#" or not is_flag(words[index - 1])):
            return index
    return len(words)


def looks_like_toa(words: list[str]) -> bool:
    return any(_MJD.match(word) for word in words[1:4])


def parse_free(words: list[str]) -> Toa | None:
    """Read tempo2's FORMAT 1, or return None if the words are not a TOA."""
    if len(words) < 5 or is_flag(words[4]) or words[4][0] == "#":
        return None
    # Python would read 1_000, and digits of other scripts.
    if not (numbers := "".join(words[1:4])).isascii() or "_" in numbers:
        return None
    end = comment_start(words)
    words, comment = words[:end], words[end:]
    commented = tuple((name[1:], value) for name, value in pairwise(comment) if is_flag(name))
    try:
        frequency, mjd, error = float(words[1]), Decimal(words[2]), float(words[3])
    except (ValueError, InvalidOperation):
        return None
    flags, labels = [], {}
    valueless = False
    taken = 0
    for index in range(5, len(words)):
        if not is_flag(words[index]):
            continue
        name = words[index][1:]
        value = words[index + 1] if index + 1 < len(words) else ""
        # tempo2 takes the next word as the value even if it is a flag, which then has no effect.
        if value and index != taken:
            flags.append((name, value))
            taken = index + 1
        if value and not is_flag(value):
            labels[name] = value
        else:
            valueless = True
    return Toa(words[0], frequency, mjd, error, words[4], tuple(flags), labels, valueless, 0.0, commented)


def parse_fixed(line: str) -> Toa | None:
    """Read the Parkes or Princeton columns of a file without FORMAT 1, or return None."""
    try:
        if line[0] == " " and len(line) >= 80 and line[41] == ".":
            turns = line[55:63].strip()
            flags = (("padd", turns),) if turns and float(turns) else ()
            name = "_".join(line[1:25].split()) or "unknown"
            return Toa(name, float(line[25:34]), Decimal(line[34:55]), float(line[63:71]), line[79], flags)
        if line[0] != " " and line[1:2] == " " and "." in line[29:31]:
            dm = line[68:78].strip()
            flags = (("dmo", dm),) if dm and float(dm) else ()
            return Toa(
                "unknown", float(line[15:24]), Decimal(line[24:44]), float(line[44:53]), line[0], flags
            )
    except (ValueError, InvalidOperation):
        pass
    return None
