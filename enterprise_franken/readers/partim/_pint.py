"""Timing a par/tim pair with PINT."""

import re
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import check_size
from enterprise_franken.readers.partim import _offline
from enterprise_franken.readers.partim._par import Par, is_noise
from enterprise_franken.readers.partim._quiet import quiet_pint
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._timing import Options, Timing
from enterprise_franken.readers.partim._translate import Translation, pint_takes, translate

_UNKNOWN = re.compile(r"Unrecognized parfile line '(\S+)")
_CLOCK_RANGE = re.compile(r"out of range in clock file '(.+)'")
_CLOCK_ROW = re.compile(rb"^\s*\d+\.?\d*\s+[-+]?[.\d]", re.MULTILINE)
_OFFLINE_HINT = " With no network, use work_offline(clock_dir) or --offline CLOCK_DIR."


def time_with_pint(par: Par, tim: Tim, tim_path: Path, options: Options) -> Timing:
    """Compute residuals and the design matrix, with the files read as tempo2 reads them."""
    text = translate(par, tim)
    check_size(tim_path, len(tim.toas), len(text.values) + len(text.selections))
    with quiet_pint() as caught:
        _offline.refresh_clocks()
        try:
            timing = _time(par, tim, text, options)
        except Exception as error:
            # After a failure to read a clock file, PINT would go on without that correction.
            _offline.refresh_clocks(force=True)
            if isinstance(error, FrankenError | MemoryError):
                raise
            network = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
            hint = _OFFLINE_HINT if network and _offline.clock_folder() is None else ""
            cause = " ".join(str(error).split())[:400].rstrip(".")
            raise FrankenError(
                f"PINT cannot read {par.path} with {tim_path}: {type(error).__name__}: {cause}.{hint}"
            ) from error
    timing.notes, timing.doubts = list(dict.fromkeys(text.notes)), list(dict.fromkeys(text.doubts))
    _explain([str(warning.message) for warning in caught], timing)
    return timing


def _time(par: Par, tim: Tim, text: Translation, options: Options) -> Timing:
    from enterprise.pulsar import PintPulsar
    from pint.toa import get_TOAs

    ephemeris = _choose_ephemeris(par, options, text)
    clock, bipm = _choose_clock(par, options, text)
    text.values |= {"EPHEM": [ephemeris], "CLK": [clock]}
    _check_sites(par, {toa.site for toa in tim.toas} | set(text.values.get("TZRSITE", [])[:1]), bipm)

    models = {units: _model(par, text, units) for units in ([par.units] if par.units else ["TDB", "TCB"])}
    with _offline.ephemeris_in_use(ephemeris, _offline.ephemeris_file(ephemeris)):
        toas = get_TOAs(
            StringIO(text.tim_text(tim.toas)),
            ephem=ephemeris,
            include_bipm=bipm is not None,
            bipm_version=bipm,
            planets=options.planets or text.values.get("PLANET_SHAPIRO") == ["Y"],
        )
        model = models[_choose_units(par, models, toas, text)]
        if options.keep:
            for flags, toa in zip(toas.table["flags"], tim.toas, strict=True):
                flags.update({name: value for name, value in toa.labels.items() if pint_takes(name)})
        psr = PintPulsar(toas, model, sort=False, drop_pintpsr=not options.keep, planets=options.planets)

    names = dict.fromkeys(name for toa in tim.toas for name in toa.labels)
    flags = {"name": np.array([toa.name for toa in tim.toas])}
    flags |= {name: np.array([toa.labels.get(name, "") for toa in tim.toas]) for name in names}
    timing = Timing.of(psr, flags, options)
    timing.ephemeris, timing.clock = ephemeris, clock
    return timing


def _model(par: Par, text: Translation, units: str) -> Any:
    from pint.models import get_model

    model = get_model(
        StringIO(text.par_text(units)),
        allow_name_mixing=True,
        allow_tcb=True,
        allow_T2=True,
        ell1h_shapiro="absorbed" if par.tempo2 else "full",
    )
    noise = model.get_params_of_component_type("NoiseComponent")
    unfittable = [name for name in model.free_params if name not in (*model.fittable_params, *noise)]
    for name in unfittable:
        model[name].frozen = True
    if unfittable:
        text.doubts.append(f"PINT cannot fit {', '.join(unfittable)}, which it holds fixed instead")
    if par.word("BINARY") == "T2":
        text.notes.append(f"BINARY T2 read as {model.BINARY.value}")
    return model


