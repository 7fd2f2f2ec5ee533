"""Checks of a result: do the datasets, the pulsars and the releases tell the same story?"""

from enterprise_franken.detection.checks._agreement import agreement
from enterprise_franken.detection.checks._dropout import dropout_factors
from enterprise_franken.detection.checks._reconstruction import (
    EpochAverages,
    Reconstructed,
    Reconstruction,
    reconstruct,
)
from enterprise_franken.detection.checks._tension import tension

__all__ = [
    "EpochAverages",
    "Reconstructed",
    "Reconstruction",
    "agreement",
    "dropout_factors",
    "reconstruct",
    "tension",
]
