"""Runs of PTMCMCSampler that can be killed, resumed and repeated."""

from enterprise_franken.inference.ptmcmc._run_folder import (
    RECORD,
    RunRecord,
    fingerprints,
    implied_options,
    read_record,
)
from enterprise_franken.inference.ptmcmc._sampling import (
    RunSettings,
    RunSummary,
    check_run_folder,
    diagnose_run,
    sample,
)

__all__ = [
    "RECORD",
    "RunRecord",
    "RunSettings",
    "RunSummary",
    "check_run_folder",
    "diagnose_run",
    "fingerprints",
    "implied_options",
    "read_record",
    "sample",
]
