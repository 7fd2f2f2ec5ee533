"""The first stage: each pulsar's noise θ, sampled separately, with a reference prior on the common process.

Start at `sample_noise`. `PulsarSampler` makes the sweeps, and `NoiseRun` holds one pulsar's draws.
"""

from enterprise_franken.inference.noise._draws import (
    LOOSEST_RHAT,
    NoiseRun,
    StoredNoise,
    advance_all,
    remember_noise,
    too_many_draws,
)
from enterprise_franken.inference.noise._model_file import MODEL
from enterprise_franken.inference.noise._reference import SPECTRA
from enterprise_franken.inference.noise._result import Noise, read_header
from enterprise_franken.inference.noise._sampler import PulsarSampler
from enterprise_franken.inference.noise._sampling import (
    NoiseSettings,
    choose_model,
    options_with_noise,
    run_noise,
    sample_noise,
    span_of,
)

__all__ = [
    "LOOSEST_RHAT",
    "MODEL",
    "SPECTRA",
    "Noise",
    "NoiseRun",
    "NoiseSettings",
    "PulsarSampler",
    "StoredNoise",
    "advance_all",
    "choose_model",
    "options_with_noise",
    "read_header",
    "remember_noise",
    "run_noise",
    "sample_noise",
    "span_of",
    "too_many_draws",
]
