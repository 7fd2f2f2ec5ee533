"""Posteriors, Bayes factors, MAP fits and PTMCMC runs.

`mcmc` has the moves. `noise` samples each pulsar alone, and `array` a whole model from those draws.
"""

from enterprise_franken.inference._convergence import Convergence, diagnose
from enterprise_franken.inference._parallel import Alone, abort_together, communicator, on_first_rank, world
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference._sampling import run_posterior, sample_posterior, with_noise_of
from enterprise_franken.inference._settings import PosteriorSettings
from enterprise_franken.inference.evidence import BayesFactor, bayes_factor, run_bayes_factor
from enterprise_franken.inference.fit import MapFit, fit_map
from enterprise_franken.inference.noise import (
    Noise,
    NoiseSettings,
    read_header,
    run_noise,
    sample_noise,
    span_of,
)
from enterprise_franken.inference.ptmcmc import RunSettings, check_run_folder, sample
from enterprise_franken.inference.store import check_folder

__all__ = [
    "Alone",
    "BayesFactor",
    "Convergence",
    "MapFit",
    "Noise",
    "NoiseSettings",
    "Posterior",
    "PosteriorSettings",
    "RunSettings",
    "abort_together",
    "bayes_factor",
    "check_folder",
    "check_run_folder",
    "communicator",
    "diagnose",
    "fit_map",
    "on_first_rank",
    "read_header",
    "run_bayes_factor",
    "run_noise",
    "run_posterior",
    "sample",
    "sample_noise",
    "sample_posterior",
    "span_of",
    "with_noise_of",
    "world",
]
