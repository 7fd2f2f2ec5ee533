"""Solve with white noise, in time linear in the TOAs."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels._arrays import Array, namespace, segment_sum
from enterprise_franken.backend.kernels._linalg import invert
from enterprise_franken.backend.kernels._parametric import Scalars
from enterprise_franken.backend.kernels._pulsar import SMALLEST_VARIANCE


class Variances(NamedTuple):
    """A sum of terms EFAC² (scales_errors σ² + EQUAD²). TOAs of one kind have the same terms."""

    squared_errors: Array  # (TOAs,)
    kind: Array  # (TOAs,)
    has_term: Array  # (kinds, terms)
    scales_errors: Array  # (terms,)
    efac: Scalars
    log10_equad: Scalars

    def at(self, x: Array) -> Array:
        """Each TOA's variance in s², from a NumPy or JAX vector."""
        scale = self.efac.at(x) ** 2
        factor = self.has_term @ (scale * self.scales_errors)
        floor = self.has_term @ (scale * 100.0 ** self.log10_equad.at(x))
        return factor[self.kind] * self.squared_errors + floor[self.kind]


class Epochs(NamedTuple):
    """ECORR epochs in clusters of those that overlap, each cluster padded to the largest."""

    slot: Array  # (layers, TOAs): flat index of each epoch that a TOA is in, out of range for none
    log10_ecorr: Scalars  # (clusters, width)


class Windows(NamedTuple):
    """Design columns, such as DMX windows, that share no TOA or epoch, and so are orthogonal under any N."""

    slot: Array  # (TOAs,): the one such column that reaches each TOA or its epoch, out of range for none
    value: Array  # (TOAs,): its entry there
    norm: Array  # (windows,): the columns' whitened lengths at a typical white noise


def log_ecorr_variance(log10_ecorr: Array) -> Array:
    """ln ECORR², which stays finite for a `log10_ecorr` of -inf: that means no ECORR."""
    return namespace(log10_ecorr).maximum(np.log(100) * log10_ecorr, np.log(SMALLEST_VARIANCE))


class _EcorrNoise:
    """Solves with N = diag(variance) + ECORR by the Woodbury identity."""

    def __init__(self, variance: Array, epochs: Epochs | None, x: Array) -> None:
        xp = namespace(variance, x)
        self._weights, self._epochs = 1 / variance, epochs
        self.logdet = xp.log(variance).sum()
        if epochs is None:
            return
        log_variance = log_ecorr_variance(epochs.log10_ecorr.at(x))
        count, width = log_variance.shape
        slots = count * width
        pairs = (epochs.slot[:, None] * width + epochs.slot % width).ravel()
        weights = xp.tile((self._weights * (epochs.slot < slots)).ravel(), len(epochs.slot))
        shared = segment_sum(weights, pairs, slots * width)
        inner = xp.reshape(shared, (count, width, width)) + xp.exp(-log_variance)[..., None] * xp.eye(width)
        self._inverse: Array
        self._inverse, logdet = (1 / inner, xp.log(inner)) if width == 1 else invert(inner)
        self.logdet += logdet.sum() + log_variance.sum()

    def solve(self, rows: Array) -> Array:
        """rows N⁻¹, for `rows` of shape (k, TOAs)."""
        if self._epochs is None:
            return rows * self._weights
        xp, (count, width, _) = namespace(rows, self._inverse), self._inverse.shape
        # With the TOAs as the first axis, whole rows are gathered, which is several times as fast.
        weights, slots = self._weights[:, None], self._epochs.slot
        weighted = rows.T * weights
        sums = xp.asarray(sum(segment_sum(weighted, slot, count * width) for slot in slots))
        offsets = (self._inverse @ sums.reshape(count, width, -1)).reshape(count * width, -1)
        offsets = xp.concatenate([offsets, 0 * offsets[:1]])
        return (
            weighted - weights * reduce(add, (offsets.take(slot, axis=0, mode="clip") for slot in slots))
        ).T


class BlockNoise(_EcorrNoise):
    """Solves with N after marginalising the `Windows`, whose `logdet` is relative to a typical noise."""

    def __init__(self, variance: Array, epochs: Epochs | None, windows: Windows | None, x: Array) -> None:
        super().__init__(variance, epochs, x)
        self._windows = windows
        if windows is not None:
            self._solved = super().solve(windows.value[None])[0]
            self._squares = segment_sum(self._solved * windows.value, windows.slot, len(windows.norm))
            self.logdet += namespace(self._squares).log(self._squares / windows.norm**2).sum()

    def solve(self, rows: Array) -> Array:
        if self._windows is None:
            return super().solve(rows)
        slot = self._windows.slot
        fitted = segment_sum((rows * self._solved).T, slot, len(self._squares)).T / self._squares
        return super().solve(rows) - namespace(fitted).pad(fitted, ((0, 0), (0, 1)))[:, slot] * self._solved
