"""PINT's table of TOAs, made a site at a time. Its own reader goes TOA by TOA, which is far slower."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Any

import numpy as np

from enterprise_franken.readers.partim._clock_gaps import ClockGap
from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._par import TCB_RATE, Par
from enterprise_franken.readers.partim._sites import check_clock_files, clock_corrections, site_name
from enterprise_franken.readers.partim._tim import Tim

# The MJD at which TCB and TDB agree.
_TCB_ORIGIN = Decimal("43144.0003725")
# The IAU's L_C, which the conversion to TDB has already allowed for.
_MEAN_DILATION = 1.48082686741e-8


def make_toas(
    par: Par,
    tim: Tim,
    flags: Sequence[dict[str, str]],
    *,
    ephemeris: str,
    bipm: str | None,
    planets: bool,
    for_user: bool,
) -> tuple[Any, list[ClockGap]]:
    """Return PINT's TOAs in file order, with their clock corrections and the positions of the planets.

    The second result holds the TOAs that a clock file does not cover.
    Only TOAs `for_user` have each time as an object of its own, which PINT needs to write or edit them.
    """
    import astropy.units as u
    from astropy.table import Table
    from astropy.time import Time, TimeDelta
    from pint.observatory import bipm_default, get_observatory
    from pint.toa import TOA, FlagDict, TOAs

    names = {code: site_name(code, par) for code in sorted({toa.site for toa in tim.toas})}
    sites = {name: get_observatory(name) for name in names.values()}
    check_clock_files(par, list(sites.values()), bipm)

    count = len(tim.toas)
    where = np.array([names[toa.site] for toa in tim.toas])
    mjd, tdb, marks = (np.empty(count, dtype=object) for _ in range(3))
    rounded, long_tdb, seconds = np.empty(count), np.empty(count, np.longdouble), np.empty(count)
    tdb_parts = np.empty((2, count))
    gaps: list[ClockGap] = []
    for name, site in sites.items():
        rows = np.flatnonzero(where == name)
        days = [tim.toas[row].mjd for row in rows]
        if site.timescale == "tdb" and par.units == "TCB":
            # tempo2 takes a TOA at the barycentre to be in the par file's time scale.
            days = [_TCB_ORIGIN + (day - _TCB_ORIGIN) / TCB_RATE for day in days]
        parts = [float(int(day)) for day in days], [float(day % 1) for day in days]
        form = "pulsar_mjd" if site.timescale == "utc" else "mjd"
        times = Time(*parts, scale=site.timescale, format=form, precision=9)
        times = Time(times, location=site.earth_location_itrf(time=times), precision=9)
        corrections, uncovered = clock_corrections(site, times, rows, bipm, par)
        gaps += uncovered
        seconds[rows] = corrections.to_value(u.s)
        rounded[rows] = times.mjd + corrections.to_value(u.d)
        times = times + TimeDelta(corrections)
        dynamical = site.get_TDBs(times, ephem=ephemeris)
        long_tdb[rows] = dynamical.tdb.mjd_long
        tdb_parts[:, rows] = dynamical.jd1, dynamical.jd2
        if for_user:
            for row, one, other in zip(rows, times, dynamical, strict=True):
                mjd[row], tdb[row] = one, other
    for row, (given, correction) in enumerate(zip(flags, seconds.tolist(), strict=True)):
        corrected = {"clkcorr": repr(correction)} if correction else {}
        marks[row] = FlagDict.from_dict({"format": "Tempo2", "name": "toa", **given, **corrected})

    toas = TOAs(toalist=[TOA(55000.0)])
    toas.table = Table(
        {
            "index": np.arange(count),
            "mjd": mjd if for_user else Time(rounded, format="mjd"),
            "mjd_float": rounded * u.d,
            "error": np.array([toa.error for toa in tim.toas]) * u.us,
            "freq": np.array([toa.frequency or np.inf for toa in tim.toas]) * u.MHz,
            "obs": where,
            "flags": marks,
            "delta_pulse_number": np.zeros(count),
            "tdb": tdb if for_user else Time(*tdb_parts, format="jd", scale="tdb"),
            "tdbld": long_tdb,
        },
        meta={"filename": None},
    )
    toas.max_index = count - 1
    toas.clock_corr_info = {"include_bipm": bipm is not None, "bipm_version": bipm or bipm_default}
    toas.compute_posvels(ephemeris, planets)
    return toas, gaps


def dilate_frequencies(toas: Any) -> None:
    """Follow the yearly change of 3e-10 in the rate of the observatory's clock, as DILATEFREQ asks."""
    from astropy.constants import GM_sun, c

    moving = np.flatnonzero(np.asarray(toas.table["ssb_obs_pos"]).any(axis=1))
    speed = np.linalg.norm(toas.table["ssb_obs_vel"].quantity[moving], axis=1)
    distance = np.linalg.norm(toas.table["obs_sun_pos"].quantity[moving], axis=1)
    rate = ((speed**2 / 2 + GM_sun / distance) / c**2).to_value("")
    toas.table["freq"][moving] /= 1 + rate - _MEAN_DILATION


