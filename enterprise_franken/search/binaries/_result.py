"""The result of a search for binaries."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection.cw import cell_of, strain_times_distance
from enterprise_franken.inference import Posterior


def plain(values: Any) -> Any:
    """Numbers as JSON can hold them, with null for any that is not finite."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


@dataclass(frozen=True)
class Binary:
    """A candidate. Its gravitational-wave `frequency` is in Hz, and its `ra` and `dec` are in radians."""

    frequency: float
    ra: float
    dec: float
    log10_h: float
    log10_Mc: float


class BinarySearch:
    """What `search_cw` returns. Print it for a summary.

    Attributes:
        ln_b: ln of the Bayes factor for one binary and the background, against the background alone.
        ln_b_error: Its Monte Carlo standard error.
        p_value: The chance of so strong a candidate anywhere in the search, if there is no binary.
        ln_p_error: The Monte Carlo standard error of its natural log, which is about its relative error.
        best: The best candidate, with its `frequency` in Hz, `ra` and `dec` in radians, `log10_h` and
            `log10_Mc`. It means little unless `ln_b` and `p_value` say that there is a binary.
        posterior: The `Posterior` of a binary near that frequency, with the background and the pulsar terms.
        tref: The time in s at which the frequency and the phases are given, as `cw_delay` takes it.
        shares: For each pulsar, the posterior mean of what the binary adds to its log-likelihood.
        frequencies: The frequencies in Hz of `fp` and `fe`.
        fp: 2Fp at each of them.
        fe: The largest 2Fe on the sky at each of them.
        converged: Whether all of these are as precise as they should be. If not, `search_cw` has warned.
        entries: All the numbers, as `franken cw` writes them in cw.json.
    """

    def __init__(self, entries: dict[str, Any], posterior: Posterior, about: dict[str, Any]) -> None:
        self.entries, self.posterior, self._about = entries, posterior, about
        self.ln_b: float = entries["ln_b"]
        self.ln_b_error: float = entries["ln_b_error"]
        self.p_value: float = entries["p_value"]
        self.ln_p_error: float = entries["ln_p_error"]
        self.best = Binary(**entries["best"])
        self.tref: float = entries["tref"]
        self.shares: dict[str, float] = entries["shares"]
        self.frequencies, self.fp, self.fe = (
            np.array(entries["statistics"][k]) for k in ("frequencies", "fp", "fe")
        )
        self.converged: bool = not entries["doubts"]

    def upper_limit(self, frequency: float, position: tuple[float, float] | None = None) -> float:
        """The 95% upper limit on the strain h itself, under a prior that is uniform in h.

        It is that of the band that holds the frequency, which is at most 15% and at most 1 / T wide.

        Args:
            frequency: In Hz.
            position: A right ascension and a declination in radians, for the limit in that one of 48 cells
                of the sky. By default the limit is for a binary anywhere in the search.
        """
        limits = self.entries["limits"]
        edges = limits["edges"]
        if not (
            isinstance(frequency, Real)
            and edges[0] * (1 - 1e-9) <= float(frequency) <= edges[-1] * (1 + 1e-9)
        ):
            raise FrankenError(f"The search covers {edges[0]:g} to {edges[-1]:g} Hz, and not {frequency!r}.")
        band = int(np.searchsorted(edges[1:-1], frequency, side="right"))
        log10_h = limits["log10_h"][band]
        if position is not None:
            if self.entries["position"]:
                raise FrankenError(
                    "The search was at one position, so its limits are too. Leave out position."
                )
            if np.shape(position) != (2,) or not (
                math.isfinite(position[0]) and abs(position[1]) <= np.pi / 2
            ):
                raise FrankenError(
                    f"position takes a right ascension and a declination in radians, not {position!r}."
                )
            log10_h = limits["sky_log10_h"][band][cell_of(math.sin(position[1]), position[0])]
        if log10_h is None:
            message = (
                f"The data give no limit at {frequency:g} Hz: the posterior reaches the end of the prior."
            )
            warnings.warn(message, FrankenWarning, stacklevel=2)
            return math.inf
        return float(10**log10_h)

    def excluded_distance(
        self, frequency: float, chirp_mass: float = 1e9, position: tuple[float, float] | None = None
    ) -> float:
        """The luminosity distance in Mpc within which a binary of this chirp mass, in M☉, exceeds the limit.

        It is D = 2 M^{5/3} (π f)^{2/3} / h₉₅. The other arguments are those of `upper_limit`.
        """
        if not (isinstance(chirp_mass, Real) and 1e6 <= float(chirp_mass) <= 1e10):
            raise FrankenError(f"chirp_mass is in solar masses, from 1e6 to 1e10, not {chirp_mass!r}.")
        limit = self.upper_limit(frequency, position)
        return float(strain_times_distance(np.array(frequency), np.log10(chirp_mass))) / limit

    def __repr__(self) -> str:
        best, limits = self.best, self.entries["limits"]
        lines = [
            f"ln B of a binary: {self.ln_b:.2f} ± {max(self.ln_b_error, 0.01):.2f}.",
            f"Global p-value: {self.p_value:.2g}, to a factor of {math.exp(min(self.ln_p_error, 20)):.3g}.",
            f"Best candidate: {best.frequency * 1e9:.3g} nHz, RA {math.degrees(best.ra):.0f}°, "
            f"Dec {math.degrees(best.dec):.0f}°, log10 h {best.log10_h:.2f}.",
        ]
        known = [
            (h, f) for h, f in zip(limits["log10_h"], limits["frequencies"], strict=True) if h is not None
        ]
        if known:
            lines.append(
                f"Lowest 95% limit: h < {10 ** min(known)[0]:.2g}, at {min(known)[1] * 1e9:.3g} nHz."
            )
        if masses := list(filter(None, limits.get("log10_Mc", ()))):
            lines.append(f"Lowest 95% limit on the chirp mass: {10 ** min(masses):.3g} solar masses.")
        return "\n".join([*lines, *(self.entries["doubts"] or ["Converged."])])
