"""The processes that all pulsars share: `gw`, and any further ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from enterprise.signals import gp_bases, gp_signals, parameter, utils

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import check_count, check_function, check_gamma, check_log10_amplitude
from enterprise_franken.models._spectra import check_psd, has_power_law, named_spectrum

# The correlated likelihood factorises one dense matrix, which takes 13 GB at this many rows.
_MAX_CORRELATED_COLUMNS = 40_000
_POWER_LAW = {"log10_A": parameter.Uniform(-18, -11), "gamma": parameter.Uniform(0, 7)}
_ORFS = ("hd", "monopole", "dipole", "gw_monopole", "gw_dipole", "st")
_EXAMPLE = "my_orf() or my_orf(a=parameter.Uniform(0, 1))"


def _orf(orf: Any) -> Any:
    if orf in ("hd", "monopole", "dipole"):
        return getattr(utils, f"{orf}_orf")()
    if isinstance(orf, str):
        from enterprise_extensions import model_orfs

        return getattr(model_orfs, f"{orf}_orf")()
    return orf


def _further(also: Any) -> dict[str, Any]:
    """Each further process's name and correlations."""
    if isinstance(also, str):
        also = [name.strip() for name in also.split(",")]
    if not isinstance(also, Mapping | list | tuple | None) or not all(isinstance(n, str) for n in also or ()):
        raise FrankenError(
            f'also takes names, such as ("monopole", "dipole"), or a dictionary from any name to '
            f"a correlation. It is {also!r}."
        )
    further = dict(also) if isinstance(also, Mapping) else {name: name for name in also or ()}
    if len(further) < len(also or ()) or "gw" in further:
        raise FrankenError(f"Each process of also={also!r} needs a name of its own, other than gw.")
    for orf in further.values():
        check_function("Each correlation of also", orf, (*_ORFS, "crn"), _EXAMPLE)
    return further


@dataclass(frozen=True)
class CommonProcess:
    """The keywords of `curn` and `hd` that shape the common processes. The priors are those of `model_2a`."""

    n_gwbfreqs: int
    psd: Any
    gamma: float | None
    log10_A: float | None
    orf: Any = None  # None for an uncorrelated process
    also: Any = None

    def __post_init__(self) -> None:
        check_count("n_gwbfreqs", self.n_gwbfreqs)
        check_psd(self.psd)
        if self.gamma is not None:
            check_gamma("gamma_common", self.gamma)
        if self.log10_A is not None:
            check_log10_amplitude("log10_A_common", self.log10_A)
        if not has_power_law(self.psd) and (self.gamma, self.log10_A) != (None, None):
            which = 'psd="spectrum" has no power law' if self.psd == "spectrum" else "psd is your own"
            raise FrankenError(
                f"{which}: leave out gamma_common and log10_A_common. priors= can fix any parameter."
            )

    @property
    def names(self) -> list[str]:
        return ["gw", *_further(self.also)]

    def signals(self, span: float, pulsars: int) -> list[Any]:
        """On the frequencies k / `span`, with `span` in s."""
        if self.orf is not None and (most := _MAX_CORRELATED_COLUMNS // (2 * pulsars)) < self.n_gwbfreqs:
            raise FrankenError(
                f"n_gwbfreqs={self.n_gwbfreqs} is too many to correlate among {pulsars} pulsars. "
                f"The limit is {most}, and searches use 14 to 30."
            )
        further = _further(self.also)
        if self.orf in further.values():
            raise FrankenError(
                f"also repeats orf={self.orf!r}, and no data can tell the two processes apart."
            )
        basis = gp_bases.createfourierdesignmatrix_red(nmodes=self.n_gwbfreqs, Tspan=span)
        grid = self.n_gwbfreqs, span
        processes = [("gw", named_spectrum(self.psd, "gw", self._power_law(), *grid), self.orf)]
        processes += [
            (name, named_spectrum("powerlaw", name, _POWER_LAW, *grid), orf) for name, orf in further.items()
        ]
        return [
            gp_signals.BasisGP(spectrum, basis, name=name)
            if orf in (None, "crn")
            else gp_signals.BasisCommonGP(spectrum, basis, _orf(orf), name=name)
            for name, spectrum, orf in processes
        ]

    def _power_law(self) -> dict[str, Any]:
        given = {"log10_A": self.log10_A, "gamma": self.gamma}
        return _POWER_LAW | {
            key: parameter.Constant(value) for key, value in given.items() if value is not None
        }


def check_orf(orf: Any) -> None:
    """Refuse what cannot be the correlations of `hd`."""
    if orf is None or (isinstance(orf, str) and orf in ("crn", "curn")):
        raise FrankenError(f"orf={orf!r} is no correlation. For an uncorrelated process, use curn.")
    check_function("orf", orf, _ORFS, _EXAMPLE)
