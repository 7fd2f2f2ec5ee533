"""The random part of a simulated array: its pulsars and the delays that are added to their TOAs."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from astropy.coordinates import get_body_barycentric_posvel, golden_spiral_grid
from astropy.time import Time
from scipy.constants import Julian_year as YEAR
from scipy.constants import c as LIGHT
from scipy.constants import day as DAY

from enterprise_franken.study._settings import ArraySettings

FIRST_MJD = 55197.0
REFERENCE_MJD = 56166.0
RADIO_MHZ = 1440.0


@dataclass(frozen=True)
class TruePulsar:
    """One pulsar as it was drawn, observed from the Earth's centre."""

    name: str
    ra: float  # rad
    dec: float  # rad
    parallax: float  # mas
    spin: float  # Hz
    spindown: float  # Hz/s
    epochs: np.ndarray  # (n,), TDB seconds since MJD 0
    earth: np.ndarray  # (n, 6), light-seconds and their rate, from the barycentre
    sun: np.ndarray  # (n, 6)
    errors: np.ndarray  # (n,), s
    backends: np.ndarray  # (n,)
    delays: np.ndarray  # (n,), s: white noise, red noise and background
    injected: dict[str, float]


def direction(ra: float, dec: float) -> np.ndarray:
    """Return the equatorial unit vector."""
    return np.array([np.cos(ra) * np.cos(dec), np.sin(ra) * np.cos(dec), np.sin(dec)])


def power_law(frequencies: np.ndarray, log10_A: float, gamma: float) -> np.ndarray:
    """Return the one-sided spectral density of the residuals, in s²/Hz."""
    return 10 ** (2 * log10_A) / (12 * np.pi**2) * YEAR**3 * (frequencies * YEAR) ** -gamma


def red_basis(toas: np.ndarray, n_freqs: int, log10_A: float, gamma: float) -> np.ndarray:
    """Return (n, 2 n_freqs) sines and cosines, scaled so that their coefficients are standard normal."""
    span = np.ptp(toas)
    frequencies = np.arange(1, n_freqs + 1) / span
    phases = 2 * np.pi * np.outer(toas - toas[0], frequencies)
    scale = np.sqrt(power_law(frequencies, log10_A, gamma) / span)
    return np.hstack([np.sin(phases) * scale, np.cos(phases) * scale])


@lru_cache(maxsize=4)
def _orbits(years: float, n_toas: int) -> tuple[np.ndarray, ...]:
    epochs = FIRST_MJD * DAY + np.linspace(0, years * YEAR, n_toas)
    times = Time(epochs / DAY, format="mjd", scale="tdb")
    states = []
    for body in ("earth", "sun"):
        position, velocity = get_body_barycentric_posvel(body, times, ephemeris="builtin")
        states.append(np.vstack([position.xyz.to_value("m"), velocity.xyz.to_value("m/s")]).T / LIGHT)
    return epochs, *states


def _name(ra: float, dec: float) -> str:
    hours, minutes = divmod(int(np.degrees(ra) * 4), 60)
    degrees, arcminutes = divmod(int(abs(np.degrees(dec)) * 60), 60)
    return f"J{hours:02d}{minutes:02d}{'-' if dec < 0 else '+'}{degrees:02d}{arcminutes:02d}"


def background(settings: ArraySettings, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (pulsars, TOAs) Hellings-Downs delays in s, cut from a series `gw_periods` spans long."""
    if settings.gw_log10_A is None:
        return np.zeros((len(positions), settings.n_toas))
    half_chord = np.clip((1 - positions @ positions.T) / 2, 1e-300, None)
    correlation = 0.5 - half_chord / 4 + 1.5 * half_chord * np.log(half_chord)
    np.fill_diagonal(correlation, 1.0)

    length = settings.gw_periods * (settings.n_toas - 1)
    duration = settings.gw_periods * settings.years * YEAR
    frequencies = np.arange(1, (length + 1) // 2) / duration
    scale = np.sqrt(power_law(frequencies, settings.gw_log10_A, settings.gw_gamma) / duration)
    draws = rng.standard_normal((2, len(positions), frequencies.size))
    cosine, sine = np.linalg.cholesky(correlation) @ draws * scale
    spectrum = np.pad((cosine + 1j * sine) / 2, ((0, 0), (1, 0)))
    series = np.fft.irfft(spectrum, length, norm="forward")
    return series.take(np.arange(settings.n_toas), axis=1, mode="wrap")


def draw_pulsars(settings: ArraySettings, seed: np.random.SeedSequence) -> list[TruePulsar]:
    """Draw an array, sorted by name. Each pulsar and the background have their own random stream."""
    epochs, earth, sun = _orbits(settings.years, settings.n_toas)
    lattice = golden_spiral_grid(settings.n_pulsars)
    sky = sorted(zip(lattice.lon.rad, lattice.lat.rad, strict=True), key=lambda place: _name(*place))
    positions = np.array([direction(*place) for place in sky])
    shared, *streams = np.random.default_rng(seed).spawn(1 + settings.n_pulsars)
    waves = background(settings, positions, shared)
    backends = np.array(settings.labels)[settings.turns]

    pulsars = []
    for (ra, dec), position, wave, rng in zip(sky, positions, waves, streams, strict=True):
        name = _name(ra, dec)
        spin = 10 ** rng.uniform(*settings.log10_spin)
        spindown = -(10 ** rng.uniform(*settings.log10_spindown))
        parallax = rng.uniform(*settings.parallax)
        # The floor keeps a far tail of the normal distribution from giving a negative error.
        scatter = np.maximum(rng.normal(1, settings.toa_error_scatter, epochs.size), 0.05)
        errors = 1e-9 * settings.toa_error * scatter
        delays = wave + settings.efac * errors * rng.standard_normal(epochs.size)
        injected: dict[str, float] = {}
        for label in settings.labels:
            injected |= {f"{name}_{label}_efac": settings.efac, f"{name}_{label}_log10_t2equad": -20.0}
        if settings.red_log10_A is not None:
            log10_A, gamma = rng.uniform(*settings.red_log10_A), rng.uniform(*settings.red_gamma)
            basis = red_basis(epochs + earth[:, :3] @ position, settings.n_red_freqs, log10_A, gamma)
            delays += basis @ rng.standard_normal(basis.shape[1])
            injected |= {f"{name}_red_noise_log10_A": log10_A, f"{name}_red_noise_gamma": gamma}
        pulsars.append(
            TruePulsar(
                name,
                ra,
                dec,
                parallax,
                spin,
                spindown,
                epochs,
                earth,
                sun,
                errors,
                backends,
                delays,
                injected,
            )
        )
    return pulsars
