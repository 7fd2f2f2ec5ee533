"""The folder that tempo2 takes its clock tables, ephemerides and observatories from."""

import os
import shutil
import sys
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._offline import clock_folder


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
