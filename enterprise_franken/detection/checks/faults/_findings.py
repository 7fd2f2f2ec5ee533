"""What a check returns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from enterprise_franken.backend.plan import listed
from enterprise_franken.pulsar import Edit

_MOST_LINES = 20
_STATISTICS = {
    "variance": "Whitened residuals have a variance of",
    "jitter": "Daily means of the whitened residuals have a variance of",
    "correlation": "Successive whitened residuals have a correlation of",
}


@dataclass(frozen=True)
class Trace:
    """The points and the line of a finding's figure.

    Attributes:
        mjd: The dates of the points. Their `value` and `error` are in s, or in σ for whitened residuals.
        paired: Whether each is a difference from other data of the same pulsars and dates. If not, it is
            a difference from the fitted noise.
        line: The fitted fault, as (MJD, value) at its corners.
    """

    mjd: list[float]
    value: list[float]
    error: list[float]
    paired: list[bool]
    line: list[tuple[float, float]]

    @staticmethod
    def of(mjd: Any, value: Any, error: Any, paired: Any = False, line: Any = ()) -> "Trace":
        """From arrays, or one value for all the points."""
        mjd, value, error, paired = (each.tolist() for each in np.broadcast_arrays(mjd, value, error, paired))
        return Trace(mjd, value, error, paired, [(float(date), float(size)) for date, size in line])


@dataclass(frozen=True)
class Effect:
    """How far the HD S/N and the common process's mean log10 A move when a finding is mended.

    Each pulsar's own noise is held fixed. An entry is None where it cannot be estimated.
    """

    snr: float | None = None
    log10_A: float | None = None


@dataclass(frozen=True)
class Finding:
    """A lead: something in the data that the noise model does not explain.

    Attributes:
        kind: "step", "drift", "stretch" (of dates), "epoch" (one day) or "outlier" (one TOA). Or, for a
            backend's whitened residuals, "variance", "jitter" or "correlation".
        owners: The dataset, telescope or backend that fits best, then any that fit about as well. The last
            is the pulsar itself, or a shared signal, if all the data of those dates may have the fault.
        pulsars: Those in which the first owner has the fault.
        mjd: The date of a step or an outlier, or on which the fault starts.
        end_mjd: The date on which it ends, or None.
        size: In s, and at 1400 MHz if it is chromatic. Positive means that the TOAs are late. For whitened
            residuals it is their variance or their correlation.
        error: The standard deviation of `size`.
        p_value: An upper bound on the probability that clean data give so significant a finding anywhere.
        chromatic_index: 2 if it goes as the radio frequency to the power of −2, or 0.
        edits: One that mends it for each instrument named. Only the first has `apply` set.
        effect: What the first would do to the result.
    """

    kind: str
    owners: tuple[str, ...]
    pulsars: tuple[str, ...]
    mjd: float
    end_mjd: float | None
    size: float
    error: float
    p_value: float
    chromatic_index: int = 0
    edits: tuple[Edit, ...] = field(default=(), repr=False)
    effect: Effect = Effect()
    trace: Trace | None = field(default=None, repr=False)

    @property
    def selection(self) -> str:
        """The owners, as one text."""
        return "; or ".join(self.owners)

    @property
    def description(self) -> str:
        """Its kind, size and dates, in words."""
        unit, scale = ("", 1.0) if self.kind in _STATISTICS else (" µs", 1e6)
        digits = max(0, 1 - math.floor(math.log10(self.error * scale)))
        size = f"{self.size * scale:{'+' * bool(unit)}.{digits}f} ± {self.error * scale:.{digits}f}{unit}"
        if not unit:
            return f"{_STATISTICS[self.kind]} {size}"
        start, colour = f"MJD {math.floor(self.mjd)}", " × (1400 MHz / ν)²" * bool(self.chromatic_index)
        dates = f"at {start}" if self.end_mjd is None else f"from {start} to {self.end_mjd:.0f}"
        return f"{self.kind.capitalize()} of {size}{colour} {dates}"

    def __str__(self) -> str:
        p_value = f"= {self.p_value:.1g}" if self.p_value else "< 1e-300"
        return f"{self.description}: {self.selection} (p {p_value})"


@dataclass(frozen=True)
class FaultSearch:
    """What `check` returns. Print it for a list.

    Attributes:
        findings: Those with a p-value under 0.05, the most significant first.
        pulsars: The names of all that were searched.
        effect: That of mending all the findings at once.
        complete: False if there were more faults or outliers than the search lists.
    """

    findings: list[Finding]
    pulsars: tuple[str, ...]
    effect: Effect
    complete: bool
    _about: dict[str, Any] = field(default_factory=dict, repr=False)  # for provenance.json

    @property
    def edits(self) -> list[Edit]:
        """The findings' edits, in their order."""
        return [edit for finding in self.findings for edit in finding.edits]

    def entries(self) -> dict[str, Any]:
        """The result as numbers and text, as the result files hold it."""
        findings = [
            asdict(each)
            | {"selection": each.selection, "description": each.description}
            | {"edits": [edit.to_json() | {"apply": edit.apply} for edit in each.edits]}
            for each in self.findings
        ]
        return {
            "findings": findings,
            "pulsars": self.pulsars,
            "effect": asdict(self.effect),
            "complete": self.complete,
        }

    def __repr__(self) -> str:
        count, where = len(self.findings), listed(list(self.pulsars), 3)
        if not count:
            return f"Nothing stands out in {where}."
        lines = [f"{number}. {each}" for number, each in enumerate(self.findings[:_MOST_LINES], start=1)]
        more = [f"and {count - _MOST_LINES} more"] * (count > _MOST_LINES)
        return "\n".join([f"{count} finding{'s' * (count > 1)} in {where}:", *lines, *more])


def owner_text(owner: object, pulsars: list[str]) -> str:
    return f"{owner}, in {pulsars[0] if len(pulsars) == 1 else f'{len(pulsars)} pulsars'}"
