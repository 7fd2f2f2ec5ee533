"""Solving with one block's white noise in JAX, in time linear in its TOAs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken.backend._linalg import invert
from enterprise_franken.backend._parameters import Scalars

# Fewer windows than this cost less as ordinary columns.
_FEWEST_WINDOWS = 12


class Epochs(NamedTuple):
    """ECORR epochs in clusters of those that overlap, each cluster padded to the largest."""

    slot: Any  # (layers, TOAs): flat index of each epoch that a TOA is in, out of range for none
    log10_ecorr: Scalars  # (clusters, width)


class Windows(NamedTuple):
    """Design columns, such as DMX, that share no TOA and no epoch, and so stay orthogonal under any N."""

    slot: Any  # (TOAs,): the one such column that reaches each TOA or its epoch, out of range for none
    value: Any  # (TOAs,): its entry there
    norm: Any  # (windows,): the columns' whitened lengths at a typical white noise


def cluster_epochs(members: sparse.csr_array, log10_ecorr: Scalars) -> Epochs:
    count, cluster = connected_components(members.T @ members, directed=False)
    order = np.argsort(cluster, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cluster[order], cluster[order])
    width = rank.max() + 1
    padded = Scalars(*(np.zeros((count, width), dtype=a.dtype) for a in log10_ecorr))
    for target, values in zip(padded, log10_ecorr, strict=True):
        target[cluster, rank] = values
    per_toa = np.diff(members.indptr)
    toa = np.repeat(np.arange(len(per_toa)), per_toa)
    slot = np.full((per_toa.max(), len(per_toa)), count * width)
    slot[np.arange(len(toa)) - members.indptr[toa], toa] = (cluster * width + rank)[members.indices]
    return Epochs(slot, padded)


def find_windows(design: np.ndarray, epochs: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `design` to treat as `Windows`, taking the shortest first, and their `slot`."""
    count, group = connected_components(
        sparse.block_array([[None, epochs], [epochs.T, None]]), directed=False
    )
    group, used, none = group[: len(design)], (design != 0).T, design.shape[1]
    slot = np.full(count, none)
    windows: list[int] = []
    for column in np.argsort(used.sum(axis=1), kind="stable"):
        groups = group[used[column]]
        if np.all(slot[groups] == none):
            slot[groups] = len(windows)
            windows.append(column)
    found = np.array(windows if len(windows) >= _FEWEST_WINDOWS else [], dtype=int)
    return found, np.minimum(slot[group], len(found))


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


class Noise(_EcorrNoise):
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
