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
from enterprise_franken.detection.checks.faults import FaultSearch, Finding, check, check_among, find_faults

__all__ = [
    "EpochAverages",
    "FaultSearch",
    "Finding",
    "Reconstructed",
    "Reconstruction",
    "agreement",
    "check",
    "check_among",
    "dropout_factors",
    "find_faults",
    "reconstruct",
    "tension",
]
