"""Posteriors, Bayes factors, MAP fits and PTMCMC runs.

`mcmc` has the moves. `noise` is the first stage, which samples each pulsar's noise separately. `array` is
the second, which samples a whole model by reweighting those draws. docs/method.md explains both.
"""

from enterprise_franken.inference._convergence import diagnose, variance_of_mean
from enterprise_franken.inference._density import Density, density_of, sampled_model
from enterprise_franken.inference._parallel import Alone, abort_together, communicator, on_first_rank, world
from enterprise_franken.inference._pool import WorkerPool, now_and_then, worker_pool
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference._record import Record, software
from enterprise_franken.inference._sampling import run_posterior, sample_posterior
from enterprise_franken.inference._settings import PosteriorSettings
from enterprise_franken.inference._stored_noise import (
    likeliest_common,
    use_noise_of,
    variances_of_mean,
    weights_by_pulsar,
)
from enterprise_franken.inference.array import check_noise, noise_of
from enterprise_franken.inference.evidence import BayesFactor, bayes_factor, run_bayes_factor
from enterprise_franken.inference.fit import MapFit, fit_map, with_large_pulsars_held
from enterprise_franken.inference.noise import (
    MODEL,
    Noise,
    NoiseSettings,
    choose_model,
    options_with_noise,
    read_header,
    run_noise,
    sample_noise,
    span_of,
)
from enterprise_franken.inference.ptmcmc import RunSettings, check_run_folder, sample
from enterprise_franken.inference.store import Draws, check_folder, file_name

__all__ = [
    "MODEL",
    "Alone",
    "BayesFactor",
    "Density",
    "Draws",
    "MapFit",
    "Noise",
    "NoiseSettings",
    "Posterior",
    "PosteriorSettings",
    "Record",
    "RunSettings",
    "WorkerPool",
    "abort_together",
    "bayes_factor",
    "check_folder",
    "check_noise",
    "check_run_folder",
    "choose_model",
    "communicator",
    "density_of",
    "diagnose",
    "file_name",
    "fit_map",
    "likeliest_common",
    "noise_of",
    "now_and_then",
    "on_first_rank",
    "options_with_noise",
    "read_header",
    "run_bayes_factor",
    "run_noise",
    "run_posterior",
    "sample",
    "sample_noise",
    "sample_posterior",
    "sampled_model",
    "software",
    "span_of",
    "use_noise_of",
    "variance_of_mean",
    "variances_of_mean",
    "weights_by_pulsar",
    "with_large_pulsars_held",
    "worker_pool",
    "world",
]
