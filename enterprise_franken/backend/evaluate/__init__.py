"""Step 4: a parameter vector -> a log-likelihood. `Evaluator` is the interface."""

from enterprise_franken.backend.evaluate._gradients import ChangedTerms
from enterprise_franken.backend.evaluate._pure import PureEvaluator
from enterprise_franken.backend.evaluate._shares import Shares
from enterprise_franken.backend.evaluate.cached._evaluator import CachedEvaluator

__all__ = ["CachedEvaluator", "ChangedTerms", "PureEvaluator", "Shares"]
