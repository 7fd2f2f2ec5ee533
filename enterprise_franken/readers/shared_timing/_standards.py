"""One ephemeris and one clock. Different ones would pass for different positions and spins."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from enterprise_franken.readers.partim._offline import ephemeris_in_use
from enterprise_franken.readers.partim._sites import bipm_correction

if TYPE_CHECKING:
    from enterprise_franken.readers.shared_timing._timed import Timed


@dataclass(frozen=True)
class Standards:
    ephemeris: str
    clock: str

    @classmethod
    def newest(cls, several: Sequence["Standards"]) -> "Standards":
        """Not the reference's, on which the likelihood would then depend."""
        return cls(
            max((one.ephemeris for one in several), key=_edition),
            max((one.clock for one in several), key=_edition),
        )

    def __str__(self) -> str:
        return f"{self.ephemeris} and {self.clock}"


def _edition(name: str) -> tuple[int, str]:
    return int(re.sub(r"\D", "", name) or 0), name


def retiming(pair: "Timed", site_days: np.ndarray, old: Standards, new: Standards) -> np.ndarray:
    """What the (n,) residuals gain in s, where `site_days` are the TOAs' MJDs at the observatory."""
    from astropy.time import Time

    if old == new:
        return np.zeros(len(site_days))
    times, direction = Time(site_days, format="mjd", scale="tdb"), pair.direction(pair.days)
    (before, _), (after, velocity) = (_earth(name, times) for name in (old.ephemeris, new.ephemeris))
    later = _correction(new.clock, site_days) - _correction(old.clock, site_days)
    change = later + np.sum((after - before + velocity * later[:, None]) * direction, axis=1)
    # A TOA at the barycentre has met neither.
    return change * pair.doppler * pair.observer.any(axis=1)


def _earth(ephemeris: str, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its (n, 3) position and velocity, in light seconds and c."""
    from pint.solar_system_ephemerides import objPosVel_wrt_SSB

    with ephemeris_in_use(ephemeris):
        state = objPosVel_wrt_SSB("earth", times, ephemeris)
    return state.pos.to_value("lsec").T, state.vel.to_value("lsec/s").T


def _correction(clock: str, days: np.ndarray) -> np.ndarray:
    """The clock less TT(TAI), in s."""
    from astropy.time import Time

    if not (version := re.search(r"BIPM\d+", clock)):
        return np.zeros(len(days))
    return bipm_correction(Time(days, format="mjd"), version[0]).to_value("s")
