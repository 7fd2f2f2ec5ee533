"""An enterprise PTA's likelihood on JAX. Start at `accelerate`.

Each step is a folder: `describe` reads enterprise's objects, `plan` turns what it found into arrays,
`kernels` holds the mathematics, and `evaluate` calls the kernels. `CompiledModel` joins them.
"""

import os

import jax

from enterprise_franken._launcher import is_launched
from enterprise_franken.backend._likelihood import JaxLikelihood
from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend._noise_terms import (
    Landmarks,
    ProcessTerm,
    SeparateTerms,
    landmarks,
    noise_terms,
    separate_terms,
)
from enterprise_franken.backend._objective import Objective, objective
from enterprise_franken.backend._projection import Projected, project
from enterprise_franken.backend._pta import AcceleratedPTA, accelerate, compiled
from enterprise_franken.backend.runtime import find_device, one_blas_thread

# A log-likelihood near 1e7 must be right to 1e-3, which float32 cannot hold.
jax.config.update("jax_enable_x64", True)
if is_launched():  # By default, the first rank to start would take three quarters of a GPU that they share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__all__ = [
    "AcceleratedPTA",
    "CompiledModel",
    "JaxLikelihood",
    "Landmarks",
    "Objective",
    "ProcessTerm",
    "Projected",
    "SeparateTerms",
    "accelerate",
    "compiled",
    "find_device",
    "landmarks",
    "noise_terms",
    "objective",
    "one_blas_thread",
    "project",
    "separate_terms",
]
