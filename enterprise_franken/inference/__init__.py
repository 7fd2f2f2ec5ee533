"""Posteriors, Bayes factors, MAP fits and PTMCMC runs."""

from enterprise_franken.inference._convergence import Convergence, diagnose
from enterprise_franken.inference._parallel import Alone, communicator, on_first_rank, world
from enterprise_franken.inference.bridge import BayesFactor, bayes_factor, run_bayes_factor
from enterprise_franken.inference.fit import MapFit, fit_map
from enterprise_franken.inference.posterior import (
    Posterior,
    PosteriorSettings,
    run_posterior,
    sample_posterior,
)
from enterprise_franken.inference.ptmcmc import RunSettings, check_run_folder, sample

__all__ = [
    "Alone",
    "BayesFactor",
    "Convergence",
    "MapFit",
    "Posterior",
    "PosteriorSettings",
    "RunSettings",
    "bayes_factor",
    "check_run_folder",
    "communicator",
    "diagnose",
    "fit_map",
    "on_first_rank",
    "run_bayes_factor",
    "run_posterior",
    "sample",
    "sample_posterior",
    "world",
]
