"""The public simulator, and the interface of its engines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from enterprise_franken.study._linear import LinearTiming
from enterprise_franken.study._settings import ArraySettings, check_count
from enterprise_franken.study._truth import TruePulsar, draw_pulsars


class Timing(Protocol):
    """Some TOAs of one pulsar and a timing model. No method changes the object."""

    def of_backend(self, backend: str) -> "Timing":
        """Return the TOAs of one backend, with the same timing model."""

    def refit(self, noise: Mapping[str, float], n_red_freqs: int) -> "Timing":
        """Fit the timing model, with whatever white and red noise `noise` gives this pulsar."""

    def pulsar(self) -> Any:
        """Return an enterprise pulsar at this fit."""


@dataclass(frozen=True)
class Simulation:
    """One simulated array, whole and split among PTAs.

    Each pulsar is an enterprise pulsar whose `noisedict` holds its injected white noise.

    Attributes:
        combined: The pulsars with all their TOAs under one timing model: a traditional combination.
        releases: Each PTA's pulsars with its own timing models, keyed "pta1", "pta2", ...
            Pass it to `combine`.
        injected: Every injected value, under enterprise's parameter names.
    """

    combined: list[Any] = field(repr=False)
    releases: dict[str, list[Any]] = field(repr=False)
    injected: dict[str, float] = field(repr=False)


def observe(truth: TruePulsar, settings: ArraySettings) -> Timing:
    """Return a pulsar's TOAs after a first fit that knows only the TOA errors."""
    timing: Timing = LinearTiming.observe(truth)
    return timing.refit({}, settings.n_red_freqs)


def with_white_noise(psr: Any, noise: Mapping[str, float]) -> Any:
    """Give a new pulsar object the white noise of its own backends."""
    keys = (
        f"{psr.name}_{backend}_{kind}"
        for backend in np.unique(psr.backend_flags)
        for kind in ("efac", "log10_t2equad")
    )
    psr.noisedict = {key: noise[key] for key in keys if key in noise}
    return psr


def simulate(
    *,
    n_pulsars: int = 126,
    years: float = 20.0,
    cadence: float = 36.0,
    n_ptas: int = 3,
    gw_log10_A: float | None = -15.7,
    gw_gamma: float = 13 / 3,
    gw_periods: int = 10,
    red_log10_A: tuple[float, float] | None = (-20.0, -12.0),
    red_gamma: tuple[float, float] = (1.0, 6.0),
    n_red_freqs: int = 30,
    toa_error: float = 100.0,
    toa_error_scatter: float = 0.1,
    efac: float = 1.0,
    log10_spin: tuple[float, float] = (2.47, 3.0),
    log10_spindown: tuple[float, float] = (-17.0, -15.0),
    parallax: tuple[float, float] = (0.5, 2.0),
    engine: str = "linear",
    seed: int = 0,
) -> Simulation:
    """Simulate an array of pulsars, and split its TOAs among PTAs. The defaults are the paper's.

    The timing model has position, parallax, spin and spin-down. It is fitted by weighted least
    squares to all TOAs, and again to each PTA's. A pair of numbers is the range of a uniform draw
    for each pulsar.

    Args:
        n_pulsars: The number of pulsars, on a Fibonacci lattice.
        years: The span, from 2010 on.
        cadence: TOAs a year, evenly spaced.
        n_ptas: The number of PTAs, which take the TOAs in turn.
        gw_log10_A: The Hellings-Downs background's strain amplitude at 1/yr, or None for no background.
        gw_gamma: Its spectral index.
        gw_periods: Its longest period, in spans. Its shortest is two TOA spacings.
        red_log10_A: The amplitudes of the pulsars' red noise, or None for no red noise.
        red_gamma: Their spectral indices.
        n_red_freqs: The number of red-noise frequencies, multiples of 1/span.
        toa_error: The mean TOA error, in ns.
        toa_error_scatter: The standard deviation of the TOA errors, as a fraction of their mean.
        efac: The ratio of the white noise to the TOA errors.
        log10_spin: Spin frequencies, in log10 Hz.
        log10_spindown: Spin-down rates, in log10 Hz/s.
        parallax: Parallaxes, in mas.
        engine: "linear" fits a linearised timing model with the Earth's real orbit. "pint" writes
            par and tim files and fits them with PINT, offline; it needs the `pint` extra.
        seed: The same seed gives the same noise and background, with either engine.

    Returns:
        The pulsars as `.combined` and `.releases`, and the `.injected` values.

    Raises:
        FrankenError: If a setting is out of range, or leaves a PTA too few TOAs to fit.
    """
    settings = ArraySettings(**{name: value for name, value in locals().items() if name != "seed"})
    check_count("seed", seed, 0)
    injected = {} if gw_log10_A is None else {"gw_log10_A": gw_log10_A, "gw_gamma": gw_gamma}
    combined = []
    releases: dict[str, list[Any]] = {label: [] for label in settings.labels}
    for truth in draw_pulsars(settings, np.random.SeedSequence(seed)):
        injected |= truth.injected
        timing = observe(truth, settings)
        combined.append(with_white_noise(timing.pulsar(), truth.injected))
        for label, release in releases.items():
            own = timing.of_backend(label).refit({}, n_red_freqs)
            release.append(with_white_noise(own.pulsar(), truth.injected))
    return Simulation(combined, releases, injected)
