"""Sparing PINT the work that it would repeat, which is most of the time that a pair takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from enterprise_franken.readers.partim._draft import Draft
from enterprise_franken.readers.partim._troposphere import troposphere_delay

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


def add_columns(model: Any, toas: Any, draft: Draft) -> None:
    """Fill the columns that PINT would otherwise compute with a full nutation series for each TOA."""
    from astropy.coordinates.matrix_utilities import rotation_matrix
    from pint.pulsar_ecliptic import OBL

    if "AstrometryEcliptic" in model.components:
        toas.obliquity = OBL[model.ECL.value]
        velocity = toas.table["ssb_obs_vel"].quantity
        toas.table["ssb_obs_vel_ecl"] = velocity @ rotation_matrix(toas.obliquity, "x").T
    if "TroposphereDelay" in model.components and model.CORRECT_TROPOSPHERE.value:
        toas.table["tropo_delay"] = troposphere_delay(model, toas, draft)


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
