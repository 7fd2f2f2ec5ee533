"""The numbers of a search for correlations. Nothing here writes a file or draws a page.

`statistic` measures the correlations, and `checks` asks whether to believe them. Both take samples
through `read_chain`. The package `search` puts them in order for `franken detect`.
"""

from enterprise_franken.detection._chain import ChainSamples, choose_draws, read_chain
from enterprise_franken.detection.checks import (
    EpochAverages,
    Reconstructed,
    Reconstruction,
    agreement,
    dropout_factors,
    reconstruct,
    tension,
)
from enterprise_franken.detection.statistic import (
    MOST_PULSARS,
    Binned,
    Components,
    CovarianceStatistic,
    JointFit,
    MarginalizedStatistic,
    NullDistribution,
    OptimalStatistic,
    Pairs,
    SensitivityCurve,
    Shuffled,
    Spectrum,
    covariance_statistic,
    hellings_downs,
    lite,
    lite_choice,
    optimal_statistic,
    sensitivity_curve,
    unit_power_law,
)

__all__ = [
    "MOST_PULSARS",
    "Binned",
    "ChainSamples",
    "Components",
    "CovarianceStatistic",
    "EpochAverages",
    "JointFit",
    "MarginalizedStatistic",
    "NullDistribution",
    "OptimalStatistic",
    "Pairs",
    "Reconstructed",
    "Reconstruction",
    "SensitivityCurve",
    "Shuffled",
    "Spectrum",
    "agreement",
    "choose_draws",
    "covariance_statistic",
    "dropout_factors",
    "hellings_downs",
    "lite",
    "lite_choice",
    "optimal_statistic",
    "read_chain",
    "reconstruct",
    "sensitivity_curve",
    "tension",
    "unit_power_law",
]
