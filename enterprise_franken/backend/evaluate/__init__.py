"""Step 4: a parameter vector -> a log-likelihood. `Evaluator` is the interface."""

from enterprise_franken.backend.evaluate._by_columns import OnCommon, PulsarLikelihood
from enterprise_franken.backend.evaluate._enterprise import EnterpriseEvaluator
from enterprise_franken.backend.evaluate._evaluator import Evaluator
from enterprise_franken.backend.evaluate._gradients import CachedGradients
from enterprise_franken.backend.evaluate._parallel import ParallelSummaries
from enterprise_franken.backend.evaluate._pure import PureEvaluator
from enterprise_franken.backend.evaluate._split import SplitLikelihood, split_likelihood
from enterprise_franken.backend.evaluate.cached._evaluator import CachedEvaluator

__all__ = [
    "CachedEvaluator",
    "CachedGradients",
    "EnterpriseEvaluator",
    "Evaluator",
    "OnCommon",
    "ParallelSummaries",
    "PulsarLikelihood",
    "PureEvaluator",
    "SplitLikelihood",
    "split_likelihood",
]
