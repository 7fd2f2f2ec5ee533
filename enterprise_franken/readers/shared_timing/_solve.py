"""Pairs to their links, with PINT. The result is arrays and JSON, to cross processes and to be cached."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._offline import refresh_clocks, work_offline
from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._quiet import quiet_pint
from enterprise_franken.readers.partim._timing import Timing
from enterprise_franken.readers.shared_timing._links import PARTS, Link
from enterprise_franken.readers.shared_timing._standards import Standards, retiming


@dataclass(frozen=True, eq=False)
class Pair:
    """All that linking needs of a dataset, under its names. `weight` is the sum of inverse variances."""

    par: Par
    standards: Standards
    weight: float
    toas: np.ndarray
    stoas: np.ndarray
    observer: np.ndarray


def solve(pairs: Sequence[Pair], reference: int | None, clock_dir: Path | None) -> Timing:
    """Link the pairs to the one numbered `reference`, or else to the longest that can share its spin."""
    work_offline(clock_dir)
    with quiet_pint():
        refresh_clocks()
        try:
            return _solve(pairs, reference)
        except (FrankenError, MemoryError):
            raise
        except Exception as error:  # PINT raises every kind.
            cause = " ".join(str(error).split())[:400].rstrip(".")
            files = " and ".join(str(pair.par.path) for pair in pairs)
            raise FrankenError(f"PINT cannot link {files}: {type(error).__name__}: {cause}.") from error


def _solve(pairs: Sequence[Pair], reference: int | None) -> Timing:
    # These load astropy, which a cached result does not need.
    from enterprise_franken.readers.shared_timing._astrometry import link_astrometry
    from enterprise_franken.readers.shared_timing._orbit import link_orbit
    from enterprise_franken.readers.shared_timing._spin import link_spin, other_rotation
    from enterprise_franken.readers.shared_timing._timed import Timed

    timed = [Timed.of_par(pair.par, pair.toas, pair.observer) for pair in pairs]
    if reference is None:
        reference = max(
            range(len(pairs)), key=lambda at: (not other_rotation(timed[at]), np.ptp(pairs[at].toas))
        )
    orbits, orbit_from = link_orbit(timed, [pair.weight for pair in pairs])
    by_part: tuple[Sequence[Link | str | None], ...] = (
        link_astrometry(timed, timed[reference]),
        link_spin(timed, timed[reference]),
        orbits,
    )

    common = Standards.newest([pair.standards for pair in pairs])
    arrays = {
        f"{at} retiming": retiming(timed[at], pair.stoas / 86400, pair.standards, common)
        for at, pair in enumerate(pairs)
    }
    described: list[dict[str, Any]] = [{"links": {}, "apart": {}} for _ in pairs]
    for part, links in zip(PARTS, by_part, strict=True):
        for at, link in enumerate(links):
            if isinstance(link, Link):
                described[at]["links"][part] = link.replaces, link.names
                arrays |= {f"{at} {part} columns": link.columns, f"{at} {part} shift": link.shift}
            elif link:
                described[at]["apart"][part] = link
    about = {"reference": reference, "orbit_from": orbit_from, "period": 1 / timed[reference].value("F0")}
    return Timing(arrays, {}, about | {"pairs": described}, ephemeris=common.ephemeris, clock=common.clock)
