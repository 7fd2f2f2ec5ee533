"""A sampler that uses a PTA model's structure, and runs until it has converged. Start at `sample_posterior`.

`target` arranges the posterior, `sweep` moves the chains on it, and `Run` decides what they do next.
"""

from enterprise_franken.inference.posterior._folder import RECORD, check_folder
from enterprise_franken.inference.posterior._posterior import Posterior
from enterprise_franken.inference.posterior._run import Run
from enterprise_franken.inference.posterior._sampling import (
    PosteriorSettings,
    drive,
    run_posterior,
    sample_posterior,
    sampled_model,
)

__all__ = [
    "RECORD",
    "Posterior",
    "PosteriorSettings",
    "Run",
    "check_folder",
    "drive",
    "run_posterior",
    "sample_posterior",
    "sampled_model",
]
