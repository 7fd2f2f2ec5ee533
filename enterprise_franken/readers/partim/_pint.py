"""Timing a par/tim pair with PINT: the pair to a model and TOAs, and those to arrays."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from io import StringIO
from itertools import compress
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import check_size
from enterprise_franken.readers.partim import _keywords as keywords
from enterprise_franken.readers.partim import _offline
from enterprise_franken.readers.partim._clock_gaps import account_for, covered
from enterprise_franken.readers.partim._dispersion import settle_dispersion
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._pint_toas import add_phases, dilate_frequencies, make_toas
from enterprise_franken.readers.partim._precision import keep_spin_digits, lost_to_rounding
from enterprise_franken.readers.partim._quiet import quiet_pint
from enterprise_franken.readers.partim._selections import pint_takes, select
from enterprise_franken.readers.partim._shortcuts import add_columns, held_fixed
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._timing import Options, Timing
from enterprise_franken.readers.partim._values import draft_model

_UNKNOWN = re.compile(r"Unrecognized parfile line '(\S+)")
_OFFLINE_HINT = " With no network, use work_offline(clock_dir) or --offline CLOCK_DIR."
# tempo2 takes these delays out before it finds the orbital phase.
_BEFORE_THE_ORBIT = (
    "chromatic_constant",
    "chromatic_cmx",
    "site_date_chromatic",
    "frequency_dependent",
    "own_dispersion",
)


@dataclass
class PintPair:
    """A par/tim pair as PINT's objects: `model` in TDB, and `toas` in the order of `tim.toas`."""

    model: Any
    toas: Any
    tim: Tim
    #: How it was read: the par file, the notes and the doubts.
    draft: Draft
    ephemeris: str
    clock: str
    #: Whether newer clock files or Earth-rotation tables would change the result.
    provisional: bool = False


def time_with_pint(par: Par, tim: Tim, options: Options) -> Timing:
    """Compute residuals and the design matrix, with the files read as tempo2 reads them."""
    return timing_of(load_with_pint(par, tim, options), options)


def load_with_pint(par: Par, tim: Tim, options: Options) -> PintPair:
    """Make PINT's model and TOAs of a pair."""
    if par.units:
        return _load(par, tim, options)
    # With no sign of who wrote it, the data choose between PINT's reading and tempo2's.
    pairs, rms, failures = [], [], []
    for reading in (par, replace(par, taken_for_tempo2=True)):
        try:
            pair = _load(reading, tim, options)
            with _pint_errors(par, tim):
                from pint.residuals import Residuals

                rms.append(Residuals(pair.toas, pair.model).rms_weighted().to_value("us"))
            pairs.append(pair)
        except FrankenError as error:
            failures.append(error)
    if not pairs:
        raise failures[0]
    # Where they hardly differ, as for TOAs at the barycentre, PINT's stands.
    best = pairs[-1] if rms[-1] < 0.99 * rms[0] else pairs[0]
    finding = (
        "there is no UNITS line, which tempo2 reads as TCB and PINT as TDB; "
        f"{best.draft.par.units or 'TDB'} was taken, with an rms of {min(rms):.4g} µs"
    )
    finding += f", as the other fails ({failures[0]})" if failures else f" against {max(rms):.4g} µs"
    if max(rms) > 3 * min(rms):
        best.draft.notes.append(finding)
    else:
        best.draft.doubts.append(f"{finding}. Add a UNITS line")
    return best


def timing_of(pair: PintPair, options: Options) -> Timing:
    """Form the residuals and the design matrix of `pair.toas` under `pair.model`."""
    tim, model, draft = pair.tim, pair.model, pair.draft
    with _pint_errors(draft.par, tim), _offline.ephemeris_in_use(pair.ephemeris):
        from enterprise_franken.readers.stock import PintPulsar

        with held_fixed(model, pair.toas):
            psr = PintPulsar(
                pair.toas, model, sort=False, drop_pintpsr=not options.keep, planets=options.planets
            )
            psr._residuals += lost_to_rounding(model, pair.toas)
    observer = pair.toas.table["ssb_obs_pos"].quantity.to_value("lsec")
    timing = Timing.of(psr, tim.flag_arrays(), options, observer=observer)
    timing.taken_for_tempo2 = draft.par.taken_for_tempo2
    timing.ephemeris, timing.clock, timing.provisional = pair.ephemeris, pair.clock, pair.provisional
    timing.solar_wind = float(model.NE_SW.value or 0.0) if hasattr(model, "NE_SW") else 0.0
    timing.notes, timing.doubts = list(dict.fromkeys(draft.notes)), list(dict.fromkeys(draft.doubts))
    return timing


