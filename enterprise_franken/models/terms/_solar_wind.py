"""The solar wind: an electron density that falls as 1 / r², and its changes with time."""

import warnings
from typing import Any

import numpy as np
from enterprise.signals import deterministic_signals, gp_bases, gp_signals, parameter

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.models._checks import DAY
from enterprise_franken.models._term import Kind, Parameter, Term
from enterprise_franken.models.terms._setting import (
    POWER_LAW,
    SPACINGS,
    Setting,
    free_or_fixed,
    frequency_grid,
    power_law,
)

_LIGHT_SECONDS_PER_AU = 499.00478384


def mean_wind(term: Term, setting: Setting) -> Any:
    """The delay of a wind of `n_earth` cm⁻³ at 1 au, less that of the wind in each timing model."""
    per_density, subtracted = _delay_per_density(term, setting), np.zeros(len(setting.psr.toas))
    # Fitted DM windows absorb whatever wind their timing model holds.
    unknown = [
        origin
        for origin in setting.origins
        if origin.ne_sw is None and not (setting.heeds_dmx and origin.dmx)
    ]
    others = [
        origin for origin in setting.origins if origin not in unknown and setting.dispersed[origin.mask].any()
    ]
    for origin in setting.origins:
        subtracted[origin.mask] = origin.ne_sw or 0.0
        if origin in unknown and others:
            per_density[origin.mask] = 0.0
    if unknown or not others:
        labels = ", ".join(origin.label or "its data" for origin in unknown or setting.origins)
        outcome = "n_earth leaves those TOAs alone" if others else "n_earth is the wind beyond that"
        warnings.warn(
            f"{setting.psr.name}: it is not known how much solar wind the timing model of {labels} has "
            f"subtracted, so {outcome}. State it as ne_sw in a description file (noise_model=PATH).",
            FrankenWarning,
            stacklevel=6,
        )
    density = free_or_fixed(term.priors["n_earth"])(f"{setting.psr.name}_n_earth")
    waveform = parameter.Function(
        _excess_delay, n_earth=density, subtracted=subtracted, per_density=per_density
    )
    return deterministic_signals.Deterministic(waveform, name=term.name)


def wind_variations(term: Term, setting: Setting) -> Any:
    """A power law in the density, on enterprise_extensions' solar-wind basis."""
    grid = frequency_grid(term, setting.count(term, setting.span), setting.span)
    basis = parameter.Function(_scaled_basis, per_density=_delay_per_density(term, setting), grid=grid)
    return gp_signals.BasisGP(power_law(term), basis, name=term.name)


def _excess_delay(toas: np.ndarray, n_earth: Any, subtracted: np.ndarray, per_density: np.ndarray) -> Any:
    return (n_earth - subtracted) * per_density


def _scaled_basis(toas: np.ndarray, per_density: np.ndarray, grid: Any) -> tuple[np.ndarray, np.ndarray]:
    basis, frequencies = gp_bases.createfourierdesignmatrix_red(toas, **grid)
    return basis * per_density[:, None], frequencies


def _delay_per_density(term: Term, setting: Setting) -> np.ndarray:
    """(n_toa,), in s cm³."""
    from enterprise_extensions.chromatic.solar_wind import solar_wind

    psr = setting.psr
    setting.check_radio_frequencies(term, "Pass solar_wind=False")
    earth, sun = _earth_and_sun(psr)
    planets = np.broadcast_to(earth[:, None], (len(earth), 3, 3))
    delay = np.array(solar_wind(psr.toas, psr.freqs, planets, sun, psr.pos_t, n_earth=1.0))
    return delay * setting.dispersed if setting.dispersed.any() else delay


def _earth_and_sun(psr: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each (n_toa, 3), in light seconds. Where a file lacks either, astropy's built-in series stands in."""
    earth, sun = np.full((2, len(psr.toas), 3), np.nan)
    planets, suns = getattr(psr, "planetssb", None), getattr(psr, "sunssb", None)
    if planets is not None and suns is not None:
        earth[:], sun[:] = planets[:, 2, :3], suns[:, :3]
    if (lacking := ~(np.isfinite(earth + sun).all(axis=1) & earth.any(axis=1) & sun.any(axis=1))).any():
        from astropy.coordinates import get_body_barycentric
        from astropy.time import Time

        times = Time(psr.toas[lacking] / DAY, format="mjd", scale="tdb")
        for body, position in (("earth", earth), ("sun", sun)):
            found = get_body_barycentric(body, times, ephemeris="builtin")
            position[lacking] = found.xyz.to_value("au").T * _LIGHT_SECONDS_PER_AU
    return earth, sun


WIND = Kind({"n_earth": {}}, "n_earth", {"n_earth": Parameter((0, 20), (-100, 1000))}, mean_wind)
WIND_VARIATIONS = Kind(
    names={"gp_sw": {"cadence": 60.0, "spacing": "log"}},
    forms="gp_sw",
    parameters={
        "log10_A": Parameter((-10, 1), (-40, 5)),
        "gamma": POWER_LAW["gamma"]._replace(prior=(-4, 4)),
    },
    build=wind_variations,
    choices=SPACINGS,
    is_fourier=True,
)
