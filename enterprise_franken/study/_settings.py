"""What a simulated array and a study are made of. The defaults are the paper's."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from enterprise_franken._errors import FrankenError

ENGINES = ("linear", "pint")
TIMING_PARAMETERS: tuple[str, ...] = ("Offset", "RAJ", "DECJ", "PX", "F0", "F1")
_MOST = {
    "n_pulsars": 10_000,
    "n_ptas": 1000,
    "gw_periods": 10_000,
    "n_red_freqs": 10_000,
    "n_gwbfreqs": 10_000,
    "realizations": 1_000_000,
}
# The TOAs of an array, and the numbers in any one matrix of its simulation.
_MOST_TOAS, _MOST_NUMBERS = 50_000_000, 1_000_000_000


def _option(default: Any, description: str, *, kw_only: bool = False, **extra: Any) -> Any:
    return field(default=default, kw_only=kw_only, metadata={"help": description, **extra})


def _refuse(name: str, value: Any, wanted: str) -> FrankenError:
    return FrankenError(f"{name} (--{name.replace('_', '-').lower()}) must be {wanted}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`, and a size that no computer could finish."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise _refuse(name, value, f"a whole number of at least {least}")
    if int(value) > _MOST.get(name, math.inf):
        raise _refuse(name, value, f"at most {_MOST[name]:,}")


def _check_number(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise _refuse(name, value, f"a number from {low:g} to {high:g}")


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    try:
        first, last = value
        valid = bool(low <= first <= last <= high)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise _refuse(name, value, f"a lowest and a highest value between {low:g} and {high:g}")


@dataclass(frozen=True)
class ArraySettings:
    """The arguments of `simulate`."""

    n_pulsars: int = _option(126, "pulsars, on a Fibonacci lattice")
    years: float = _option(20.0, "span of the data")
    cadence: float = _option(36.0, "TOAs a year, over all PTAs")
    n_ptas: int = _option(3, "PTAs that take the TOAs in turn")
    gw_log10_A: float | None = _option(-15.7, "amplitude of the background", without="background")
    gw_gamma: float = _option(13 / 3, "spectral index of the background")
    gw_periods: int = _option(10, "longest period of the background, in spans")
    red_log10_A: tuple[float, float] | None = _option(
        (-20.0, -12.0), "amplitudes of red noise", without="red-noise"
    )
    red_gamma: tuple[float, float] = _option((1.0, 6.0), "spectral indices of red noise")
    n_red_freqs: int = _option(30, "frequencies of red noise, injected and fitted")
    toa_error: float = _option(100.0, "mean TOA error in ns")
    toa_error_scatter: float = _option(0.1, "standard deviation of the TOA errors over their mean")
    efac: float = _option(1.0, "injected EFAC")
    log10_spin: tuple[float, float] = _option((2.47, 3.0), "spin frequencies, log10 Hz")
    log10_spindown: tuple[float, float] = _option((-17.0, -15.0), "spin-down rates, log10 Hz/s")
    parallax: tuple[float, float] = _option((0.5, 2.0), "parallaxes in mas")
    engine: str = _option("linear", "what fits the timing models", choices=ENGINES)
    stagger: float = _option(
        0.0, "years by which each PTA starts and ends after the one before", kw_only=True
    )

    def __post_init__(self) -> None:
        for name in ("n_pulsars", "n_ptas", "gw_periods", "n_red_freqs"):
            check_count(name, getattr(self, name), 1)
        # The built-in Earth orbit ends in 2100.
        _check_number("years", self.years, 1, 89)
        _check_number("cadence", self.cadence, 1, 3650)
        if self.gw_log10_A is not None:
            _check_number("gw_log10_A", self.gw_log10_A, -30, -11)
        _check_number("gw_gamma", self.gw_gamma, 0, 7)
        if self.red_log10_A is not None:
            _check_range("red_log10_A", self.red_log10_A, -30, -11)
        _check_range("red_gamma", self.red_gamma, 0, 7)
        _check_number("toa_error", self.toa_error, 1, 1e6)
        _check_number("toa_error_scatter", self.toa_error_scatter, 0, 0.3)
        _check_number("efac", self.efac, 0.1, 10)
        _check_range("log10_spin", self.log10_spin, -1, 3.5)
        _check_range("log10_spindown", self.log10_spindown, -20, -12)
        _check_range("parallax", self.parallax, 0, 100)
        if self.engine not in ENGINES:
            raise _refuse("engine", self.engine, " or ".join(map(repr, ENGINES)))
        self._check_size()
        # Any more would leave years that no PTA observes.
        _check_number("stagger", self.stagger, 0, self.years / self.n_ptas)
        each = min(map(self.turns.count, range(self.n_ptas))) if self.stagger else self.n_toas // self.n_ptas
        if each < 2 * len(TIMING_PARAMETERS) or self.cadence / self.n_ptas <= 4:
            raise FrankenError(
                f"Each PTA would have {each} TOAs, {self.cadence / self.n_ptas:.3g} a year. A fit of position"
                f" and parallax needs at least {2 * len(TIMING_PARAMETERS)}, and more than 4 a year. Raise"
                " years (--years) or cadence (--cadence), or lower n_ptas (--n-ptas)."
            )

    def _check_size(self) -> None:
        toas, periods = self.n_pulsars * self.n_toas, 0 if self.gw_log10_A is None else self.gw_periods
        for size, most, what, remedy in (
            (toas, _MOST_TOAS, "TOAs", "n_pulsars"),
            (toas * periods, _MOST_NUMBERS, "samples of the background", "gw_periods"),
            (
                2 * self.n_red_freqs * self.n_toas,
                _MOST_NUMBERS,
                "numbers in one red-noise basis",
                "n_red_freqs",
            ),
        ):
            if size > most:
                raise FrankenError(
                    f"The array would have {size:,} {what}, and the limit is {most:,}. "
                    f"Lower {remedy}, years or cadence."
                )

    @property
    def n_toas(self) -> int:
        """The TOAs of one pulsar, both ends of the span included."""
        return math.floor(self.years * self.cadence) + 1

    @property
    def turns(self) -> list[int]:
        """The number of the PTA that takes each TOA. Those that are observing at the time take turns."""
        last = self.n_toas - 1
        step = self.stagger / self.years * last
        spans = [
            (round(pta * step), round(last - (self.n_ptas - 1 - pta) * step)) for pta in range(self.n_ptas)
        ]
        observing = ([p for p, (a, b) in enumerate(spans) if a <= toa <= b] for toa in range(self.n_toas))
        return [ptas[toa % len(ptas)] for toa, ptas in enumerate(observing)]

    @property
    def labels(self) -> list[str]:
        """The names of the PTAs, which are also those of their backends."""
        return [f"pta{number + 1}" for number in range(self.n_ptas)]


@dataclass(frozen=True)
class StudySettings(ArraySettings):
    """Everything that decides the numbers of a study's realisations."""

    seed: int = _option(0, "seed of the whole study")
    n_gwbfreqs: int = _option(7, "frequencies of the fitted common process")
    gamma_common: float | None = _option(None, "fix the spectral index of the common process")
    equad: bool = _option(True, "fit an EQUAD beside each EFAC")
    red_noise_penalty: float = _option(2.0, "ln posterior that a pulsar's red noise must gain; 0: plain MAP")
    restarts: int = _option(1, "restarts of each CURN fit")
    noise_restarts: int = _option(0, "restarts of each single-pulsar fit")
    n_curves: int = _option(10, "realisations, from the first, that get sensitivity curves")
    lite: bool = _option(True, "run the Lite arm")
    covariance: bool = _option(True, "run the covariance approach")
    shared: bool = _option(True, "run the combination with shared timing")
    marginalize: bool = _option(False, "also sample each CURN posterior, with no penalty; much slower")
    ess: int = _option(100, "effective samples of each parameter in those posteriors")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_pulsars", self.n_pulsars, 3)
        check_count("n_ptas", self.n_ptas, 2)
        check_count("seed", self.seed, 0)
        check_count("n_gwbfreqs", self.n_gwbfreqs, 1)
        check_count("restarts", self.restarts, 0)
        check_count("noise_restarts", self.noise_restarts, 0)
        check_count("n_curves", self.n_curves, 1)
        check_count("ess", self.ess, 1)
        _check_number("red_noise_penalty", self.red_noise_penalty, 0, 1000)
        if self.gamma_common is not None:
            _check_number("gamma_common", self.gamma_common, 0, 7)

    @property
    def arrays(self) -> list[str]:
        """The arrays, and the other methods, that each realisation has a row for."""
        return [
            "combined",
            "frankenstat",
            *self.labels,
            *["lite"] * self.lite,
            *["covariance"] * self.covariance,
            *["shared"] * self.shared,
        ]

    @property
    def sampled(self) -> list[str]:
        """Those of them whose posterior is sampled."""
        return [array for array in self.arrays if self.marginalize and array != "covariance"]
