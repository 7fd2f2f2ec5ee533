"""An enterprise PTA -> a plan of arrays -> JAX kernels.

`_enterprise` describes each pulsar's signals, `_plan` turns the descriptions into arrays, and
`_kernels` does the algebra. `_pure` composes the kernels into one JAX function; `_evaluator`
calls them as a sampler needs them, and remembers what did not change.
"""

import jax

from enterprise_franken.backend._likelihood import JaxLikelihood
from enterprise_franken.backend._posterior import Posterior, posterior
from enterprise_franken.backend._projection import Projected, Projection, project
from enterprise_franken.backend._pta import AcceleratedPTA, accelerate
from enterprise_franken.backend._terms import NoiseTerms, noise_terms
from enterprise_franken.backend._threads import one_blas_thread

# A log-likelihood near 1e7 must be right to 1e-3, which float32 cannot hold.
jax.config.update("jax_enable_x64", True)

__all__ = [
    "AcceleratedPTA",
    "JaxLikelihood",
    "NoiseTerms",
    "Posterior",
    "Projected",
    "Projection",
    "accelerate",
    "noise_terms",
    "one_blas_thread",
    "posterior",
    "project",
]