def _choose_units(par: Par, models: dict[str, Any], toas: Any, text: Translation) -> str:
    from pint.residuals import Residuals

    if par.units:
        if par.units == "TCB":
            implied = "" if "UNITS" in par.values else " (implied by EPHVER 5 with no UNITS line)"
            text.notes.append(f"converted from TCB{implied} to TDB")
        return par.units
    rms = {units: Residuals(toas, model).rms_weighted().to_value("us") for units, model in models.items()}
    best, other = sorted(rms, key=rms.__getitem__)
    finding = (
        f"there is no UNITS line, which tempo2 reads as TCB and PINT as TDB; {best} was taken, with an "
        f"rms of {rms[best]:.4g} µs against {rms[other]:.4g} µs"
    )
    clear = rms[other] > 3 * rms[best]
    (text.notes if clear else text.doubts).append(finding if clear else f"{finding}. Add a UNITS line")
    return best


def _choose_ephemeris(par: Par, options: Options, text: Translation) -> str:
    stated = par.word("EPHEM")
    wanted = (options.ephem or stated or ("DE405" if par.tempo2 else "DE421")).upper()
    folder = _offline.clock_folder()
    if folder is not None and _offline.ephemeris_file(wanted) is None:
        if options.ephem:
            raise FrankenError(
                f"{par.path}: the ephemeris {wanted} is not available offline. "
                f"Put {wanted.lower()}.bsp in {folder}, or use DE440."
            )
        text.doubts.append(
            f"{wanted} is not available offline, so DE440 was used. Put {wanted.lower()}.bsp in the "
            'clock folder, or accept this with ephem="DE440" (--ephem DE440)'
        )
        return "DE440"
    if stated and wanted != stated.upper():
        text.notes.append(f"ephemeris {wanted} instead of the par file's {stated}")
    return wanted


def _choose_clock(par: Par, options: Options, text: Translation) -> tuple[str, str | None]:
    """Return the clock standard, and the BIPM realisation that PINT needs for it."""
    from pint.observatory import bipm_default

    stated = text.values.get("CLK", ["TT(BIPM)"])[0].upper()
    wanted = options.clk or stated
    if wanted != stated:
        text.notes.append(f"clock {wanted} instead of the par file's {stated}")
    if wanted in ("TT(TAI)", "UNCORR"):
        return wanted, None
    year = re.fullmatch(r"TT\(BIPM(\d{4}|\d{2})?\)", wanted)
    if not year and options.clk:
        raise FrankenError(
            f'PINT does not know the clock {wanted}. Use one like "TT(BIPM2021)" or "TT(TAI)".'
        )
    if not year:
        text.doubts.append(
            f"PINT does not know the clock {wanted}, so TT({bipm_default}) was used. "
            "Choose one with clk= (--clk)"
        )
    bipm = f"BIPM{year[1]}" if year and year[1] else bipm_default
    return f"TT({bipm})", bipm


def _check_sites(par: Par, codes: set[str], bipm: str | None) -> None:
    from pint.observatory import Observatory, get_observatory

    known = {
        name.lower() for site, aliases in Observatory.names_and_aliases().items() for name in (site, *aliases)
    }
    unknown = sorted(code for code in codes if code.lower() not in known)
    if unknown:
        raise FrankenError(
            f"The TOAs for {par.path} name an observatory that PINT does not know: {', '.join(unknown[:5])}. "
            "Correct the site code, or define it in a file named by $PINT_OBS_OVERRIDE."
        )
    folder = _offline.clock_folder()
    if folder is None:
        return
    needed: dict[str, str] = {}
    for site in map(get_observatory, sorted(codes)):
        names = [
            file["name"] if isinstance(file, dict) else file for file in getattr(site, "clock_files", ())
        ]
        needed |= {name: site.name for name in names + ["gps2utc.clk"] * bool(site.apply_gps2utc) if name}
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


def _is_open_ended(name: str) -> bool:
    """Whether a clock file says that its correction is zero before and after its dates, as LEAP's does."""
    from pint.observatory import find_clock_file

    if not name.endswith(".clk"):
        return False
    with quiet_pint():
        file = find_clock_file(name, "tempo2")
    values = file.clock.value
    return bool(file.time.mjd[-1] >= 99999 and not values[0] and not values[-2:].any())


def _explain(messages: list[str], timing: Timing) -> None:
    """Pass on those of PINT's warnings that bear on the result."""
    ignored = {found[1]: None for message in messages if (found := _UNKNOWN.match(message))}
    if names := [name for name in ignored if not is_noise(name)]:
        timing.doubts.append(
            f"PINT ignores the timing-model parameters {', '.join(names)}. "
            'If they matter, use timing_package="tempo2"'
        )
    clocks = sorted({found[1] for message in messages if (found := _CLOCK_RANGE.search(message))})
    clocks = [name for name in clocks if not _is_open_ended(name)]
    if clocks:
        timing.doubts.append(
            f"some TOAs lie outside the dates of {', '.join(clocks)}, and took the nearest correction. "
            "Update the clock files"
        )
    rotation = any("polar motion" in message for message in messages)
    if rotation:
        timing.doubts.append(
            "some TOAs are newer than astropy's Earth-rotation table. Update astropy-iers-data"
        )
    timing.provisional = rotation or (bool(clocks) and _offline.clock_folder() is None)
