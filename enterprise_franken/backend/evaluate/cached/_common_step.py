"""Steps that move the parameters which pulsars share, such as the common process's amplitude.

These reach only a few of each pulsar's columns, its *tail*. The others are marginalised once for
each value of the pulsar's own parameters, which leaves small matrices for the step itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend.evaluate._shares import summarise_to_numpy
from enterprise_franken.backend.evaluate.cached._single import Variance
from enterprise_franken.backend.kernels import LogLinear, Summary
from enterprise_franken.backend.plan import PulsarPlan, stack_pulsars
from enterprise_franken.backend.runtime import one_blas_thread


def _tail(pulsar: PulsarPlan, shared: np.ndarray) -> np.ndarray:
    """A mask of the columns that a shared parameter reaches, and of those that go with them."""
    tail = ((pulsar.spectra.slope != 0) & shared[pulsar.spectra.index_of]).any(axis=(0, 1))
    tail[len(pulsar.diagonal) :] = True
    for columns, formula in pulsar.formulas:
        tail[columns] |= shared[formula.indices].any()
    return tail


def common_step(pulsars: Sequence[PulsarPlan], shared: np.ndarray, device: Any) -> "CommonStep | None":
    """The shortcut for pulsars with fixed Gram matrices, if their tails are alike and leave something out."""
    if not (pulsars and shared.any()):
        return None
    tails = [_tail(pulsar, shared) for pulsar in pulsars]
    straddles = any(
        tail[columns].any() != tail[columns].all()
        for pulsar, tail in zip(pulsars, tails, strict=True)
        for columns, _ in pulsar.formulas
    )
    if straddles or len({tail.sum() for tail in tails}) > 1 or any(tail.all() for tail in tails):
        return None
    return CommonStep(pulsars, tails, shared, device)


class CommonStep:
    def __init__(
        self, pulsars: Sequence[PulsarPlan], tails: list[np.ndarray], shared: np.ndarray, device: Any
    ) -> None:
        self._heads: list[tuple[Any, ...]] = []
        shortened = []
        self._owners = np.zeros((len(shared), len(pulsars)), dtype=bool)
        for index, (pulsar, tail) in enumerate(zip(pulsars, tails, strict=True)):
            head, kept = np.flatnonzero(~tail), np.flatnonzero(np.append(tail, True))
            blocks = [
                np.asfortranarray(pulsar.gram[np.ix_(i, j)])
                for i, j in ((head, head), (head, kept), (kept, kept))
            ]
            self._heads.append((Variance(pulsar), head, pulsar.constant, *blocks))
            self._owners[pulsar.indices, index] = ~shared[pulsar.indices]
            shortened.append(
                replace(
                    pulsar,
                    gram=blocks[-1],
                    spectra=LogLinear(*(table[..., tail] for table in pulsar.spectra)),
                    formulas=[(np.cumsum(tail)[c] - 1, f) for c, f in pulsar.formulas if tail[c].all()],
                    diagonal=pulsar.diagonal[tail[: len(pulsar.diagonal)]],
                )
            )
        self._batches = stack_pulsars(shortened, device)  # of one size, so one batch in this order
        self._grams, self._constants = np.array([p.gram for p in shortened]), np.zeros(len(pulsars))
        self._x = np.full(len(shared), np.nan)
        self._stale = np.ones(len(pulsars), dtype=bool)

    def _marginalise_head(self, index: int, x: np.ndarray) -> None:
        variances, head, constant, head_head, head_tail, tail_tail = self._heads[index]
        variance = variances(x)[head]
        factor, failed = lapack.dpotrf(head_head + np.diag(1 / variance), 1)
        solved = blas.dtrsm(1.0, factor, head_tail, lower=1)
        explained = blas.dgemm(1.0, solved, solved, trans_a=1)
        self._grams[index] = tail_tail - explained
        gain = 0.5 * (explained[-1, -1] - np.log(variance * factor.diagonal() ** 2).sum())
        self._constants[index] = -np.inf if failed else constant + gain

    def summarise(self, x: np.ndarray) -> Summary:
        self._stale |= self._owners[x != self._x].any(axis=0)
        self._x = x.copy()
        with one_blas_thread():
            for index in np.flatnonzero(self._stale):
                self._marginalise_head(index, x)
                self._stale[index] = False
            (only,) = self._batches.arrays.batches
            arrays = self._batches.arrays._replace(
                batches=[only._replace(fixed=(self._grams, self._constants))]
            )
            return summarise_to_numpy(arrays, x, self._batches.inputs(x))
