"""Step 1: enterprise's objects -> plain dataclasses. Start at `describe`.

No other part of the backend reads enterprise's private attributes, and
`tests/backend/test_enterprise_internals.py` pins each one that is read here.
"""

from enterprise_franken.backend.describe._classes import overridden_methods
from enterprise_franken.backend.describe._copies import (
    constants_of,
    copy_models,
    forget,
    forget_likelihood,
    forget_spectra,
    likelihood_of,
)
from enterprise_franken.backend.describe._epochs import epochs_of
from enterprise_franken.backend.describe._functions import describe_call, describe_prior
from enterprise_franken.backend.describe._pulsar import describe, pulsar_of
from enterprise_franken.backend.describe._signals import (
    CW_DELAY,
    Call,
    Correlation,
    Delay,
    GaussianProcess,
    Labels,
    Params,
    PulsarSignals,
    Recipe,
    Rewrite,
    UnsupportedModel,
    WhiteTerm,
)
from enterprise_franken.backend.describe._tracing import rewrite

__all__ = [
    "CW_DELAY",
    "Call",
    "Correlation",
    "Delay",
    "GaussianProcess",
    "Labels",
    "Params",
    "PulsarSignals",
    "Recipe",
    "Rewrite",
    "UnsupportedModel",
    "WhiteTerm",
    "constants_of",
    "copy_models",
    "describe",
    "describe_call",
    "describe_prior",
    "epochs_of",
    "forget",
    "forget_likelihood",
    "forget_spectra",
    "likelihood_of",
    "overridden_methods",
    "pulsar_of",
    "rewrite",
]
