"""The optimal statistic, its null distribution and sensitivity curves."""

from enterprise_franken.detection._agreement import agreement
from enterprise_franken.detection._chain import read_chain
from enterprise_franken.detection._covariance import CovarianceStatistic, covariance_statistic
from enterprise_franken.detection._dropout import dropout_factors
from enterprise_franken.detection._findings import Analysis, Search
from enterprise_franken.detection._lite import lite, lite_choice
from enterprise_franken.detection._null import NullDistribution
from enterprise_franken.detection._orf import hellings_downs
from enterprise_franken.detection._pairs import Binned, JointFit, Pairs, Spectrum
from enterprise_franken.detection._results import MarginalizedStatistic, OptimalStatistic
from enterprise_franken.detection._runs import Sampling
from enterprise_franken.detection._search import search
from enterprise_franken.detection._sensitivity import sensitivity_curve
from enterprise_franken.detection._statistic import optimal_statistic
from enterprise_franken.detection._tension import tension

__all__ = [
    "Analysis",
    "Binned",
    "CovarianceStatistic",
    "JointFit",
    "MarginalizedStatistic",
    "NullDistribution",
    "OptimalStatistic",
    "Pairs",
    "Sampling",
    "Search",
    "Spectrum",
    "agreement",
    "covariance_statistic",
    "dropout_factors",
    "hellings_downs",
    "lite",
    "lite_choice",
    "optimal_statistic",
    "read_chain",
    "search",
    "sensitivity_curve",
    "tension",
]
