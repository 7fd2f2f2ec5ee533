"""The troposphere's delay, by PINT's model, without the full nutation series that PINT spends on each TOA."""

from typing import Any

import numpy as np

from enterprise_franken.readers.partim._draft import Draft


def troposphere_delay(model: Any, toas: Any, draft: Draft) -> Any:
    """The delay of each TOA, as a Quantity. Altitudes are good to 15 arcsec, or 0.1 ns at 5° of altitude."""
    import astropy.units as u
    from astropy.constants import c
    from astropy.time import Time
    from pint.observatory import get_observatory
    from pint.observatory.topo_obs import TopoObs

    table, air = toas.table, model.components["TroposphereDelay"]
    geometric = model.coords_as_ICRS().cartesian.xyz.value
    apparent = geometric + (table["ssb_obs_vel"].quantity / c).to_value("")
    days = np.asarray(table["mjd_float"])
    delay, has_set = np.zeros(len(table)), np.zeros(len(table), dtype=bool)
    for name, rows in toas.get_obs_groups():
        if not isinstance(site := get_observatory(name), TopoObs):
            continue
        place = site.earth_location_itrf().geodetic
        altitude = _altitude(apparent[rows], days[rows], place)
        below = rows[altitude < 0]
        delay[rows] = air.delay_model(altitude * u.deg, place.lat, place.height, table["tdbld"][rows])
        if len(below) and draft.par.tempo2:
            # PINT has no delay below the horizon. tempo2 goes on with the mapping function, which has poles
            # there, and TOAs that it simulated hold those spikes. They need its very altitude.
            altitude = _altitude(geometric, Time(days[below], format="mjd").ut1.mjd, place)
            mapping = air.mapping_function(altitude * u.deg, place.lat, place.height, table["tdbld"][below])
            delay[below] = air.zenith_delay(place.lat, place.height.to(u.km)) * mapping
            has_set[below] = True
    if has_set.any():
        draft.notes.append(
            f"{has_set.sum()} TOAs are dated when the pulsar was below the horizon. As in tempo2, they were "
            f"given a tropospheric delay, of up to {1e6 * np.abs(delay[has_set]).max():.2g} µs"
        )
    return delay * u.s


def _altitude(direction: np.ndarray, days: np.ndarray, place: Any) -> np.ndarray:
    """In degrees, for a direction in the ICRS, (n,) MJDs in UT1, and a geodetic `place`."""
    import erfa

    terrestrial = erfa.rxp(erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0.0, 0.0), direction)
    return 90 - np.degrees(erfa.sepp(terrestrial, erfa.s2c(place.lon.rad, place.lat.rad)))
