"""What every way of evaluating the likelihood offers."""

from abc import ABC, abstractmethod

import numpy as np


class Evaluator(ABC):
    """The log-likelihood of one model.

    To rounding, a value depends on the point alone: not on earlier calls, nor on other threads.
    """

    @abstractmethod
    def __call__(self, x: np.ndarray) -> float:
        """The value at a parameter vector, or -inf where it is undefined."""

    @abstractmethod
    def where(self) -> str:
        """Where the work is done, for `backend_summary`."""
