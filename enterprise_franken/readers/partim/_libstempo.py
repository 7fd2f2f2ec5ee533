"""The calls of libstempo. Run as a program, it answers the request on its standard input."""

import ctypes
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken.readers.partim._timing import Options, Timing

# tempo2 reads fields of a barycentric TOA that it never set. Room for this many is freshly zeroed.
_FRESH_TOAS = 20_000


@dataclass(frozen=True)
class Request:
    """Plain copies of a pair, which has at most `lines` TOAs."""

    par: Path
    tim: Path
    lines: int
    clock: str | None
    options: Options


def _time(request: Request) -> Timing:
    """The array "row" of the result has each TOA's place among those in use, in file order."""
    import libstempo

    from enterprise_franken.readers.stock import Tempo2Pulsar

    options = request.options
    timed = libstempo.tempopulsar(
        str(request.par),
        str(request.tim),
        maxobs=max(request.lines + 100, _FRESH_TOAS),
        ephem=options.ephem,
        clk=request.clock,
        warnings=True,
    )
    psr = Tempo2Pulsar(timed, sort=False, drop_t2pulsar=not options.keep, planets=options.planets)
    timing = Timing.of(
        psr, dict(psr.flags), options, used=timed.deleted == 0, row=np.cumsum(timed.deleted == 0) - 1
    )
    # libstempo hands out the TOAs that tempo2 has marked as deleted, too.
    timing.keep_rows(timing.arrays.pop("used"))
    return timing


def kept_objects(request: Request, runtime: Path) -> dict[str, Any]:
    """Time a pair in this process, once tempo2 is known to survive it, for libstempo's own object."""
    with _quiet_in(runtime):
        return _time(request).attachments


@contextmanager
def _quiet_in(runtime: Path) -> Iterator[None]:
    before, output = os.environ.get("TEMPO2"), os.dup(1)
    sys.stdout.flush()
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    os.environ["TEMPO2"] = str(runtime)
    try:
        yield
    finally:
        # The object goes on reading the runtime, of which an offline mirror does not last.
        os.environ["TEMPO2"] = before or str((runtime / "observatory").resolve().parent)
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


if __name__ == "__main__":
    fields, answer = pickle.load(sys.stdin.buffer)
    result = _time(Request(**fields))
    result.attachments = {}
    answer.write_bytes(pickle.dumps(result))
