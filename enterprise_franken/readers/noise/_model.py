"""What a release says of one pulsar's noise, beyond each backend's white noise."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Process:
    """A power-law process whose delay goes as (1400 MHz / radio frequency) ** `index`.

    Any value that the release does not give, or gives in another convention, is None.
    """

    index: float
    log10_A: float | None = None
    gamma: float | None = None
    components: int | None = None


@dataclass(frozen=True)
class Dip:
    """An exponential dip: `t0` and its prior range `window` in MJD, amplitude in s, `tau` in days."""

    index: float
    window: tuple[float, float] | None = None
    t0: float | None = None
    log10_Amp: float | None = None
    log10_tau: float | None = None


@dataclass(frozen=True)
class ReleaseNoise:
    """One dataset's noise model.

    Attributes:
        processes: Those of "red", "dm" and "chrom" that the release has.
        dips: Its exponential dips.
        band_ecorr: log10 ECORR in s, by the PPTA's band name, such as "20CM_uwl".
        unused: Every other key that has a value, without the pulsar's name.
        span: The time span in s of the dataset as read, to which `components` refers.
        equad: The convention that the user stated, if any.
    """

    processes: dict[str, Process] = field(default_factory=dict)
    dips: tuple[Dip, ...] = ()
    band_ecorr: dict[str, float] = field(default_factory=dict)
    unused: dict[str, Any] = field(default_factory=dict)
    span: float = 0.0
    equad: str | None = None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ReleaseNoise":
        """Undo `dataclasses.asdict` and a trip through JSON."""
        processes = {kind: Process(**values) for kind, values in stored["processes"].items()}
        dips = tuple(
            Dip(**dip | {"window": dip["window"] and tuple(dip["window"])}) for dip in stored["dips"]
        )
        return replace(cls(**stored), processes=processes, dips=dips)
