"""The parameters that stand once in a par file, with all that tempo2 leaves unsaid spelled out for PINT."""

import re

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim import _keywords as keywords
from enterprise_franken.readers.partim._binary import translate_orbit
from enterprise_franken.readers.partim._chromatic import tidy_ranges, translate_chromatic
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._par import Par

_SWITCHES = ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE", "DILATEFREQ")
_TEMPO2_DEFAULTS = {"NE_SW": "4", "PLANET_SHAPIRO": "Y", "CORRECT_TROPOSPHERE": "Y", "CLK": "TT(TAI)"}
_MAX_ORDER = 30
_ADVICE = 'If they matter, use timing_package="tempo2"'


def draft_model(par: Par) -> Draft:
    """Translate all but the lines that select TOAs."""
    draft = Draft(par)
    skipped = (
        keywords.HARMLESS,
        keywords.STEERING,
        keywords.NOISE,
        keywords.OTHER_NOISE,
        keywords.TEMPO2_ONLY,
    )
    for name, words in par.values.items():
        # PINT has a second orbit, under names that mean another one to tempo2.
        outer = "BINARY2" in par.values and keywords.ORBIT.fullmatch(name.removesuffix("_2"))
        if outer or not any(kind.fullmatch(name) for kind in skipped):
            draft.values[name] = [words[0], "1", *words[2:]] if words[1:2] == ["2"] else list(words)
    names = [*par.values, *(words[0] for words in (*par.rows, *par.selections))]
    lost = [name for name in names if keywords.TEMPO2_ONLY.fullmatch(name) and name not in draft.values]
    if lost:
        draft.doubts.append(f"PINT ignores the timing-model parameters {keywords.listed(lost)}. {_ADVICE}")

    for name in _SWITCHES:
        if name in draft.values:
            # tempo2 itself writes "PLANET_SHAPIRO -1", and reads it as no.
            draft.values[name] = ["Y" if draft.values[name][0][0] in "1yY" else "N"]
    if par.by_tempo2s_rules:
        _defaults(draft)
    elif "NE_SW" not in draft.values:
        draft.notes.append("no solar wind, as in PINT: nothing shows that the file is tempo2's")
    _earth_orientation(draft)
    _solar_wind(draft)
    tidy_ranges(draft, "DMX")
    translate_chromatic(draft)
    translate_orbit(draft)
    _fill_gaps(draft)
    if "PHOFF" not in draft.values:
        # Only the mean residual, which is subtracted, depends on the reference TOA. At the
        # barycentre it needs no clock file that the data themselves do not need.
        draft.values |= {"TZRMJD": par.values["PEPOCH"][:1], "TZRSITE": ["ssb"], "TZRFRQ": ["1400"]}
    return draft


def _defaults(draft: Draft) -> None:
    par, values = draft.par, draft.values
    old = "EPHVER" in par.values and par.tempo1
    defaults = dict(_TEMPO2_DEFAULTS) if par.tempo2 else {"NE_SW": "9.961" if old else "4", "CLK": "TT(TAI)"}
    if "ELONG" in values:
        defaults["ECL"] = "IERS1992" if old else "IERS2003"
    assumed = {name: value for name, value in defaults.items() if name not in values}
    values |= {name: [value] for name, value in assumed.items()}
    if assumed:
        draft.notes.append("tempo2's defaults: " + ", ".join(" ".join(pair) for pair in assumed.items()))
    if old:
        forced = {"NE_SW": "9.961", "PLANET_SHAPIRO": "N", "CORRECT_TROPOSPHERE": "N"}
        for name, value in forced.items():
            stated = values.setdefault(name, [value])
            if (str(float(draft.number(name))) if name == "NE_SW" else stated[0]) != value:
                draft.doubts.append(f"EPHVER 2 overrides {name} {stated[0]} with {value}, as in tempo2")
            stated[0] = value
    for name in ("POSEPOCH", "DMEPOCH"):
        values.setdefault(name, values["PEPOCH"][:1])
    for name in ("PEPOCH", "POSEPOCH", "DMEPOCH"):
        del values[name][1:]
    values.setdefault("DM", ["0"])
    if "ELONG" in values and "ELAT" in values and draft.fitted("ELONG") != draft.fitted("ELAT"):
        draft.notes.append("ELONG and ELAT are both fitted, as in tempo2")
        for name in ("ELONG", "ELAT"):
            draft.put(name, draft.number(name), True)
    if "WAVE_OM" in values:
        values.setdefault("WAVEEPOCH", values["PEPOCH"][:1])


def _earth_orientation(draft: Draft) -> None:
    par = draft.par
    if (par.word("T2CMETHOD") or "").upper() == "TEMPO" or ("EPHVER" in par.values and par.tempo1):
        (draft.doubts if par.by_tempo2s_rules else draft.notes).append(
            "the IAU's Earth orientation replaces T2CMETHOD TEMPO, which can move a TOA by 0.1 µs"
        )


def _solar_wind(draft: Draft) -> None:
    values = draft.values
    if draft.number("IPM", 1) == 0:
        draft.put("NE_SW", 0, False)
        draft.notes.append("IPM 0 turns the solar wind off")
    values.pop("IPM", None)
    if draft.par.by_tempo2s_rules and draft.number("SWM") != 0:
        draft.doubts.append(
            f"PINT lacks tempo2's solar wind SWM {values['SWM'][0]}, and uses NE_SW. {_ADVICE}"
        )
        del values["SWM"]


def _fill_gaps(draft: Draft) -> None:
    """tempo2 takes a missing term of a series to be zero, where PINT fails or stops short."""
    for prefix in ("F", "DM", "CM", "FD", "FB"):
        last = max(draft.series(prefix), default=0)
        if last > _MAX_ORDER:
            raise FrankenError(f"{draft.par.path}: {prefix}{last} is beyond the limit of order {_MAX_ORDER}.")
        for order in range(1, last):
            draft.values.setdefault(f"{prefix}{order}", ["0"])
    if any(re.fullmatch(r"DM\d+", name) for name in draft.values):
        draft.values.setdefault("DMEPOCH", draft.values["PEPOCH"][:1])
