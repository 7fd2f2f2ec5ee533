"""tempo2's binary models as PINT's. Each of tempo2's uses some parameters, and passes over the rest."""

import math
from decimal import Decimal

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._keywords import ORBIT, listed
from enterprise_franken.readers.partim._par import Par

_SMALL = "PB PBDOT A1 XDOT TASC EPS1 EPS2"
_KEPLER = "PB PBDOT A1 XDOT T0 ECC OM OMDOT GAMMA EDOT"
#: What each model in tempo2's source reads. FB stands for the whole series.
_USES = {
    "BT": _KEPLER,
    "BTX": "FB A1 XDOT T0 ECC OM OMDOT GAMMA EDOT",
    "DD": f"{_KEPLER} XPBDOT M2 SINI",
    "DDH": f"{_KEPLER} XPBDOT H3 STIG",
    "DDK": f"{_KEPLER} XPBDOT M2 KIN KOM",
    "DDS": f"{_KEPLER} XPBDOT M2 SHAPMAX",
    "DDGR": "PB A1 XDOT T0 ECC OM EDOT M2 MTOT XOMDOT XPBDOT",
    "ELL1": f"{_SMALL} EPS1DOT EPS2DOT M2 SINI FB",
    "ELL1H": f"{_SMALL} EPS1DOT EPS2DOT H3 H4 STIG NHARMS",
    "ELL1K": f"{_SMALL} OMDOT M2 SINI",
}
_IN_PINT = {"BTX": "BT", "ELL1K": "ELL1k"}
# tempo2 applies these in its T2 model, but has no derivatives for them.
_NEVER_FITTED = ("DR", "DTH", "A0", "B0")
_T2 = ("T2", "BT1P", "BT2P")


def translate_orbit(draft: Draft) -> None:
    par, values = draft.par, draft.values
    stated = (par.word("BINARY") or "").upper()
    if not stated:
        return
    if "PB" not in values and "FB0" not in values:
        raise FrankenError(f"{par.path}: BINARY {par.word('BINARY')} needs an orbital period, PB or FB0.")
    if par.by_tempo2s_rules or stated in _T2:
        _as_tempo2(draft, stated)
    elif stated == "BTX":
        values["BINARY"] = ["BT"]
    if "PB" in values and "FB0" not in values and draft.series("FB"):
        draft.convert("PB", "FB0", _inverse(draft, "PB"))
        draft.notes.append("PB was converted to FB0, to go with its derivatives")
    _beyond_physics(draft)


def unused_by_tempo2(par: Par) -> str | None:
    """Name the orbital parameters that would matter, if tempo2's model did not pass over them."""
    if (par.word("BINARY") or "").upper() not in (*_USES, *_T2):
        return None
    names = [
        name
        for name in _unused(par)
        if par.values[name][1:2] == ["1"] or (par.values[name][0].upper() != "KIN" and par.number(name))
    ]
    if not names:
        return None
    return f"tempo2's {par.word('BINARY')} model does not use {listed(names)} here, so they were left out"


def _model(par: Par) -> str:
    """The model, or the one that T2 amounts to with these parameters."""
    stated, given = (par.word("BINARY") or "").upper(), par.values.keys()
    if stated not in _T2:
        return stated
    if "ECC" in given:
        return "DDGR" if "MTOT" in given else "DDS" if "SHAPMAX" in given else "DD"
    return "ELL1H" if "H3" in given and given & {"H4", "STIG"} else "ELL1"


def _has_kopeikin_terms(par: Par) -> bool:
    given = par.values.keys()
    moves = given & {"PMRA", "PMDEC", "PMELONG", "PMELAT"}
    return (par.word("BINARY") or "").upper() in _T2 and {"KIN", "KOM"} <= given and bool(moves)


def _unused(par: Par) -> list[str]:
    model, given = _model(par), par.values.keys()
    used = set(_USES[model].split())
    if (par.word("BINARY") or "").upper() in _T2:
        used = used - {"FB"} | {"XPBDOT"} | (set(_NEVER_FITTED) if model in ("DD", "DDS") else set())
        used |= {"KIN", "KOM"} if _has_kopeikin_terms(par) else set()
    if "SINI" in used and (par.word("SINI") or "").upper() == "KIN":
        used.add("KIN")
    if "FB" in used:
        higher = model == "BTX" or "FB1" in given
        used |= {name for name in given if name.startswith("FB") and (higher or name == "FB0")}
        used -= {"PB"} if "FB0" in given else set()
        used -= {"PBDOT"} if "FB1" in given else set()
    used -= {"STIG"} if "H4" in given and model == "ELL1H" else set()
    return [name for name in given if ORBIT.fullmatch(name) and name not in used]


