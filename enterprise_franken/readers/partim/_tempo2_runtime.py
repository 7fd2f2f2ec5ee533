"""The folder that tempo2 takes its clock tables, ephemerides and observatories from."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._clock_gaps import ClockGap
from enterprise_franken.readers.partim._offline import clock_folder

_ROW = re.compile(r"^\s*(\d+\.?\d*)\s+([-+]?[.\d]+(?:[eE][-+]?\d+)?)", re.MULTILINE)


def installed_runtime() -> Path | None:
    """$TEMPO2, or else the runtime beside this Python, beside the program, or in the user's own folder."""
    if stated := os.environ.get("TEMPO2"):
        places = [Path(stated)]
    else:
        program = shutil.which("tempo2")
        prefixes = [
            Path(sys.prefix),
            *([Path(program).parents[1]] if program else []),
            Path.home() / ".local",
        ]
        places = [prefix / "share" / "tempo2" for prefix in prefixes]
    return next((place.absolute() for place in places if (place / "observatory").is_dir()), None)


def runtime_folder(scratch: Path) -> Path:
    """The installed one. Offline it is mirrored in `scratch`, with the user's clock files over its own."""
    installed, clocks = installed_runtime(), clock_folder()
    if installed is None:
        stated = os.environ.get("TEMPO2")
        raise FrankenError(
            f"TEMPO2 is {f'{stated}, which is not a runtime folder' if stated else 'not set'}. Set it to "
            "tempo2's, such as $CONDA_PREFIX/share/tempo2, or use "
            'timing_package="pint" (--timing-package pint).'
        )
    if clocks is None:
        return installed
    (scratch / "clock").mkdir(parents=True)
    for part in installed.iterdir():
        if part.name != "clock":
            (scratch / part.name).symlink_to(part)
    tables = {path.name: path for path in (*installed.glob("clock/*"), *clocks.glob("*.clk"))}
    for name, path in tables.items():
        (scratch / "clock" / name).symlink_to(path)
    return scratch


def check_clock(clock: str | None, runtime: Path, par: Path) -> None:
    """Refuse a time standard that no table leads to. tempo2 would take TT(TAI) in its place."""
    if clock is None or not clock.upper().startswith("TT(") or clock.upper() == "TT(TAI)":
        return
    for table in runtime.glob("clock/*.clk"):
        with table.open(errors="replace") as file:
            if clock.upper() in file.readline().upper().split():
                return
    raise FrankenError(
        f"{par}: tempo2 has no clock table for {clock}. Put it in $TEMPO2/clock or in the folder of "
        "work_offline (--offline), or choose another standard with clk= (--clk)."
    )


def clock_gaps(
    runtime: Path, telescopes: np.ndarray, days: np.ndarray, rows: np.ndarray
) -> dict[str, ClockGap]:
    """The TOAs that no table of their observatory's clock covers, by that clock's name in upper case.

    The arrays, of shape (n,), give each TOA's telescope, MJD, and place in the tim file.
    """
    clocks = _observatory_clocks(runtime)
    own = np.array([clocks.get(name.upper(), "") for name in telescopes])
    tables: dict[str, dict[str, np.ndarray]] = {}
    for path in sorted(runtime.glob("clock/*.clk")):
        with path.open(errors="replace") as file:
            ends = file.readline().upper().lstrip("#").split()[:2]
            # A header names the two clocks, and the observatory's may come second.
            clock = "".join(ends[1:] if ends[:1] == ["UTC(GPS)"] else ends[:1])
            if clock and clock in own and (found := _ROW.findall(file.read())):
                tables.setdefault(clock, {})[path.name] = np.array(found, dtype=float).T
    gaps = {}
    for clock, several in tables.items():
        inside = [(days >= dates[0]) & (days <= dates[-1]) for dates, _ in several.values()]
        if (outside := (own == clock) & ~np.any(inside, axis=0)).any():
            name, (dates, values) = max(several.items(), key=lambda table: table[1][0, -1])
            nearest = np.interp(days[outside], dates, values)
            gaps[clock] = ClockGap(name, (dates[0], dates[-1]), rows[outside], nearest, False)
    return gaps


def _observatory_clocks(runtime: Path) -> dict[str, str]:
    """Each observatory's clock, by its name and by its code, all in upper case."""
    clocks: dict[str, str] = {}
    for path in runtime.glob("observatory/*.dat"):
        for line in path.read_text(errors="replace").upper().splitlines():
            # After the three coordinates come the name, the code, and at times the clock.
            if names := line.partition("#")[0].split()[3:6]:
                clocks |= dict.fromkeys(names[:2], names[2] if names[2:] else f"UTC({names[-1]})")
    return clocks
