"""Sparing PINT the work that it would repeat, which is most of the time that a pair takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

_DIRECTIONS = ("ssb_to_psb_xyz_ICRS", "ssb_to_psb_xyz_ECL", "get_psr_coords")
_ORBITAL_TERMS: tuple[str, ...] = (
    "a1",
    "omega",
    "alpha",
    "beta",
    "Dre",
    "Drep",
    "Drepp",
    "nhat",
    "delayInverse",
)
_ORBITAL_TERMS += ("Phi", "d_delayR_da1", "d_d_delayR_dPhi_da1", "d_dd_delayR_dPhi_da1")


def add_columns(model: Any, toas: Any) -> None:
    """Fill the columns that PINT would otherwise compute with a full nutation series for each TOA."""
    from astropy.coordinates.matrix_utilities import rotation_matrix
    from pint.pulsar_ecliptic import OBL

    if "AstrometryEcliptic" in model.components:
        toas.obliquity = OBL[model.ECL.value]
        velocity = toas.table["ssb_obs_vel"].quantity
        toas.table["ssb_obs_vel_ecl"] = velocity @ rotation_matrix(toas.obliquity, "x").T
    if "TroposphereDelay" in model.components and model.CORRECT_TROPOSPHERE.value:
        toas.table["tropo_delay"] = _troposphere(model, toas)


def _troposphere(model: Any, toas: Any) -> Any:
    """PINT's delay, for altitudes good to 15 arcsec. That is 0.1 ns at 5° above the horizon."""
    import astropy.units as u
    import erfa
    from astropy.constants import c
    from pint.observatory import get_observatory
    from pint.observatory.topo_obs import TopoObs

    table = toas.table
    apparent = model.coords_as_ICRS().cartesian.xyz.value + (table["ssb_obs_vel"].quantity / c).to_value("")
    days = np.asarray(table["mjd_float"])
    terrestrial = erfa.rxp(erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0.0, 0.0), apparent)
    delay = np.zeros(len(table))
    for name, rows in toas.get_obs_groups():
        if isinstance(site := get_observatory(name), TopoObs):
            longitude, latitude, height = site.earth_location_itrf().geodetic
            altitude = np.pi / 2 - erfa.sepp(terrestrial[rows], erfa.s2c(longitude.rad, latitude.rad))
            delay[rows] = model.components["TroposphereDelay"].delay_model(
                np.degrees(altitude) * u.deg, latitude, height, table["tdbld"][rows]
            )
    return delay * u.s


@contextmanager
def held_fixed(model: Any, toas: Any) -> Iterator[None]:
    """Compute each delay, direction and selection once, while neither `model` nor `toas` changes."""
    parts = list(model.components.values())
    orbits = [part.binary_instance for part in parts if hasattr(part, "binary_instance")]
    kinds = (
        ([model], ["delay"]),
        (parts, _DIRECTIONS),
        (orbits, _ORBITAL_TERMS),
        ([model[name] for name in model.params], ["select_toa_mask"]),
    )
    methods = [
        (owner, name)
        for owners, names in kinds
        for owner, name in product(owners, names)
        if callable(getattr(type(owner), name, None)) and name not in vars(owner)
    ]
    for owner, name in methods:
        vars(owner)[name] = _remembering(
            getattr(owner, name), toas, owner if name in _ORBITAL_TERMS else None
        )
    try:
        yield
    finally:
        for owner, name in methods:
            del vars(owner)[name]


def _remembering(method: Callable[..., Any], toas: Any, orbit: Any) -> Callable[..., Any]:
    """The methods of an `orbit` take no times, but use those that it holds."""
    results: dict[tuple[Any, ...], Any] = {}

    def key_of(value: Any) -> Any:
        if value is toas:
            return id(toas)
        if isinstance(value, np.ndarray):
            # As two doubles, since a long double has bytes that are not set.
            high = np.asarray(value, dtype=float)
            low = np.asarray(np.asarray(value) - high, dtype=float)
            return str(getattr(value, "unit", None)), value.shape, high.tobytes(), low.tobytes()
        return value if value is None or isinstance(value, str | bool) else object()

    def remembered(*args: Any, **named: Any) -> Any:
        key = (*named, *map(key_of, (orbit and orbit.t, *args, *named.values())))
        if key not in results:
            results[key] = method(*args, **named)
        return results[key].copy()

    return remembered
