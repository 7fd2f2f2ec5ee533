"""Dispersion that depends on the TOAs: their own DMs, their DMX ranges, and whether they have any."""

import re

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._tim import Tim

# PINT compares a range with clock-corrected times, which differ from the written ones by less than this.
_MARGIN_DAYS = 1e-4


def settle_dispersion(draft: Draft, tim: Tim) -> np.ndarray:
    """Finish the dispersion model in `draft`, and return each TOA's own offset in DM."""
    days = np.array([float(toa.mjd) for toa in tim.toas])
    if "DMMODEL" in draft.values:
        offsets = _dm_model(draft, days)
    else:
        offsets = np.array([toa.total("dmo") for toa in tim.toas])
        if draft.par.by_tempo2s_rules and any(toa.has("dm") for toa in tim.toas):
            offsets += _stated_dms(draft, tim, days)
        if offsets.any():
            draft.notes.append(f"{np.count_nonzero(offsets)} TOAs have a DM of their own, from -dm or -dmo")
    if draft.par.by_tempo2s_rules:
        for prefix in ("DMX", "CMX"):
            _pin_ranges(draft, prefix, days)
        offsets[_barycentred(draft, tim)] = 0.0
    return offsets


def _ranges(draft: Draft, prefix: str) -> dict[str, tuple[float, float]]:
    return {
        f"{n:04d}": (float(draft.number(f"{prefix}R1_{n:04d}")), float(draft.number(f"{prefix}R2_{n:04d}")))
        for n in draft.series(f"{prefix}_")
    }


def _pin_ranges(draft: Draft, prefix: str, days: np.ndarray) -> None:
    """Make PINT's ranges hold the TOAs that tempo2's hold: those strictly inside, by their written times."""
    ordered = np.concatenate([[-np.inf], np.sort(days), [np.inf]])
    for number, ends in _ranges(draft, prefix).items():
        for name, end, side in zip(("R1", "R2"), ends, ("right", "left"), strict=True):
            after = np.searchsorted(ordered, end, side)  # type: ignore[call-overload]
            low, high = ordered[after - 1], ordered[after]
            margin = min(_MARGIN_DAYS, (high - low) / 2)
            # Set afterwards, since PINT would also move the ends from TCB to TDB.
            draft.afterwards[f"{prefix}{name}_{number}"] = float(np.clip(end, low + margin, high - margin))


def _stated_dms(draft: Draft, tim: Tim, days: np.ndarray) -> np.ndarray:
    """The flag -dm stands in for DM and DMX."""
    modelled = np.full(len(days), float(draft.number("DM")))
    for number, (start, end) in _ranges(draft, "DMX").items():
        modelled[(days > start) & (days < end)] += float(draft.number(f"DMX_{number}"))
    stated = [dict(toa.flags).get("dm") for toa in tim.toas]
    return np.array(
        [
            0.0 if word is None else float(draft.par.exact("a TOA's flag -dm", word)) - own
            for word, own in zip(stated, modelled, strict=True)
        ]
    )


def _dm_model(draft: Draft, days: np.ndarray) -> np.ndarray:
    """DMMODEL interpolates between offsets, and turns off DMX and the TOAs' own DMs."""
    par, values = draft.par, draft.values
    if draft.fitted("DMMODEL"):
        draft.doubts.append(
            "the offsets of DMMODEL were applied, but are held fixed where tempo2 would fit them. "
            "Model the DM as noise (dm_noise=True)"
        )
    if values["DMMODEL"][0].upper() != "DM":
        draft.put("DM", draft.number("DMMODEL"), draft.fitted("DM"))
    del values["DMMODEL"]
    if draft.series("DMX_"):
        draft.doubts.append("the DMX values do nothing beside DMMODEL, as in tempo2, and were set to zero")
        for number in draft.series("DMX_"):
            values[f"DMX_{number:04d}"][0] = "0"
    rows = [words for words in par.rows if words[0] in ("DMOFF", "_DM")]
    table = np.array(
        [[float(par.exact(name, word)) for word in (*words, "", "")[:2]] for name, *words in rows]
    )
    if not rows or (np.diff(table[:, 0]) <= 0).any():
        raise FrankenError(f"{par.path}: DMMODEL needs DMOFF or _DM lines, in order of date.")
    draft.notes.append(f"DMMODEL's {len(rows)} offsets were applied")
    return np.interp(days, *table.T)


def _barycentred(draft: Draft, tim: Tim) -> np.ndarray:
    """tempo2 takes TOAs at the barycentre to be free of dispersion, and PINT does not."""
    free = np.array([toa.site.lower() in ("@", "bat") for toa in tim.toas])
    if free.all():
        for name, words in draft.values.items():
            if re.fullmatch(r"[DC]M\d*|[DC]MX_\d+|FD\d+|NE_SW", name):
                words[0] = "0"
        draft.notes.append("no dispersion or solar wind applied, as the TOAs are at the barycentre")
    elif free.any():
        draft.doubts.append(
            f"PINT applies dispersion to {free.sum()} TOAs at the barycentre, and tempo2 does not"
        )
    return free
