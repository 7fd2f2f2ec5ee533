"""The optimal statistic, its null distributions and sensitivity curves. Start at `optimal_statistic`."""

from enterprise_franken.detection.statistic._components import Components
from enterprise_franken.detection.statistic._covariance import CovarianceStatistic, covariance_statistic
from enterprise_franken.detection.statistic._lite import lite, lite_choice
from enterprise_franken.detection.statistic._modes import unit_power_law
from enterprise_franken.detection.statistic._null import NullDistribution
from enterprise_franken.detection.statistic._optimal import optimal_statistic
from enterprise_franken.detection.statistic._orf import hellings_downs
from enterprise_franken.detection.statistic._pair_covariance import MOST_PULSARS
from enterprise_franken.detection.statistic._pairs import Binned, JointFit, Pairs, Spectrum
from enterprise_franken.detection.statistic._results import MarginalizedStatistic, OptimalStatistic
from enterprise_franken.detection.statistic._sensitivity import SensitivityCurve, sensitivity_curve
from enterprise_franken.detection.statistic._shuffles import Shuffled

__all__ = [
    "MOST_PULSARS",
    "Binned",
    "Components",
    "CovarianceStatistic",
    "JointFit",
    "MarginalizedStatistic",
    "NullDistribution",
    "OptimalStatistic",
    "Pairs",
    "SensitivityCurve",
    "Shuffled",
    "Spectrum",
    "covariance_statistic",
    "hellings_downs",
    "lite",
    "lite_choice",
    "optimal_statistic",
    "sensitivity_curve",
    "unit_power_law",
]
