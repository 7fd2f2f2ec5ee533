"""Observatories and their clocks, through PINT."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim import _offline
from enterprise_franken.readers.partim._clock_gaps import ClockGap
from enterprise_franken.readers.partim._par import Par

#: Codes that mean another site to PINT, or none.
_TEMPO2_CODES = {
    "2": "narrabri",
    "5": "nanshan",
    "6": "dss_43",
    "c": "vla",
    "j": "mkiii",
    "l": "darnhall",
    "n": "defford",
    "p": "la_palma",
    "q": "jbdfb",
    "y": "jodrell",
    "arecebo": "arecibo",
    "gb20": "gb_20m_xyz",
    "hob": "hobart",
}
#: Clock files that tempo2 applies, and PINT does not.
_TEMPO2_CLOCKS = {"srt": "srt2gps.clk", "hobart": "hob2gps.clk", "jodrellm4": "jbm42gps.clk"}
_CLOCK_ROW = re.compile(rb"^\s*\d+\.?\d*\s+[-+]?[.\d]", re.MULTILINE)


def site_name(code: str, par: Par) -> str:
    """PINT's name for the observatory that a code means in the files that go with `par`."""
    from pint.observatory import Observatory, get_observatory

    meanings = [code.lower(), _TEMPO2_CODES.get(code.lower(), code.lower())]
    # PINT's own look-up goes to the network for a name that it does not know.
    known = {
        name.lower() for site, others in Observatory.names_and_aliases().items() for name in (site, *others)
    }
    for wanted in meanings[1:] if par.tempo2 else meanings:
        if wanted in known:
            return str(get_observatory(wanted).name)
    raise FrankenError(
        f"The TOAs for {par.path} name an observatory that PINT does not know: {code[:40]}. "
        "Correct the site code, or define it in a file named by $PINT_OBS_OVERRIDE."
    )


def _clock_files(site: Any, par: Par) -> dict[str, bool]:
    """A site's own clock files, each with whether it holds beyond its dates."""
    files = [file if isinstance(file, dict) else {"name": file} for file in getattr(site, "clock_files", ())]
    found = {file["name"]: file.get("valid_beyond_ends", False) for file in files if file["name"]}
    return found or (
        {_TEMPO2_CLOCKS[site.name]: False} if par.by_tempo2s_rules and site.name in _TEMPO2_CLOCKS else {}
    )


def check_clock_files(par: Par, sites: list[Any], bipm: str | None) -> None:
    """Offline, name all the clock files that are missing before any is needed."""
    folder = _offline.clock_folder()
    if folder is None:
        return
    needed: dict[str, str] = {}
    for site in sites:
        needed |= dict.fromkeys([*_clock_files(site, par), *["gps2utc.clk"] * site.apply_gps2utc], site.name)
        if bipm and site.timescale != "tdb":
            needed[f"tai2tt_{bipm.lower()}.clk"] = f"TT({bipm})"
    missing = [f"{name} (for {use})" for name, use in needed.items() if not (folder / name).is_file()]
    if missing:
        raise FrankenError(
            f"{par.path} needs clock files that are not in {folder}: {', '.join(missing)}. "
            "Copy them from github.com/ipta/pulsar-clock-corrections."
        )
    if empty := [name for name in needed if not _CLOCK_ROW.search((folder / name).read_bytes())]:
        raise FrankenError(
            f"{par.path} needs {', '.join(empty)} from {folder}, but finds no corrections there."
        )


def clock_corrections(
    site: Any, times: Any, rows: np.ndarray, bipm: str | None, par: Par
) -> tuple[Any, list[ClockGap]]:
    """The corrections from a site's clock to TT as a Quantity, and where its files fall short.

    `times` are those of the tim file's `rows`. PINT drops the last row of some files as a placeholder.
    tempo2 interpolates towards it, and real TOAs fit that better.
    """
    import astropy.units as u

    total, gaps = np.zeros(len(times)) * u.us, []

    def add(
        name: str, days: np.ndarray, correction: Any, *, endless: bool = False, placeholder: bool = False
    ) -> None:
        nonlocal total
        total = total + correction
        span = days[0], days[-2 if placeholder else -1]
        outside = (times.mjd < span[0]) | (times.mjd > span[1])
        if outside.any() and not endless:
            gaps.append(
                ClockGap(name, span, rows[outside], correction[outside].to_value(u.s), True, placeholder)
            )

    if site.apply_gps2utc:
        file = _clock_file("gps2utc.clk", "tempo2", None, _offline.clock_fingerprint())
        add("gps2utc.clk", file.time.mjd, file.evaluate(times))
    if bipm and site.timescale != "tdb":
        add(f"tai2tt_{bipm.lower()}.clk", _bipm_file(bipm).time.mjd, bipm_correction(times, bipm))
    for name, endless in _clock_files(site, par).items():
        form = "tempo2" if name.endswith(".clk") else site.clock_fmt
        file = _clock_file(name, form, site.clock_dir, _offline.clock_fingerprint())
        # A header names the two clocks, and the site's may come second.
        backwards = form == "tempo2" and file.header.upper().lstrip("# \t").startswith("UTC(GPS)")
        correction = (-1 if backwards else 1) * file.evaluate(times)
        days, values = file.time.mjd, file.clock.value
        placeholder = site.bogus_last_correction and len(days) > 1 and days[-1] - days[-2] > 365
        # LEAP's file says that its correction is zero before and after its dates.
        zero_for_ever = days[-1] >= 99999 and not values[0] and not values[-2:].any()
        add(name, days, correction, endless=endless or zero_for_ever, placeholder=placeholder)
    return total, gaps


def bipm_correction(times: Any, bipm: str) -> Any:
    """TT(BIPM) less TT(TAI), as a Quantity."""
    import astropy.units as u

    return _bipm_file(bipm).evaluate(times) - 32.184 * u.s


def _bipm_file(bipm: str) -> Any:
    return _clock_file(f"tai2tt_{bipm.lower()}.clk", "tempo2", None, _offline.clock_fingerprint())


@lru_cache(maxsize=32)
def _clock_file(name: str, form: str, folder: Any, fingerprint: str) -> Any:
    from pint.observatory import find_clock_file

    return find_clock_file(name, format=form, clock_dir=folder, valid_beyond_ends=True)
