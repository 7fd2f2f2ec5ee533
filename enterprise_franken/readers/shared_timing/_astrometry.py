"""One position, proper motion and parallax."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np

from enterprise_franken.readers.shared_timing._links import Link
from enterprise_franken.readers.shared_timing._timed import Timed, differ

_EQUATORIAL = ("RAJ", "DECJ", "PMRA", "PMDEC", "PX")
_ECLIPTIC = ("ELONG", "ELAT", "PMELONG", "PMELAT", "PX")
#: In rad. It moves a TOA by 0.05 ns.
_SAME_DIRECTION = 1e-13


def link_astrometry(pairs: Sequence[Timed], reference: Timed) -> list[Link]:
    """Fit what any pair fits or what they hold at different values, and both coordinates if either."""
    fitted = {_names(pair).index(name) for pair in pairs for name in pair.fitted("astrometry")}
    tracks = np.array([pair.direction(np.array([50000.0, 60000.0])) for pair in pairs])
    position = bool(fitted & {0, 1}) or np.ptp(tracks, axis=0).max() > _SAME_DIRECTION
    motion = bool(fitted & {2, 3}) or np.ptp(np.diff(tracks, axis=1), axis=0).max() > _SAME_DIRECTION
    parallax = 4 in fitted or differ([pair.value("PX") for pair in pairs])
    # A position is that at some epoch, and the pairs' epochs may differ.
    free = np.flatnonzero([position or motion] * 2 + [motion] * 2 + [parallax])
    names = tuple(_names(reference)[at] for at in free)
    return [
        Link(
            pair.fitted("astrometry"),
            names,
            pair.doppler[:, None] * _derivatives(reference, pair)[:, free],
            pair.doppler * (_delay(pair, pair.toas) - _delay(reference, pair.toas)),
        )
        for pair in pairs
    ]


def _names(pair: Timed) -> tuple[str, ...]:
    return _ECLIPTIC if "ELONG" in pair.model.params else _EQUATORIAL


def _delay(pair: Timed, toas: Any) -> np.ndarray:
    return pair.parts("astrometry")[0].solar_system_geometric_delay(toas).to_value(u.s)


def _derivatives(pair: Timed, at: Timed) -> np.ndarray:
    """The delay -r·n + ϖ |r × n|² / 2 au by the five parameters, of shape (n, 5).

    PINT's own derivatives each work out all the model's other delays again, at TOAs that are not its own.
    """
    from pint.pulsar_ecliptic import OBL

    model, days, observer = pair.model, at.days, at.observer
    direction = pair.direction(days)
    tilt = OBL[model.ECL.value].to_value(u.rad) if _names(pair) == _ECLIPTIC else 0.0
    east = np.cross([0.0, -np.sin(tilt), np.cos(tilt)], direction)
    cos_latitude = np.linalg.norm(east, axis=1)
    east /= cos_latitude[:, None]
    by_east, by_north = (-np.sum(observer * axis, axis=1) for axis in (east, np.cross(direction, east)))
    years = (days - (pair.value("POSEPOCH") or pair.value("PEPOCH"))) / 365.25
    per_radian = [
        by_east * cos_latitude,
        by_north,
        by_east * years,
        by_north * years,
        (by_east**2 + by_north**2) / (2 * u.au.to(u.lsec)),
    ]
    radians = [model[name].units.to(u.rad) for name in _names(pair)[:2]] + [u.mas.to(u.rad)] * 3
    return np.column_stack(per_radian) * radians