@contextmanager
def _pint_errors(par: Par, tim: Tim) -> Iterator[list[Any]]:
    """Keep PINT quiet, yield its warnings, and turn its failures into ours."""
    with quiet_pint() as caught:
        _offline.refresh_clocks()
        try:
            yield caught
        except Exception as error:
            # After a failure to read a clock file, PINT would go on without that correction.
            _offline.refresh_clocks(force=True)
            if isinstance(error, FrankenError | MemoryError):
                raise
            network = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
            hint = _OFFLINE_HINT if network and _offline.clock_folder() is None else ""
            cause = " ".join(str(error).split())[:400].rstrip(".")
            raise FrankenError(
                f"PINT cannot read {par.path} with {tim.path}: {type(error).__name__}: {cause}.{hint}"
            ) from error


def _load(par: Par, tim: Tim, options: Options) -> PintPair:
    with _pint_errors(par, tim) as caught:
        from enterprise_franken.readers.partim._components import DM_OFFSET

        draft = draft_model(par)
        flags = select(draft, tim)
        dm_offsets = settle_dispersion(draft, tim)
        check_size(tim.path, len(tim.toas), len(draft.values) + len(draft.selections))
        ephemeris = _choose_ephemeris(draft, options)
        clock, bipm = _choose_clock(draft, options)
        draft.values |= {"EPHEM": [ephemeris], "CLK": [clock]}
        model = _model(draft, own_dispersion=bool(dm_offsets.any()))
        if options.keep:
            flags = [
                {name: value for name, value in toa.labels.items() if pint_takes(name)} | needed
                for toa, needed in zip(tim.toas, flags, strict=True)
            ]
        planets = options.planets or draft.values.get("PLANET_SHAPIRO") == ["Y"]
        with _offline.ephemeris_in_use(ephemeris):
            toas, gaps = make_toas(
                par,
                tim,
                flags,
                ephemeris=ephemeris,
                bipm=bipm,
                planets=planets,
                for_user=options.keep,
            )
            if dm_offsets.any():
                toas.table[DM_OFFSET] = dm_offsets
            # It is below a nanosecond in any real DM, but CM may be of any size.
            if par.tempo2 and "CM" in draft.values and draft.values.get("DILATEFREQ") != ["N"]:
                dilate_frequencies(toas)
            add_columns(model, toas, draft)
            add_phases(draft, tim, model, toas)
    if clock == "UNCORR" and par.by_tempo2s_rules and any("clkcorr" in own for own in toas.table["flags"]):
        draft.doubts.append("CLK UNCORR: the observatory's clock was corrected, which tempo2 would not do")
    dropped = options.beyond_clock == "drop"
    notes, doubts = account_for(gaps, tim, dropped=dropped)
    draft.notes += notes
    draft.doubts += doubts
    if gaps and dropped:
        kept = covered(gaps, tim)
        toas, tim = toas[kept], replace(tim, toas=list(compress(tim.toas, kept)))
    # Online, a later load may download longer clock files.
    pair = PintPair(model, toas, tim, draft, ephemeris, clock, bool(gaps) and _offline.clock_folder() is None)
    _explain([str(warning.message) for warning in caught], pair)
    return pair


def _model(draft: Draft, *, own_dispersion: bool) -> Any:
    from pint.models import get_model

    from enterprise_franken.readers.partim._components import (
        KopeikinTerms,
        OwnDispersion,
        SiteDateChromatic,
        allow_negative_sine,
        give_t0_a_derivative,
    )

    par = draft.par
    model = get_model(
        StringIO(draft.text(par.units or "TDB")),
        allow_name_mixing=True,
        allow_tcb=True,
        ell1h_shapiro="absorbed" if par.by_tempo2s_rules else "full",
    )
    keep_spin_digits(model, par)
    if par.units == "TCB":
        implied = " (implied by EPHVER 5 with no UNITS line)" * ("EPHVER" in par.values)
        draft.notes.append(f"converted from TCB{'' if 'UNITS' in par.values else implied} to TDB")
    if own_dispersion:
        model.add_component(OwnDispersion(), setup=False, validate=False)
    if par.by_tempo2s_rules and draft.series("CM"):
        model.add_component(SiteDateChromatic(), setup=False, validate=False)
    if draft.kopeikin:
        model.add_component(KopeikinTerms(draft.kopeikin, draft.linked), setup=False, validate=False)
    parts = model.DelayComponent_list
    orbit = next((at for at, part in enumerate(parts) if part.category == "pulsar_system"), None)
    if orbit is not None:
        early = (*_BEFORE_THE_ORBIT, "kopeikin_terms") if par.by_tempo2s_rules else ("own_dispersion",)
        parts[orbit:] = sorted(parts[orbit:], key=lambda part: part.category not in early)
    if orbit is not None and "FB0" in draft.values and "T0" in draft.values:
        give_t0_a_derivative(model)
    if draft.afterwards.keys() & {"SINI", "STIG", "SHAPMAX"}:
        allow_negative_sine(model)
    for name, value in draft.afterwards.items():
        model[model.match_param_aliases(name) if name == "STIG" else name].value = value

    noise = model.get_params_of_component_type("NoiseComponent")
    fittable = {*model.fittable_params, *noise}
    if unfittable := [name for name in model.free_params if name not in fittable]:
        draft.doubts.append(f"PINT cannot fit {keywords.listed(unfittable)}, which it holds fixed instead")
    for name in unfittable:
        model[name].frozen = True
    return model


