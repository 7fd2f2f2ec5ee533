"""What correlations add to the pulsars' own likelihoods: (zᵀz - zᵀ K⁻¹ z - ln det K) / 2.

z is the whitened data and K its covariance, as in `_kernels.correlated_system`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend._kernels import Summary, correlated_system
from enterprise_franken.backend._linalg import cholesky, log_diagonal

# A row whose share of correlated variance is below this has 1 + share = 1 to rounding.
_ROUNDING = 2.0**-53
# K is padded to a multiple of this, or of a sixteenth of its full size, to bound the compilations.
_LEAST_STEP = 64


@jax.jit
def _factorise(summary: Summary, spectra: Any, orfs: Any, rows: Any) -> tuple[jax.Array, jax.Array]:
    matrix, squares = correlated_system(summary, spectra, orfs, rows)
    factor = cholesky(matrix)
    return factor.T, 0.5 * (squares - jnp.sum(factor[-1, :-1] ** 2)) - log_diagonal(factor[:-1, :-1])


class Coupling:
    """K, factorised at one point, and the value at points where only a few pulsars differ.

    An update is always made from this factor, never from another update, so no error builds up.
    """

    def __init__(
        self, x: np.ndarray, summary: Summary, spectra: np.ndarray, orfs: np.ndarray, device: Any
    ) -> None:
        self.x, self.spectra, self.orfs = x, spectra, orfs
        self._summary = summary
        share = summary.root**2 @ (np.abs(orfs).max(axis=(1, 2)) @ spectra)
        self._rows = np.flatnonzero(share > _ROUNDING)
        step = min(max(_LEAST_STEP, share.size // 16), share.size)
        padded = np.pad(self._rows, (0, -len(self._rows) % step), constant_values=share.size)
        with jax.default_device(device):
            self._upper, value = _factorise(
                summary._replace(lnlike=None, variance=None), spectra, orfs, padded
            )
        self.value = float(value)
        self._solved: dict[int, np.ndarray] = {}
        self._products: dict[tuple[int, int], np.ndarray] = {}

    def _solve(self, pulsar: int) -> np.ndarray:
        """L⁻¹ [the pulsar's columns of I, z's covariance with its modes from the others], and L⁻¹ z."""
        if pulsar not in self._solved:
            factor = np.asarray(self._upper).T
            size = self._summary.data.shape[1]
            owner, local = np.divmod(self._rows, size)
            right = np.zeros((len(factor), 2 * size), order="F")
            right[np.flatnonzero(owner == pulsar), local[owner == pulsar]] = 1.0
            coupling = self.orfs[:, owner, pulsar].T @ self.spectra
            right[: len(owner), size:] = self._summary.root[owner, local] * coupling
            solved = blas.dtrsm(1.0, factor, right, lower=1, overwrite_b=1)[:-1]
            self._solved[pulsar] = np.vstack([solved.T, factor[-1, :-1]])
        return self._solved[pulsar]

    def _product(self, a: int, b: int) -> np.ndarray:
        if (a, b) not in self._products:
            self._products[a, b] = self._solve(a) @ self._solve(b).T
            self._products[b, a] = self._products[a, b].T
        return self._products[a, b]

    def updated(self, summary: Summary, pulsars: list[int]) -> float:
        """The value with these pulsars' summaries replaced: take them out of K, and condition on the rest."""
        size = self._summary.data.shape[1]
        count = len(pulsars) * size
        blocks = np.array([[self._product(a, b) for b in pulsars] for a in pulsars]).swapaxes(1, 2)
        old, modes = np.s_[:size], np.s_[size:-1]

        def pairs(left: slice, right: slice) -> np.ndarray:
            return blocks[:, left, :, right].reshape(count, count)

        present = np.isin(np.add.outer(np.multiply(pulsars, size), np.arange(size)).ravel(), self._rows)
        removal, failed = lapack.dpotrf(pairs(old, old) + np.diag(~present), 1)
        with_data = blocks[:, old, 0, -1].ravel()
        removed = blas.dtrsm(1.0, removal, np.column_stack([pairs(old, modes), with_data]), lower=1)
        removed_modes, removed_data = removed[:, :-1], removed[:, -1]
        old_data = self._summary.data[pulsars].ravel()[present]
        rest = self.value + 0.5 * (removed_data @ removed_data - old_data @ old_data)
        rest -= np.log(removal.diagonal()).sum()

        # Given the rest, the modes of these pulsars have this mean, and this covariance beyond their own.
        mean = blocks[:, modes, 0, -1].ravel() - removed_modes.T @ removed_data
        covariance = removed_modes.T @ removed_modes - pairs(modes, modes)
        between = np.einsum("cab,ck->abk", self.orfs[:, pulsars][:, :, pulsars], self.spectra)
        covariance.reshape(len(pulsars), size, -1, size)[:, np.arange(size), :, np.arange(size)] += between.T
        root, data = summary.root[pulsars], summary.data[pulsars].ravel()

        def whiten(matrix: np.ndarray) -> np.ndarray:
            return (root @ matrix.reshape(len(pulsars), size, -1)).reshape(count, -1)

        factor, failed_again = lapack.dpotrf(whiten(whiten(covariance).T) + np.eye(count), 1)
        if failed or failed_again:
            return -np.inf
        surprise = blas.dtrsv(factor, data - whiten(mean).ravel(), lower=1)
        return float(rest + 0.5 * (data @ data - surprise @ surprise) - np.log(factor.diagonal()).sum())
