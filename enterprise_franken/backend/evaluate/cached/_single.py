"""`kernels.summarise` for one pulsar, straight through LAPACK.

When a sampler moves one pulsar, this takes less time than JAX needs to dispatch a call.
"""

from typing import Any

import jax
import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend.kernels import SMALLEST_VARIANCE, Summary, varying_gram
from enterprise_franken.backend.plan import PulsarPlan

_REMEMBERED_GRAMS = 2  # the accepted point's and the latest proposal's


class Variance:
    """φ of each of one pulsar's columns, as a NumPy function of the parameter vector."""

    def __init__(self, plan: PulsarPlan) -> None:
        spectra = plan.spectra
        self._indices = spectra.indices
        self._offset = spectra.offset
        uses = spectra.index_of[..., None] == self._indices
        self._slopes = (spectra.slope[..., None] * uses).sum(axis=0)
        self._formulas = plan.formulas

    def __call__(self, x: np.ndarray) -> np.ndarray:
        variance = np.exp(self._offset + self._slopes @ x[self._indices]).sum(axis=0)
        if self._formulas:
            for columns, formula in self._formulas:
                np.add.at(variance, columns, formula(x))
            variance[variance < 0] = np.nan
        return np.maximum(variance, SMALLEST_VARIANCE, out=variance)


class SinglePulsar:
    def __init__(self, plan: PulsarPlan, device: Any) -> None:
        self._plan = plan
        self._variance = Variance(plan)
        self._own, self._size = len(plan.diagonal), len(plan.mixing)
        self._with_variance: Any = (
            np.s_[: self._own] if plan.diagonal.all() else np.flatnonzero(plan.diagonal)
        )
        self._arrays = jax.device_put(plan.varying.arrays, device) if plan.varying else None
        self._grams: dict[bytes, tuple[np.ndarray, float]] = {}

    def _gram(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        varying = self._plan.varying
        if varying is None:
            return self._plan.gram, self._plan.constant
        key = x[varying.indices].tobytes()
        found = self._grams.pop(key, None)
        if found is None:
            gram, constant = varying_gram(self._arrays, x, varying.inputs(x))
            found = np.asarray(gram), float(constant)
            if len(self._grams) == _REMEMBERED_GRAMS:
                del self._grams[next(iter(self._grams))]
        self._grams[key] = found
        return found

    def summarise(self, x: np.ndarray) -> Summary:
        """The summary, without the leading axis. Where it is undefined, `lnlike` is not finite."""
        variance = self._variance(x)
        gram, constant = self._gram(x)
        matrix, own = gram.copy(), variance[self._with_variance]
        pivots = matrix.reshape(-1)[:: len(matrix) + 1]
        pivots[self._with_variance] += 1 / own
        # The transpose is in Fortran order, so LAPACK works in place; `matrix` becomes Lᵀ.
        _, failed = lapack.dpotrf(matrix.T, 1, 0, 1)
        if failed:
            return Summary(-np.inf, 0.0, 0.0, 1.0)
        solved = matrix[:-1, -1]
        lnlike = constant + 0.5 * (solved @ solved - np.log(own).sum()) - np.log(pivots[: self._own]).sum()
        if not self._size:
            return Summary(lnlike, None, None, None)

        target, block = variance[self._own :], np.s_[self._own : -1]
        root = (np.triu(matrix[block, block]) @ self._plan.mixing)[::-1]
        second, failed = lapack.dpotrf((root * target) @ root.T + np.eye(self._size), 1)
        if failed:
            return Summary(-np.inf, 0.0, 0.0, 1.0)
        both = blas.dtrsm(1.0, second, np.column_stack([root, solved[self._own :][::-1]]), lower=1)
        root, data = both[:, :-1], both[:, -1]
        return Summary(lnlike - 0.5 * data @ data - np.log(second.diagonal()).sum(), root, data, target)
