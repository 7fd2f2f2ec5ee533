"""Delays that depend on radio frequency, from tempo2's terms to PINT's."""

import math
from decimal import Decimal

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._keywords import listed
from enterprise_franken.readers.partim._par import TCB_RATE

# A DM of one delays 1 MHz by the inverse of this many seconds, in both packages.
_DISPERSION = Decimal("2.41e-4")


def translate_chromatic(draft: Draft) -> None:
    par, values = draft.par, draft.values
    if (par.word("DM_SERIES") or "T")[0] in "Pp":
        for prefix in ("DM", "CM"):
            for order in draft.series(prefix):
                draft.scale(f"{prefix}{order}", math.factorial(min(order, 99)))
        draft.notes.append("DM_SERIES POLY converted to a Taylor series")
    scale = values.pop("FDJUMP_SCALE", None)
    if any(
        "JUMP" in words[0] and words[0][:2] == "FD" and words[0] != "FDJUMPDM" for words in par.selections
    ):
        if scale or par.by_tempo2s_rules:
            values.setdefault("FDJUMPLOG", ["N" if scale and scale[0].upper() == "LINEAR" else "Y"])
    else:
        values.pop("FDJUMPLOG", None)
    _chromatic_measure(draft)
    if par.by_tempo2s_rules:
        _dips(draft)
    _bumps(draft)


def tidy_ranges(draft: Draft, prefix: str, renamed: str | None = None) -> None:
    """Keep the ranges such as DMX_0007 that have a value and both ends, and state whether each is fitted."""
    values, whole, partial = draft.values, {}, []
    kinds = ("_", "R1_", "R2_")
    for number in sorted({number for kind in kinds for number in draft.series(prefix + kind)}):
        names = [f"{prefix}{kind}{number:04d}" for kind in kinds]
        if names[0] in values:
            draft.scale(names[0], 1)
        lines = [values.pop(name, None) for name in names]
        if lines[0] and lines[1] and lines[2]:
            whole[number] = (lines[0], lines[1][:1], lines[2][:1])
        elif lines[0]:
            partial.append(names[0])
        else:
            draft.notes.append(f"{prefix} ranges with no value were left out")
    if partial:
        draft.doubts.append(f"{listed(partial)}: a range lacks its start or its end, and was left out")
    if not whole:
        values.pop(prefix, None)
    elif 1 not in whole:
        # PINT insists on a first range. This one holds no TOA.
        whole = {1: (["0", "0"], ["30000"], ["30000.5"])} | whole
    for number, (value, start, end) in whole.items():
        for kind, words in zip(kinds, (value, start, end), strict=True):
            values[f"{renamed or prefix}{kind}{number:04d}"] = words


def _chromatic_measure(draft: Draft) -> None:
    """tempo2's CM is a delay in s at 1400 MHz. PINT's is scaled like a DM."""
    par, values = draft.par, draft.values
    tidy_ranges(draft, "CHROMX", "CMX")
    names = [name for name in values if name.rstrip("0123456789") in ("CM", "CMX_")]
    index = par.number("TNCHROMIDX")
    if not names and not any(name.startswith("CMWX") for name in values):
        return
    if par.by_tempo2s_rules and not index:
        draft.doubts.append(f"{listed(names)} do nothing without TNChromIdx, and were left out, as in tempo2")
        for name in [name for name in values if name.startswith("CM")]:
            del values[name]
        return
    if index is not None:
        if abs(index) > 20:
            raise FrankenError(f"{par.path}: TNChromIdx is {index:g}, which is no chromatic index.")
        values["TNCHROMIDX"] = [repr(index)]
    values.setdefault("CM", ["0"])
    if par.by_tempo2s_rules:
        unit = _DISPERSION * Decimal(1400) ** Decimal(index or 0)
        if par.units == "TCB":
            # PINT leaves CM as it is. TCB's seconds are shorter, and DILATEFREQ counts cycles in those too.
            unit *= TCB_RATE ** (Decimal(index or 0) * (values.get("DILATEFREQ") != ["N"]) - 1)
        for name in names:
            draft.scale(name, unit)
        values.setdefault("CMEPOCH", values["DMEPOCH"][:1])
        draft.notes.append("CM converted from s at 1400 MHz, its unit in tempo2 since 2025")


def _dips(draft: Draft) -> None:
    for number in draft.series("EXPEP_"):
        draft.values.setdefault(f"EXPINDEX_{number}", ["-2"])
        for name in ("EP", "PH", "TAU", "INDEX"):
            if f"EXP{name}_{number}" in draft.values:
                draft.scale(f"EXP{name}_{number}", 1)
        # PINT rounds off the edge of a dip over this many days, and tempo2 not at all.
        draft.values.setdefault("EXPDIPEPS", ["1e-7"])


def _bumps(draft: Draft) -> None:
    """tempo2 adds a Gaussian to the phase. PINT has it as a delay, with a logarithmic height and width."""
    for number in draft.series("GAUSEP_"):
        old = {name: f"GAUS{name}_{number}" for name in ("EP", "AMP", "SIG", "INDEX")}
        epoch, height, width, index = (draft.number(name) for name in old.values())
        if not width:
            raise FrankenError(f"{draft.par.path}: {old['EP']} needs a width, {old['SIG']}.")
        draft.convert(old["EP"], f"CHROMGAUSS_EPOCH_{number}", epoch)
        draft.convert(old["AMP"], f"CHROMGAUSS_LOGAMP_{number}", (abs(height) or Decimal("1e-20")).log10())
        draft.convert(old["SIG"], f"CHROMGAUSS_LOGSIG_{number}", abs(width).log10())
        draft.convert(old["INDEX"], f"CHROMGAUSS_CHROMIDX_{number}", -index)
        draft.put(f"CHROMGAUSS_SIGN_{number}", -1 if height > 0 else 1)
