"""Runs of PTMCMCSampler that can be killed, resumed and repeated."""

from enterprise_franken.inference.ptmcmc._sampling import RunSettings, check_run_folder, sample

__all__ = ["RunSettings", "check_run_folder", "sample"]
