"""A par/tim pair as tempo2 understands it, written out so that PINT understands the same."""

import re
from dataclasses import dataclass, field
from itertools import accumulate

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._par import Par, is_noise, values_for_pint
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._toa import Toa, is_flag

_PLAIN = re.compile(r"[a-z_][a-z0-9_]*")
# PINT keeps columns of its own under these names, or acts on flags that we have already applied.
_RESERVED = {"error", "freq", "scale", "mjd", "flags", "obs", "name", "index", "format", "tdb", "alt"}
_RESERVED |= {"to", "padd", "phase", "pn", "jump", "clkcorr", "ddm", "tel"}


@dataclass
class Translation:
    """Input for PINT, with what was adapted (`notes`) and what deserves a warning (`doubts`)."""

    values: dict[str, list[str]] = field(default_factory=dict)
    selections: list[list[str]] = field(default_factory=list)
    flags: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def par_text(self, units: str) -> str:
        lines = [[name, *words] for name, words in self.values.items()]
        return "".join(" ".join(words) + "\n" for words in (*lines, ["UNITS", units], *self.selections))

    def tim_text(self, toas: list[Toa]) -> str:
        lines = ["FORMAT 1"]
        for toa, flags in zip(toas, self.flags, strict=True):
            pairs = "".join(f" -{name} {value}" for name, value in flags.items())
            # The name is ours, because PINT takes some names for commands or for other formats.
            lines.append(f"toa {toa.frequency!r} {toa.mjd:.20f} {toa.error!r} {toa.site}{pairs}")
        return "\n".join(lines) + "\n"


