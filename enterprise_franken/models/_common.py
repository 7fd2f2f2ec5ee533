"""The process that all pulsars share, named `gw`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from enterprise.signals import gp_bases, gp_priors, gp_signals, parameter, utils

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import check_choice, check_count, check_gamma, check_log10_amplitude

# The correlated likelihood factorises one dense matrix, which takes 13 GB at this many rows.
_MAX_CORRELATED_COLUMNS = 40_000


@dataclass(frozen=True)
class CommonProcess:
    """The keywords of `curn` and `hd` that shape the common process. Its priors are those of `model_2a`."""

    n_gwbfreqs: int
    psd: str
    gamma: float | None
    log10_A: float | None

    def __post_init__(self) -> None:
        check_count("n_gwbfreqs", self.n_gwbfreqs)
        check_choice("psd", self.psd, ("powerlaw", "spectrum"))
        if self.gamma is not None:
            check_gamma("gamma_common", self.gamma)
        if self.log10_A is not None:
            check_log10_amplitude("log10_A_common", self.log10_A)
        if self.psd == "spectrum" and (self.gamma, self.log10_A) != (None, None):
            raise FrankenError('psd="spectrum" has no power law: leave out gamma_common and log10_A_common.')

    def uncorrelated(self, span: float) -> Any:
        """The signal on the frequencies k / `span`, with `span` in s."""
        return gp_signals.BasisGP(self._spectrum(), self._basis(span), name="gw")

    def hellings_downs(self, span: float, psrs: Sequence[Any]) -> Any:
        """As `uncorrelated`, with correlations between `psrs`."""
        if (most := _MAX_CORRELATED_COLUMNS // (2 * len(psrs))) < self.n_gwbfreqs:
            raise FrankenError(
                f"n_gwbfreqs={self.n_gwbfreqs} is too many to correlate among {len(psrs)} pulsars. "
                f"The limit is {most}, and searches use 14 to 30."
            )
        return gp_signals.BasisCommonGP(self._spectrum(), self._basis(span), utils.hd_orf(), name="gw")

    def _basis(self, span: float) -> Any:
        return gp_bases.createfourierdesignmatrix_red(nmodes=self.n_gwbfreqs, Tspan=span)

    def _spectrum(self) -> Any:
        if self.psd == "spectrum":
            rho = parameter.Uniform(-10, -4, size=self.n_gwbfreqs)("gw_log10_rho")
            return gp_priors.free_spectrum(log10_rho=rho)
        log10_A = parameter.Uniform(-18, -11) if self.log10_A is None else parameter.Constant(self.log10_A)
        gamma = parameter.Uniform(0, 7) if self.gamma is None else parameter.Constant(self.gamma)
        return gp_priors.powerlaw(log10_A=log10_A("gw_log10_A"), gamma=gamma("gw_gamma"))
