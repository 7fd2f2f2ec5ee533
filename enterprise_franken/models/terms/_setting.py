"""What the terms share: the pulsar that they are built for, their TOAs, parameters and frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from enterprise.signals import gp_priors, parameter

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import MAX_FREQUENCIES
from enterprise_franken.models._parameters import selection_of
from enterprise_franken.models._term import USUAL_COUNT, Parameter, Prior, Term, matches
from enterprise_franken.pulsar import flag_of
from enterprise_franken.readers import band_mask

if TYPE_CHECKING:
    from enterprise_franken.models._origin import Origin

# The parameters that several kinds of term have.
POWER_LAW = {"log10_A": Parameter((-20, -11), (-40, -5)), "gamma": Parameter((0, 7), (-15, 15))}
EVENT_AMPLITUDE = Parameter((-10, -2), (-40, 0))
EVENT_DATE = Parameter((-math.inf, math.inf), (30_000, 100_000))
LOG10_DAYS = (-3, 5)
DM_INDEX = Parameter(2.0, (-15, 15))
SPACINGS = {"spacing": ("harmonic", "even", "log")}


@dataclass(frozen=True)
class Setting:
    """One pulsar in its array.

    Attributes:
        array_span: In s: the inverse of the lowest common frequency.
        n_rnfreqs: The user's number of red-noise frequencies, if any.
        heeds_dmx: False for the basic model, which takes no account of fixed DM windows.
        red_psd: The spectrum of the red noise.
    """

    psr: Any
    origins: Sequence["Origin"]
    array_span: float
    n_rnfreqs: int | None
    heeds_dmx: bool
    red_psd: Any = "powerlaw"

    @property
    def span(self) -> float:
        """The pulsar's, in s."""
        return float(np.ptp(self.psr.toas))

    @property
    def dispersed(self) -> np.ndarray:
        """(n_toa,), the TOAs that still hold the changes of DM. Fixed DMX values have taken them out."""
        return np.any([o.mask & (not self.heeds_dmx or o.dmx != "fixed") for o in self.origins], axis=0)

    def dispersed_only(self, term: Term) -> dict[str, Any]:
        """The keywords that keep a change of DM to the `dispersed` TOAs, if there are any."""
        mask = self.dispersed
        if term.priors.get("idx", 2.0) != 2.0 or mask.all() or not mask.any():
            return {}
        return {"selection": selection_of({"": mask})}

    def count(self, term: Term, span: float) -> int:
        """How many harmonics of a span in s reach a term's highest frequency."""
        count = max(math.ceil(term.highest * span - 1e-6), 1) if term.highest else term.count(span)
        return self.checked(count or USUAL_COUNT, term)

    def checked(self, count: int, term: Term) -> int:
        """Refuse a number of frequencies that would exhaust the memory."""
        if count > 2 * MAX_FREQUENCIES:
            raise FrankenError(
                f"{self.psr.name}: {term.name} would have {count} frequencies, beyond the limit of "
                f"{2 * MAX_FREQUENCIES}. Lower its count in the noise file, or set its components in a "
                "description file (noise_model=PATH)."
            )
        return count

    def check_radio_frequencies(self, term: Term, cure: str) -> None:
        """Refuse a chromatic term where it would be infinite."""
        if not (self.psr.freqs > 0).all():
            raise FrankenError(
                f"{self.psr.name} has TOAs with no radio frequency, so it cannot have {term.name}. {cure}."
            )


def selected(term: Term, psr: Any, origins: Sequence["Origin"]) -> np.ndarray:
    """(n_toa,), the TOAs of an instrumental term."""
    mask = np.any([origin.mask & (origin.label in term.labels) for origin in origins], axis=0)
    if term.band:
        mask &= (psr.freqs > term.band[0]) & (psr.freqs <= term.band[1])
    elif term.group:
        groups = flag_of(psr, term.flag).astype(str)
        if term.flag == "group" and (groups[mask] == "").any():
            groups = np.where(groups == "", np.asarray(psr.backend_flags).astype(str), groups)
        mask &= np.isin(groups, [name for name in set(groups[mask].tolist()) if matches(name, term.group)])
    elif term.name.startswith("basis_ecorr_"):
        backends = np.asarray(psr.backend_flags).astype(str)
        mask &= band_mask(term.name.removeprefix("basis_ecorr_"), psr.freqs, backends)
    return mask


def free_or_fixed(prior: Prior) -> Any:
    """enterprise's parameter class for a prior."""
    return parameter.Uniform(*prior) if isinstance(prior, tuple) else parameter.Constant(prior)


def parameters_of(term: Term) -> dict[str, Any]:
    """The keywords of an event's waveform. A fixed index or sign is a plain number, not a parameter."""
    priors = {**term.priors, **(term.values if term.held else {})}
    return {
        key: prior if key in ("idx", "sign_param") and not isinstance(prior, tuple) else free_or_fixed(prior)
        for key, prior in priors.items()
    }


def power_law(term: Term) -> Any:
    """The spectrum of a Fourier term."""
    return gp_priors.powerlaw(**{key: free_or_fixed(term.priors[key]) for key in ("log10_A", "gamma")})


def frequency_grid(term: Term, count: int, span: float) -> dict[str, Any]:
    """The keywords of enterprise's Fourier bases for `count` frequencies from 1 / `span`, in s."""
    grid: dict[str, Any] = {"nmodes": count, "Tspan": span}
    if term.spacing == "even" and term.cadence and count > 1:
        grid["fmax"] = 1 / (term.cadence * 86400)
    return grid | {"logf": term.spacing == "log"}
