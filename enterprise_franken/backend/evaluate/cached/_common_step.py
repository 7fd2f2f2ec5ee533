"""Steps that move the parameters which pulsars share, such as the common process's amplitude.

These change the variance of only a few basis columns (the *tail*). The others (the *head*) are marginalised
once for each value of the pulsar's own parameters, so the step itself needs only a small Schur complement.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.evaluate._parallel import summarise_to_numpy
from enterprise_franken.backend.kernels import Gram, LogLinear, Summary, eliminate, usable_variance
from enterprise_franken.backend.plan import PlacedFormula, PulsarPlan, stack_pulsars
from enterprise_franken.backend.runtime import Device, one_blas_thread


def _tail(pulsar: PulsarPlan, shared: np.ndarray) -> np.ndarray:
    """Return a mask of the correlated columns, and of those whose variance has a shared parameter."""
    reached = (pulsar.spectra.slope != 0) & shared[pulsar.spectra.index_of]
    tail = np.asarray(reached.any(axis=(0, 1)))
    tail[len(pulsar.diagonal) :] = True
    for columns, formula in pulsar.formulas:
        tail[columns] |= shared[formula.indices].any()
    return tail


class _Head(NamedTuple):
    """The columns of a pulsar whose variance no shared parameter changes."""

    pulsar: PulsarPlan
    columns: np.ndarray
    gram: np.ndarray  # the pulsar's, with these columns first


def common_step(pulsars: Sequence[PulsarPlan], shared: np.ndarray, device: Device) -> "CommonStep | None":
    """Return a `CommonStep` for pulsars with fixed Gram matrices, or None if it does not apply or help."""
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
    """Caches each pulsar's Schur complement on its tail, until one of its own parameters changes."""

    def __init__(
        self, pulsars: Sequence[PulsarPlan], tails: list[np.ndarray], shared: np.ndarray, device: Device
    ) -> None:
        self._heads: list[_Head] = []
        shortened = []
        self._owners = np.zeros((len(shared), len(pulsars)), dtype=bool)
        for index, (pulsar, tail) in enumerate(zip(pulsars, tails, strict=True)):
            head = np.flatnonzero(~tail)
            order = np.concatenate([head, np.flatnonzero(np.append(tail, True))])
            gram = np.asfortranarray(pulsar.gram[np.ix_(order, order)])
            self._heads.append(_Head(pulsar, head, gram))
            self._owners[pulsar.indices, index] = ~shared[pulsar.indices]
            shortened.append(
                replace(
                    pulsar,
                    gram=gram[len(head) :, len(head) :],
                    spectra=LogLinear(*(table[..., tail] for table in pulsar.spectra)),
                    formulas=[
                        PlacedFormula(np.cumsum(tail)[c] - 1, f) for c, f in pulsar.formulas if tail[c].all()
                    ],
                    diagonal=pulsar.diagonal[tail[: len(pulsar.diagonal)]],
                )
            )
        self._batches = stack_pulsars(shortened, device)  # of one size, so one batch in this order
        self._grams, self._constants = np.array([p.gram for p in shortened]), np.zeros(len(pulsars))
        self._x = np.full(len(shared), np.nan)
        self._stale = np.ones(len(pulsars), dtype=bool)

    def _marginalise_head(self, index: int, x: np.ndarray) -> None:
        pulsar, head, gram = self._heads[index]
        precision = 1 / usable_variance(pulsar.variance(x)[head])
        step, self._grams[index] = eliminate(gram, slice(len(head)), slice(len(head), None), precision)
        self._constants[index] = pulsar.constant + step.gain

    def summarise(self, x: np.ndarray) -> Summary:
        self._stale |= self._owners[x != self._x].any(axis=0)
        self._x = x.copy()
        with one_blas_thread():
            for index in np.flatnonzero(self._stale):
                self._marginalise_head(index, x)
                self._stale[index] = False
            (only,) = self._batches.arrays.batches
            arrays = self._batches.arrays._replace(
                batches=[only._replace(fixed=Gram(self._grams, self._constants))]
            )
            return summarise_to_numpy(arrays, x, self._batches.inputs(x))
