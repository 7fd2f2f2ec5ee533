"""The public simulator, and the interface of its engines."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder
from enterprise_franken.study._settings import ArraySettings, check_count

if TYPE_CHECKING:
    from enterprise_franken.readers.shared_timing import Link
    from enterprise_franken.study._truth import TruePulsar


class TimedToas(Protocol):
    """Some TOAs of one pulsar and a timing model. No method changes the object."""

    def of_backend(self, backend: str) -> "TimedToas":
        """Return the TOAs of one backend, with the same timing model."""

    def refit(self, noise: Mapping[str, float], n_red_freqs: int) -> "TimedToas":
        """Fit the timing model, with whatever white and red noise `noise` gives this pulsar."""

    def pulsar(self) -> Any:
        """Return an enterprise pulsar at this fit."""

    @property
    def period(self) -> float:
        """The pulse period in s."""

    def links(self, timings: Sequence[Any]) -> list[dict[str, "Link"]]:
        """Tie timings of the same pulsar and engine to this one's astrometry and spin."""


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


@contextmanager
def engine_named(name: str) -> Iterator[Callable[["TruePulsar"], Any]]:
    """Yield the function that observes a pulsar, and returns a `TimedToas` at the true timing model."""
    # Imported here, so that `franken study --help` does not wait for enterprise.
    if name == "linear":
        from enterprise_franken.study._linear import LinearTiming

        yield LinearTiming.observe
        return
    if find_spec("pint") is None:
        raise FrankenError("The pint engine needs PINT: pip install 'enterprise_franken[pint]'.")
    from enterprise_franken.study._pint import PintTiming, pint_session

    with pint_session() as scratch:
        yield partial(PintTiming.observe, scratch=scratch)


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
    stagger: float = 0.0,
    partim_dir: str | os.PathLike[str] | None = None,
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
        stagger: The years by which each PTA starts and ends after the one before, up to `years / n_ptas`.
        partim_dir: With the "pint" engine, a new or empty folder in which to keep the par and tim files,
            under `combined/`, `pta1/`, `pta2/`, ...
        seed: The same seed gives the same noise and background, with either engine.

    Returns:
        The pulsars as `.combined` and `.releases`, and the `.injected` values.

    Raises:
        FrankenError: If a setting is out of range, or leaves a PTA too few TOAs to fit. An array
            can have at most 10,000 pulsars and 50 million TOAs.
    """
    from enterprise_franken.study._truth import draw_pulsars  # loads astropy, which --help does not need

    arguments = locals()
    settings = ArraySettings(**{option.name: arguments[option.name] for option in fields(ArraySettings)})
    check_count("seed", seed, 0)
    if partim_dir is not None and engine != "pint":
        raise FrankenError("Only engine='pint' has par and tim files to keep in partim_dir.")
    folder = None if partim_dir is None else check_output_folder(partim_dir)

    injected = {} if gw_log10_A is None else {"gw_log10_A": gw_log10_A, "gw_gamma": gw_gamma}
    arrays: dict[str, list[Any]] = {label: [] for label in ("combined", *settings.labels)}
    with engine_named(engine) as observe:
        for truth in draw_pulsars(settings, np.random.SeedSequence(seed)):
            injected |= truth.injected
            whole = observe(truth).refit({}, n_red_freqs)
            for label, psrs in arrays.items():
                timing = whole if label == "combined" else whole.of_backend(label).refit({}, n_red_freqs)
                psrs.append(with_white_noise(timing.pulsar(), truth.injected))
                if folder is not None:
                    timing.save(folder / label)
    return Simulation(arrays.pop("combined"), arrays, injected)
