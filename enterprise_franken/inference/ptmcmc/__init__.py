"""Runs of PTMCMCSampler that can be killed, resumed and repeated."""

from enterprise_franken.inference.ptmcmc._run_folder import implied_options
from enterprise_franken.inference.ptmcmc._sampling import (
    RunSettings,
    RunSummary,
    check_run_folder,
    diagnose_run,
    sample,
)

__all__ = ["RunSettings", "RunSummary", "check_run_folder", "diagnose_run", "implied_options", "sample"]
