"""Solve with white noise, in time linear in the TOAs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.kernels._linalg import invert
from enterprise_franken.backend.kernels._parametric import Scalars


class Variances(NamedTuple):
    """A sum of terms EFAC² (scales_errors σ² + EQUAD²). TOAs of one kind have the same terms."""

    squared_errors: Any  # (TOAs,)
    kind: Any  # (TOAs,)
    has_term: Any  # (kinds, terms)
    scales_errors: Any  # (terms,)
    efac: Scalars
    log10_equad: Scalars

    def at(self, x: Any) -> Any:
        """Each TOA's variance in s², from a NumPy or JAX vector."""
        scale = self.efac.at(x) ** 2
        factor = self.has_term @ (scale * self.scales_errors)
        floor = self.has_term @ (scale * 100.0 ** self.log10_equad.at(x))
        return factor[self.kind] * self.squared_errors + floor[self.kind]


class Epochs(NamedTuple):
    """ECORR epochs in clusters of those that overlap, each cluster padded to the largest."""

    slot: Any  # (layers, TOAs): flat index of each epoch that a TOA is in, out of range for none
    log10_ecorr: Scalars  # (clusters, width)


class Windows(NamedTuple):
    """Design columns, such as DMX, that share no TOA and no epoch, and so stay orthogonal under any N."""

    slot: Any  # (TOAs,): the one such column that reaches each TOA or its epoch, out of range for none
    value: Any  # (TOAs,): its entry there
    norm: Any  # (windows,): the columns' whitened lengths at a typical white noise


class _EcorrNoise:
    """Solves with N = diag(variance) + ECORR by the Woodbury identity."""

    def __init__(self, variance: jax.Array, epochs: Epochs | None, x: jax.Array) -> None:
        self._weights, self._epochs = 1 / variance, epochs
        self.logdet = jnp.log(variance).sum()
        if epochs is None:
            return
        log_variance = np.log(100) * epochs.log10_ecorr.at(x)
        count, width = log_variance.shape
        inner = jnp.zeros((count * width, width))
        for one in epochs.slot:
            for other in epochs.slot:
                both = self._weights * (other < count * width)
                inner = inner.at[one, other % width].add(both, mode="drop")
        inner = inner.reshape(count, width, width) + jnp.exp(-log_variance)[..., None] * jnp.eye(width)
        self._inverse, logdet = (1 / inner, jnp.log(inner)) if width == 1 else invert(inner)
        self.logdet += logdet.sum() + log_variance.sum()

    def solve(self, rows: jax.Array) -> jax.Array:
        """rows N⁻¹, for `rows` of shape (k, TOAs)."""
        if self._epochs is None:
            return rows * self._weights
        count, width, _ = self._inverse.shape
        sums = sum(jax.ops.segment_sum((rows * self._weights).T, s, count * width) for s in self._epochs.slot)
        offsets = jnp.einsum("cij,cjk->kci", self._inverse, jnp.reshape(sums, (count, width, -1)))
        offsets = jnp.pad(offsets.reshape(len(rows), -1), ((0, 0), (0, 1)))
        return (rows - sum(offsets[:, slot] for slot in self._epochs.slot)) * self._weights


class BlockNoise(_EcorrNoise):
    """The same, with the windows marginalised. `logdet` has their part, relative to the typical noise."""

    def __init__(
        self, variance: jax.Array, epochs: Epochs | None, windows: Windows | None, x: jax.Array
    ) -> None:
        super().__init__(variance, epochs, x)
        self._windows = windows
        if windows is not None:
            self._solved = super().solve(windows.value[None])[0]
            self._squares = jax.ops.segment_sum(self._solved * windows.value, windows.slot, len(windows.norm))
            self.logdet += jnp.log(self._squares / windows.norm**2).sum()

    def solve(self, rows: jax.Array) -> jax.Array:
        if self._windows is None:
            return super().solve(rows)
        slot = self._windows.slot
        fitted = jax.ops.segment_sum((rows * self._solved).T, slot, len(self._squares)).T / self._squares
        return super().solve(rows) - jnp.pad(fitted, ((0, 0), (0, 1)))[:, slot] * self._solved
