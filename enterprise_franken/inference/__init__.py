"""MAP fits and PTMCMC runs."""

from enterprise_franken.inference._parallel import communicator, on_first_rank
from enterprise_franken.inference.fit import MapFit, fit_map
from enterprise_franken.inference.ptmcmc import RunSettings, check_run_folder, sample

__all__ = ["MapFit", "RunSettings", "check_run_folder", "communicator", "fit_map", "on_first_rank", "sample"]