def translate(par: Par, tim: Tim) -> Translation:
    """Spell out tempo2's defaults, and decide here which TOAs each JUMP and phase offset reaches."""
    result = Translation(flags=[{} for _ in tim.toas])
    result.values = values_for_pint(par, result.notes)
    if "PHOFF" not in result.values:
        # Only the mean residual, which is subtracted, depends on the reference TOA. At the
        # barycentre it needs no clock file that the data themselves do not need.
        result.values |= {"TZRMJD": result.values["PEPOCH"][:1], "TZRSITE": ["ssb"], "TZRFRQ": ["1400"]}
    _phases(par, tim, result)
    if par.tempo2 or par.tempo1:
        _barycentred(tim, result)

    selections = [words for words in par.selections if not (par.tempo2 and is_noise(words[0]))]
    named = {tuple(words[:3]) for words in selections}
    for number in range(1, (tim.jumps + 1) // 2 + 1):
        if ("JUMP", "-tim_jump", str(number)) not in named:
            selections.append(["JUMP", "-tim_jump", str(number)])
            result.notes.append(f"the tim file's JUMP pair {number} became a fitted JUMP")
    seen = set()
    for index, words in enumerate(selections):
        result.selections.append(_selection(words, index, tuple(words[:3]) in seen, par, tim, result))
        seen.add(tuple(words[:3]))

    for name in ("dm", "dmo"):
        count = sum(toa.has(name) for toa in tim.toas)
        if count and (par.tempo2 or name == "dmo"):
            result.doubts.append(
                f"PINT ignores the flag -{name} on {count} TOAs, which changes the DM in tempo2. "
                'Use timing_package="tempo2"'
            )
    return result


def pint_takes(flag: str) -> bool:
    """Whether PINT stores a flag under this very name, and does nothing else with it."""
    return bool(_PLAIN.fullmatch(flag)) and flag not in _RESERVED


def _barycentred(tim: Tim, result: Translation) -> None:
    """tempo2 takes TOAs at the barycentre to be free of dispersion, and PINT does not."""
    count = sum(toa.site.lower() in ("@", "bat") for toa in tim.toas)
    if count == len(tim.toas):
        for name, words in result.values.items():
            if re.fullmatch(r"DM\d*|DMX_\d+|NE_SW", name):
                words[0] = "0"
        result.notes.append("no dispersion or solar wind applied, as the TOAs are at the barycentre")
    elif count:
        result.doubts.append(
            f"PINT applies dispersion to {count} TOAs at the barycentre, and tempo2 does not"
        )


def _phases(par: Par, tim: Tim, result: Translation) -> None:
    spin = par.number("F0") or 0.0
    for toa, flags in zip(tim.toas, result.flags, strict=True):
        turns = toa.total("padd") + toa.total("radd") * spin + toa.phase
        if turns:
            flags["padd"] = repr(turns)

    track = None if "NOTRACK" in par.values else par.number("TRACK")
    numbered = sum(toa.has("pn") for toa in tim.toas)
    # PINT uses pulse numbers wherever it finds them, and tempo2 only when told to.
    wanted = track == -2 or (track is None and not par.tempo2)
    if wanted and numbered == len(tim.toas):
        added = accumulate(round(toa.total("pnadd")) for toa in tim.toas)
        for toa, flags, extra in zip(tim.toas, result.flags, added, strict=True):
            flags["pn"] = str(round(float(dict(toa.flags)["pn"])) + extra)
    elif track == -2 and numbered:
        result.doubts.append(
            f"TRACK -2 is set, but only {numbered} of {len(tim.toas)} TOAs have a pulse number (-pn), "
            "so every TOA was matched to the nearest pulse"
        )
    elif track:
        result.notes.append(f"TRACK {track:g} without pulse numbers: each TOA matched to the nearest pulse")


def _selection(words: list[str], index: int, repeat: bool, par: Par, tim: Tim, out: Translation) -> list[str]:
    """Flag the TOAs that a line such as JUMP selects, and return the line for PINT."""
    name, key = words[0], words[1]
    width = 4 if key.upper() in ("MJD", "FREQ") else 3
    selector, rest = words[1:width], words[width:]
    if name == "JUMP" and not rest:
        rest = ["0", "1"]
    if key.upper() == "TEL":
        return [name, *selector, *rest]

    chosen = _members(words, par, tim.toas)
    flag, value = key[1:], words[2]
    if is_flag(key):
        lost = sum(
            toa.labels.get(flag) == value and not member for toa, member in zip(tim.toas, chosen, strict=True)
        )
        if lost:
            out.doubts.append(
                f"{name} {key} {value} misses {lost} TOAs, as it does in tempo2, because a flag without "
                f"a value stands before their {key}"
            )
        # PINT keeps one value for each flag, and one line for each selection.
        simple = all(
            member == (dict(toa.flags).get(flag) == value)
            for toa, member in zip(tim.toas, chosen, strict=True)
        )
        if simple and not repeat and pint_takes(flag):
            for flags, member in zip(out.flags, chosen, strict=True):
                if member:
                    flags[flag] = value
            return [name, *selector, *rest]
        if not simple:
            out.notes.append(f"{name} {key} {value} also reaches TOAs that give {key} more than once")
    for flags, member in zip(out.flags, chosen, strict=True):
        if member:
            flags[f"selection{index}"] = "y"
    return [name, f"-selection{index}", "y", *rest]


def _members(words: list[str], par: Par, toas: list[Toa]) -> list[bool]:
    key = words[1].upper()
    if key == "NAME":
        return [words[2] in toa.name for toa in toas]
    if key in ("MJD", "FREQ"):
        try:
            low, high = float(words[2]), float(words[3])
        except (IndexError, ValueError):
            raise FrankenError(f"{par.path}: {' '.join(words)!r} needs two numbers after {key}.") from None
        places = (float(toa.mjd) if key == "MJD" else toa.frequency for toa in toas)
        return [low <= place < high or (place == high and not par.tempo2) for place in places]
    pair = (words[1][1:], words[2])
    if par.tempo2:
        return [pair in toa.flags for toa in toas]
    pair = (pair[0].lower(), pair[1])
    return [pair in [(name.lower(), value) for name, value in toa.flags] for toa in toas]
