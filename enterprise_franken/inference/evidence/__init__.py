"""Bayes factors, by bridge sampling along a path from one model to the other. Start at `bayes_factor`."""

from enterprise_franken.inference.evidence._bayes_factor import BayesFactor, bayes_factor, run_bayes_factor

__all__ = ["BayesFactor", "bayes_factor", "run_bayes_factor"]