def add_phases(draft: Draft, tim: Tim, model: Any, toas: Any) -> None:
    """Give the TOAs their phase offsets, and pulse numbers where the nearest pulse is not the right one."""
    par = draft.par
    spin = par.number("F0") or 0.0
    offsets = np.array([toa.total("padd") + toa.total("radd") * spin for toa in tim.toas])
    turns = _whole_turns(draft, tim)
    if not par.by_tempo2s_rules:
        offsets += [toa.phase % 1 for toa in tim.toas]
    toas.table["delta_pulse_number"] = offsets

    pulses = _stated_pulses(draft, tim)
    if pulses is None and turns.any():
        phase = model.phase(toas)
        fraction = phase.frac.value + offsets
        pulses = phase.int.value + np.round(fraction - fraction[0])
    if pulses is not None:
        toas.table["pulse_number"] = np.asarray(pulses - turns, dtype=float)
        toas.table["pulse_number"].unit = ""


def _whole_turns(draft: Draft, tim: Tim) -> np.ndarray:
    """The turns that PHASE lines add. tempo2 adds them to every later TOA, wherever it is in the file."""
    par = draft.par
    if not par.by_tempo2s_rules:
        return np.floor([toa.phase for toa in tim.toas])
    days = np.array([float(toa.mjd) for toa in tim.toas])
    steps = [(days[row] if row >= 0 else -np.inf, turns) for row, turns in tim.phase_steps]
    for name, *words in par.rows:
        if name == "PHASE" and words[1:]:
            steps.append((float(par.exact(name, words[1])), float(par.exact(name, words[0]))))
    if any(turns % 1 for _, turns in steps):
        draft.doubts.append("the fraction of a turn in a PHASE line was left out, as in tempo2. Use -padd")
    return sum((int(turns) * (days > day) for day, turns in steps), np.zeros(len(days)))


def _stated_pulses(draft: Draft, tim: Tim) -> np.ndarray | None:
    par = draft.par
    track = None if "NOTRACK" in par.values else par.number("TRACK")
    numbered = sum(toa.has("pn") for toa in tim.toas)
    # PINT uses pulse numbers wherever it finds them, and tempo2 only when told to.
    if (track == -2 or (track is None and not par.tempo2)) and numbered == len(tim.toas):
        added = accumulate(round(toa.total("pnadd")) for toa in tim.toas)
        stated = (round(float(dict(toa.flags)["pn"])) for toa in tim.toas)
        return np.array([number + extra for number, extra in zip(stated, added, strict=True)], dtype=float)
    if track == -2 and numbered:
        draft.doubts.append(
            f"TRACK -2 is set, but only {numbered} of {len(tim.toas)} TOAs have a pulse number (-pn), "
            "so every TOA was matched to the nearest pulse"
        )
    elif track:
        draft.notes.append(f"TRACK {track:g} without pulse numbers: each TOA matched to the nearest pulse")
    return None
