"""Which TOAs a line such as JUMP reaches. It is decided here, and PINT is told by a flag."""

import re
from collections import defaultdict

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim import _keywords as keywords
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._sites import site_name
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._toa import is_flag

_PLAIN = re.compile(r"[a-z_][a-z0-9_]*")
# PINT keeps columns of its own under these names, or acts on flags that we have already applied.
_RESERVED = {"error", "freq", "scale", "mjd", "flags", "obs", "name", "index", "format", "tdb", "alt"}
_RESERVED |= {"to", "padd", "phase", "pn", "jump", "clkcorr", "ddm", "tel"}
_JUMPS = re.compile(r"JUMP|FDJUMP(\d+|DM)")
_FlagValue = tuple[str, str]


def pint_takes(flag: str) -> bool:
    """Whether PINT stores a flag under this very name, and does nothing else with it."""
    return bool(_PLAIN.fullmatch(flag)) and flag not in _RESERVED


def select(draft: Draft, tim: Tim) -> list[dict[str, str]]:
    """Add the lines that select TOAs to `draft`, and return the flags that each TOA needs for them."""
    par = draft.par
    lines = [words for words in par.selections if _is_for_pint(words, draft)]
    named = {tuple(words[:3]) for words in lines}
    for number in range(1, (tim.jumps + 1) // 2 + 1):
        if ("JUMP", "-tim_jump", str(number)) not in named:
            lines.append(["JUMP", "-tim_jump", str(number)])
            draft.notes.append(f"the tim file's JUMP pair {number} became a fitted JUMP")
    if tim.jumps and par.tempo2:
        draft.doubts.append(
            "JUMP lines in the tim file were fitted in pairs, as in tempo. tempo2 would give those TOAs the "
            "par file's JUMPs in turn. Select them in the par file instead"
        )

    index = FlagIndex(tim, fold_names=not par.by_tempo2s_rules)
    draft.doubts += index.near_misses(lines)
    flags: list[dict[str, str]] = [{} for _ in tim.toas]
    seen = set()
    for number, words in enumerate(lines):
        width = 4 if words[1].upper() in ("MJD", "FREQ") else 3
        name, selector, rest = words[0], words[1:width], words[width:]
        members = index.having(*selector) if is_flag(words[1]) else _members(words, draft, tim)
        if _JUMPS.fullmatch(name):
            # With no value, tempo2 fits it from zero.
            rest = rest or ["0", "1"]
            fitted = rest[1:2] == ["1"]
            rest = [str(par.exact(name, rest[0])), str(int(fitted)), *(rest[2:3] if fitted else [])]
        flag, value = selector[0][1:], selector[1]
        # PINT keeps one value for each flag, and one line for each selection.
        plain = is_flag(words[1]) and pint_takes(flag) and (name, *selector) not in seen
        if not plain or any(flags[row].get(flag, value) != value for row in members):
            flag, value = f"selection{number}", "y"
        seen.add((name, *selector))
        for row in members:
            flags[row][flag] = value
        draft.selections.append([name, f"-{flag}", value, *rest])
    return flags


def _is_for_pint(words: list[str], draft: Draft) -> bool:
    name = words[0]
    if words[1].upper() == "SCALED":
        draft.doubts.append(f'PINT ignores {" ".join(words[:3])}. If it matters, use timing_package="tempo2"')
        return False
    if keywords.NOISE.fullmatch(name):
        return not draft.par.tempo2
    return not any(kind.fullmatch(name) for kind in (keywords.OTHER_NOISE, keywords.TEMPO2_ONLY))


class FlagIndex:
    """The TOAs that have each flag and value."""

    def __init__(self, tim: Tim, *, fold_names: bool) -> None:
        self._fold = fold_names
        self._tim = tim
        self._rows: dict[_FlagValue, set[int]] = defaultdict(set)
        for row, toa in enumerate(tim.toas):
            for name, value in toa.flags:
                self._rows[name.lower() if fold_names else name, value].add(row)

    def having(self, flag: str, value: str) -> set[int]:
        return self._rows.get((flag[1:].lower() if self._fold else flag[1:], value), set())

    def near_misses(self, lines: list[list[str]]) -> list[str]:
        """Name the lines that miss TOAs for which they seem to be meant."""
        lines = [words for words in lines if is_flag(words[1]) and "JUMP" in words[0]]
        alike: dict[_FlagValue, set[int]] = defaultdict(set)
        for (name, value), rows in self._rows.items():
            alike[name.lower(), value.lower()] |= rows
        for _, flag, value, *_ in lines:
            alike[flag[1:].lower(), value.lower()] -= self.having(flag, value)
        odd = [(row, toa) for row, toa in enumerate(self._tim.toas) if toa.valueless or toa.commented]

        doubts = []
        for name, flag, value, *_ in lines:
            members, line = self.having(flag, value), f"{name} {flag} {value}"
            if missed := len(alike[flag[1:].lower(), value.lower()]):
                doubts.append(
                    f"{line} misses {missed} TOAs, as it does in tempo2, whose flag differs only in "
                    "letter case"
                )
            if missed := sum(toa.labels.get(flag[1:]) == value and row not in members for row, toa in odd):
                doubts.append(
                    f"{line} misses {missed} TOAs, as it does in tempo2, because a flag without a value "
                    f"stands before their {flag}"
                )
            if missed := sum((flag[1:], value) in toa.commented and row not in members for row, toa in odd):
                doubts.append(
                    f"{line} misses {missed} TOAs that have this flag only in a # comment. tempo2 itself "
                    "would read the comment"
                )
        return doubts


def _members(words: list[str], draft: Draft, tim: Tim) -> set[int]:
    par, key = draft.par, words[1].upper()
    if key == "NAME":
        chosen = [words[2] in toa.name for toa in tim.toas]
    elif key == "TEL":
        wanted = site_name(words[2], par)
        same = {code: site_name(code, par) == wanted for code in {toa.site for toa in tim.toas}}
        # A slip in tempo2's source, but the values in its par files were fitted with it.
        inverted = par.by_tempo2s_rules and bool(_JUMPS.fullmatch(words[0]))
        if inverted:
            draft.doubts.append(
                f"{' '.join(words[:3])} was applied to the TOAs of every other telescope, as tempo2 does. "
                "Select by a flag to be clear"
            )
        chosen = [same[toa.site] != inverted for toa in tim.toas]
    else:
        if not words[3:]:
            raise FrankenError(f"{par.path}: {' '.join(words)!r} needs two numbers after {key}.")
        low, high = (float(par.exact(f"a limit of {words[0]} {key}", word)) for word in words[2:4])
        places = (float(toa.mjd) if key == "MJD" else toa.frequency for toa in tim.toas)
        chosen = [low <= place < high or (place == high and not par.by_tempo2s_rules) for place in places]
    return set(np.flatnonzero(chosen).tolist())