def _as_tempo2(draft: Draft, stated: str) -> None:
    par, values = draft.par, draft.values
    model = _model(par)
    if model not in _USES or (stated in _T2 and any(name.startswith("PB_") for name in par.values)):
        what = "with more than one companion" if stated in _T2 else par.word("BINARY")
        raise FrankenError(
            f'{par.path}: PINT has no binary model {what}. Use timing_package="tempo2" '
            "(--timing-package tempo2)."
        )
    if doubt := unused_by_tempo2(par):
        draft.doubts.append(doubt)
    if "FB1" in values and "PBDOT" in _unused(par) and draft.fitted("PBDOT"):
        draft.put("FB1", draft.number("FB1"), True)
    for name in _unused(par):
        values.pop(name)
    _rates(draft, model)
    model = _inclination(draft, model)
    if model == "ELL1H":
        # PINT would sum at least seven harmonics.
        harmonics = max(int(draft.number("NHARMS", 4)), 4)
        values.pop("NHARMS", None)
        draft.afterwards |= {"NHARMS": min(harmonics, 100)} if "H4" in values else {}
    if "FB0" in values and not draft.series("FB")[1:]:
        draft.convert("FB0", "PB", _inverse(draft, "FB0"))
    for name in values.keys() & set(_NEVER_FITTED):
        draft.put(name, draft.number(name))
    values["BINARY"] = [_IN_PINT.get(model, model)]
    if stated in _T2:
        draft.notes.append(f"BINARY T2 read as {model}")


def _inverse(draft: Draft, name: str) -> Decimal:
    """PB in days from FB0 in Hz, or the reverse."""
    if draft.number(name) <= 0:
        raise FrankenError(f"{draft.par.path}: {name} is {draft.number(name)}, and it must be positive.")
    return 1 / (86400 * draft.number(name))


def _rates(draft: Draft, model: str) -> None:
    """tempo2 takes a rate above 1e-7 to be in units of 1e-12. PINT takes every EPS1DOT so."""

    def per_second(name: str) -> Decimal:
        value = draft.number(name)
        return value / 10**12 if abs(value) > Decimal("1e-7") else value

    for name in draft.values.keys() & {"EPS1DOT", "EPS2DOT"}:
        if per_second(name) == draft.number(name):
            draft.scale(name, 10**12)
    if "XPBDOT" in draft.values and model != "DDGR":
        draft.put("PBDOT", per_second("PBDOT") + per_second("XPBDOT"), draft.fitted("PBDOT"))
        del draft.values["XPBDOT"]
    if model in ("BT", "BTX") and draft.number("EDOT"):
        draft.put("EDOT", 0, draft.fitted("EDOT"))
        draft.doubts.append(f"tempo2's {model} model takes EDOT to be zero, so it was set to zero")


def _inclination(draft: Draft, model: str) -> str:
    """Settle SINI, KIN and KOM, and return the model that PINT then needs."""
    par, values = draft.par, draft.values
    linked = values.get("SINI", [""])[0].upper() == "KIN"
    if linked and "KIN" not in values:
        raise FrankenError(f"{par.path} has SINI KIN, but no KIN.")
    sine = math.sin(math.radians(draft.number("KIN")))
    if not _has_kopeikin_terms(par):
        if linked:
            draft.convert("KIN", "SINI", sine)
        return model
    if not sine:
        raise FrankenError(f"{par.path}: KIN is 0, and an orbit that is seen face on has no A1.")
    if "SINI" in _USES[model].split() and "SINI" not in values and draft.number("M2"):
        draft.doubts.append(
            "without the line SINI KIN, tempo2 has no Shapiro delay for M2 and KIN, so there is none here"
        )
    if model == "DD" and linked and draft.number("PX") > 0:
        del values["SINI"]
        # T2 measures both angles by the IAU's convention, and DDK by Damour and Taylor's.
        draft.convert("KIN", "KIN", 180 - draft.number("KIN"))
        draft.convert("KOM", "KOM", 90 - draft.number("KOM"))
        return "DDK"
    draft.kopeikin = {name: (float(draft.number(name)), draft.fitted(name)) for name in ("KIN", "KOM")}
    draft.linked = linked
    del values["KIN"], values["KOM"]
    if linked:
        draft.put("SINI", abs(sine))
    return model


def _beyond_physics(draft: Draft) -> None:
    """A weak Shapiro delay can fit to values that no companion has, which tempo2 takes and PINT refuses."""
    values = draft.values
    if values.get("SINI", [""])[0].upper() == "KIN":
        del values["SINI"]
    if abs(draft.number("SINI")) > 1:
        draft.doubts.append(f"SINI {values['SINI'][0]} was cut to 1, as in tempo2")
        draft.put("SINI", Decimal(1).copy_sign(draft.number("SINI")), draft.fitted("SINI"))
    for name in ("M2", "SINI", "H3", "STIG", "SHAPMAX"):
        if (value := draft.number(name)) < 0:
            draft.afterwards[name] = float(value)
            values[name][0] = str(-value)
