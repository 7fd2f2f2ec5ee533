"""The terms that a dataset's own noise files, or its par file, list."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from enterprise_franken.models._checks import MAX_FREQUENCIES, YEAR
from enterprise_franken.models._origin import Origin
from enterprise_franken.models._term import USUAL_COUNT, Term
from enterprise_franken.models.terms import CHROMATIC, DIP, DM, RED, SYSTEM, term_named, usual_term
from enterprise_franken.readers import Dip

_PROCESSES = {"red": "red_noise", "dm": "dm_gp", "chrom": "chrom_gp"}
# PPTA DR3's noise files hold no counts. Its analysis code goes down to these periods, in days.
_PPTA_CADENCES = {"red": 240.0, "dm": 60.0, "chrom": 240.0}
_DIP_MARGIN = 50.0  # days either side of a dip whose release gives no prior range
_KEY = re.compile(
    r"(?P<name>.+?)_(?P<field>log10_A|gamma|components|flag|log10_Amp|phase|epoch|t0|(?:log10_)?sigma"
    r"|sign_param|idx|log10_ecorr)"
)
# enterprise repeats a signal's name where its selection or its parameter has that name too.
_ALIASES = {
    "band_noise_low_low": "band_noise_low",
    "band_noise_mid_mid": "band_noise_mid",
    "band_noise_high_high": "band_noise_high",
    "chrom_wide_gp": "chrom_gp",
    "chromcidx_gp": "chrom_gp",
}


def basic_terms(origin: Origin, red_span: float) -> tuple[list[Term], list[str]]:
    """Red, DM and chromatic noise and dips. Also return the dips that cannot be placed.

    Args:
        origin: The dataset.
        red_span: In s: the span on which red noise of no stated size has `USUAL_COUNT` frequencies.
    """
    noise, label = origin.noise, origin.label
    is_ppta = bool({"all_uwl", "all_dr2"} & set(noise.band_ecorr))
    terms = []
    for kind, process in noise.processes.items():
        term = usual_term(_PROCESSES[kind], (label,))
        term = replace(
            term,
            priors={**term.priors, **({"idx": process.index} if kind == "chrom" else {})},
            highest=_usual_frequency(red_span if kind == "red" else noise.span),
            keys=(f"{label}:{term.name}_*",),
        )
        if process.components is not None:
            term = replace(term, components=process.components)
        elif is_ppta and noise.span >= _PPTA_CADENCES[kind] * 86400:
            term = replace(term, cadence=_PPTA_CADENCES[kind])
        terms.append(term.over(noise.span))
    if not noise.processes:
        # NANOGrav lists red noise only where it is significant, yet searches with it in every pulsar.
        highest = _usual_frequency(red_span) if origin.info else 0.0
        terms.append(replace(usual_term("red_noise", (label,)), highest=highest))
    dips = [_dip(dip, label) for dip in noise.dips]
    return terms + [dip for dip in dips if dip], [f"{label}:dip with no t0" for dip in dips if not dip]


def further_terms(origin: Origin) -> tuple[list[Term], list[str]]:
    """The terms that `basic_terms` leaves out. Also return the keys that are of no term."""
    fields: dict[str, dict[str, str]] = {}
    for key in origin.noise.unused:
        if key in ("n_earth", "n_earth_n_earth"):
            fields.setdefault("n_earth", {})[key] = key
        elif match := _KEY.fullmatch(key):
            fields.setdefault(_ALIASES.get(match["name"], match["name"]), {})[match["field"]] = key
    terms: list[Term] = []
    used: set[str] = set()
    for name, keys in fields.items():
        term = term_named(name, (origin.label,))
        # What the readers leave of these kinds is a second process, or a dip of the other sign.
        if term is None or term.kind in (RED, DM, DIP):
            continue
        if term.kind is CHROMATIC and "chrom" in origin.noise.processes:
            continue
        values = {field: origin.noise.unused[key] for field, key in keys.items()}
        term = replace(
            _with_values(term, values), keys=tuple(f"{origin.label}:{key}" for key in keys.values())
        )
        terms.append(term.over(origin.noise.span))
        used.update(keys.values())
    return terms, [key for key in origin.noise.unused if key not in used]


def _with_values(term: Term, values: Mapping[str, Any]) -> Term:
    numbers = {field: float(value) for field, value in values.items() if not isinstance(value, str)}
    if term.kind.is_fourier and 1 <= numbers.get("components", 0) <= MAX_FREQUENCIES:
        term = replace(term, components=int(numbers["components"]), cadence=None, spacing=_spacing(term))
    if isinstance(values.get("flag"), str):
        term = replace(term, flag=values["flag"])
    priors = dict(term.priors)
    if "idx" in numbers and "idx" in priors:
        priors["idx"] = numbers["idx"]
    if "sign_param" in numbers and "sign_param" in priors:
        priors["sign_param"] = (-1, 1)
    if term.kind.date and 30_000 < (date := numbers.get(term.kind.date, 0)) < 100_000:
        priors[term.kind.date] = (date - _DIP_MARGIN, date + _DIP_MARGIN)
    return replace(term, priors=priors, values=numbers)


def _spacing(term: Term) -> str:
    """A count from a par file is of harmonics, but for the solar wind."""
    return "harmonic" if term.kind is SYSTEM else term.spacing


def _usual_frequency(span: float) -> float:
    """A dataset of a few weeks must not ask for thousands of frequencies, so a year is the least span."""
    return USUAL_COUNT / max(span, YEAR)


def _dip(dip: Dip, label: str) -> Term | None:
    window = dip.window or (None if dip.t0 is None else (dip.t0 - _DIP_MARGIN, dip.t0 + _DIP_MARGIN))
    if window is None:
        return None
    term = usual_term("dip", (label,))
    values = {"log10_Amp": dip.log10_Amp, "log10_tau": dip.log10_tau, "t0": dip.t0, "idx": dip.index}
    return replace(
        term,
        priors={**term.priors, "t0": window, "idx": dip.index},
        values={key: value for key, value in values.items() if value is not None},
        held=True,
        keys=(f"{label}:dip at MJD {dip.t0 or window[0]:.0f}",),
    )