def _choose_ephemeris(draft: Draft, options: Options) -> str:
    par = draft.par
    stated = par.word("EPHEM")
    wanted = (options.ephem or stated or ("DE405" if par.by_tempo2s_rules else "DE421")).upper()
    folder = _offline.clock_folder()
    if folder is not None and _offline.ephemeris_file(wanted) is None:
        if options.ephem:
            raise FrankenError(
                f"{par.path}: the ephemeris {wanted} is not available offline. "
                f"Put {wanted.lower()}.bsp in {folder}, or use DE440."
            )
        draft.doubts.append(
            f"{wanted} is not available offline, so DE440 was used. Put {wanted.lower()}.bsp in the "
            'clock folder, or accept this with ephem="DE440" (--ephem DE440)'
        )
        return "DE440"
    if stated and wanted != stated.upper():
        draft.notes.append(f"ephemeris {wanted} instead of the par file's {stated}")
    return wanted


def _choose_clock(draft: Draft, options: Options) -> tuple[str, str | None]:
    """Return the clock standard, and the BIPM realisation that PINT needs for it."""
    from pint.observatory import bipm_default

    stated = draft.values.get("CLK", ["TT(BIPM)"])[0].upper()
    wanted = options.clk or stated
    if wanted != stated:
        draft.notes.append(f"clock {wanted} instead of the par file's {stated}")
    if wanted == "UTC(BIPM)" and draft.par.by_tempo2s_rules:
        wanted = "TT(TAI)"
    if wanted in ("TT(TAI)", "UNCORR"):
        return wanted, None
    year = re.fullmatch(r"TT\(BIPM(\d{4}|\d{2})?\)", wanted)
    if not year and options.clk:
        raise FrankenError(
            f'PINT does not know the clock {wanted}. Use one like "TT(BIPM2021)" or "TT(TAI)".'
        )
    if not year:
        draft.doubts.append(
            f"PINT does not know the clock {wanted}, so TT({bipm_default}) was used. "
            "Choose one with clk= (--clk)"
        )
    bipm = f"BIPM{year[1]}" if year and year[1] else bipm_default
    return f"TT({bipm})", bipm


def _explain(messages: list[str], pair: PintPair) -> None:
    """Account for the keywords that are not tempo2's, and pass on PINT's warnings that bear on the result."""
    draft = pair.draft
    ignored = [found[1] for message in messages if (found := _UNKNOWN.match(message))]
    names = [*draft.par.values, *(words[0] for words in draft.par.selections)]
    foreign = [name for name in names if not keywords.known_to_tempo2(name) and name not in ignored]
    # PINT passes over a few keywords without a word.
    ignored += [name for name in foreign if not _is_in(pair.model, name)]
    if ignored:
        draft.doubts.append(
            f"PINT ignores the timing-model parameters {keywords.listed(ignored)[:300]}. Check their spelling"
        )
    # DMJUMP bears only on wideband DMs, so tempo2's residuals are the same without it.
    if draft.par.tempo2 and (applied := [name for name in foreign if name not in (*ignored, "DMJUMP")]):
        draft.doubts.append(f"{keywords.listed(applied)} were applied, though tempo2 does not know them")

    if any("polar motion" in message for message in messages):
        draft.doubts.append(
            "some TOAs are newer than astropy's Earth-rotation table. Update astropy-iers-data"
        )
        pair.provisional = True


def _is_in(model: Any, name: str) -> bool:
    # PINT numbers the lines that select TOAs: DMJUMP becomes DMJUMP1.
    for candidate in (name, f"{name}1"):
        with suppress(ValueError):
            return bool(model.match_param_aliases(candidate))
    return False
