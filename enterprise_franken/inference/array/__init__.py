"""A whole model's posterior: in two stages if its pulsars share only common processes, and otherwise jointly.

Start at `sampling_of`.
"""

from enterprise_franken.inference.array._choice import check_noise, noise_of, sampling_of
from enterprise_franken.inference.array._errors import Influence, variance_of
from enterprise_franken.inference.array._one_stage import OneStage
from enterprise_franken.inference.array._two_stages import TwoStages

__all__ = [
    "Influence",
    "OneStage",
    "TwoStages",
    "check_noise",
    "noise_of",
    "sampling_of",
    "variance_of",
]
