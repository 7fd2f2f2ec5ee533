"""What correlations add to the pulsars' own likelihoods: (zᵀz - zᵀ K⁻¹ z - ln det K) / 2.

z is the whitened data and K its covariance, as in `kernels.correlated_system`. Many rows of K are
those of the identity but for terms whose squares are lost in rounding. These *weak* rows are not
factorised. Their first-order effect is exact: they shift the other rows' data by what they predict.

Large products go through SciPy's BLAS. NumPy has a second thread pool, and the two slow each other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend.kernels import Summary, cholesky, correlated_system, with_border

# The most that the weak rows' second-order terms may add up to, when K is factorised and in an update.
# An array's log-likelihood is of order 1e7, so one unit in its last place is 2e-9.
_NEGLIGIBLE, _NEGLIGIBLE_IN_UPDATE = 1e-8, 1e-7
# K is padded to one of this many sizes, each compiled once. With its border, each is a multiple of
# the step, so that its columns are aligned in memory.
_SIZES, _STEP = 20, 16


@jax.jit
def _factorise(*system: Any) -> tuple[jax.Array, jax.Array]:
    """The factor of the bordered K in Fortran order, and its diagonal and last row."""
    factor = cholesky(correlated_system(*system))
    return factor.ravel(order="F"), jnp.stack([factor.diagonal(), factor[-1]])


def _padded_size(needed: int, total: int) -> int:
    """The sizes are evenly spaced in area, so they are closest where a row costs most."""
    bordered = _STEP * np.ceil((total + 1) * np.sqrt(np.arange(1, _SIZES + 1) / _SIZES) / _STEP)
    return min(int(bordered[np.searchsorted(bordered, needed + 1)]) - 1, total)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return blas.dgemm(1.0, right.T, left.T).T


def _second_moments(root: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Z + X Xᵀ for each pulsar, where Z = rootᵀ root and X = rootᵀ data: how hard it pulls on others."""
    filtered = data[:, None] @ root
    return root.swapaxes(1, 2) @ root + filtered.swapaxes(1, 2) * filtered


class Coupling:
    """K, factorised at one point, and the value at points where only a few pulsars differ.

    An update is always made from this factor, never from another update, so no error builds up.
    """

    def __init__(
        self, x: np.ndarray, summary: Summary, spectra: np.ndarray, orfs: np.ndarray, device: Any
    ) -> None:
        self.x, self.spectra, self.orfs = x, spectra, orfs
        root, data = summary.root, summary.data
        self._root = root
        cost = ((root @ self._reach(_second_moments(root, data))) * root).sum(axis=-1).ravel()
        order = np.argsort(cost)
        needed = cost.size - np.searchsorted(np.cumsum(cost[order]), _NEGLIGIBLE)
        rows = np.sort(order[::-1][: _padded_size(int(needed), cost.size)])
        self._owner, self._local = np.divmod(rows, data.shape[1])
        self._kept = np.zeros(data.shape, dtype=bool)
        self._kept[self._owner, self._local] = True

        self._squares = (data**2 * self._kept).sum(axis=1)
        self._weak = ((data * ~self._kept)[:, None] @ root)[:, 0]
        predicted = self._predicted(self._weak)
        shifted = data - (root @ predicted[..., None])[..., 0]
        system = with_border(root[self._kept], shifted[self._kept], self._owner, orfs, np)
        with jax.default_device(device):
            self._flat, edges = _factorise(*system, spectra)
        pivots, solved = np.asarray(edges)[:, :-1]
        self._cost = float(solved @ solved + 2 * np.log(pivots).sum())  # zᵀ K⁻¹ z + ln det K
        self.value = 0.5 * (self._squares.sum() + np.vdot(self._weak, predicted) - self._cost)
        self._exposure: np.ndarray | None = None
        self._solved: dict[int, np.ndarray] = {}
        self._products: dict[tuple[int, int], np.ndarray] = {}

    def _predicted(self, filtered: np.ndarray) -> np.ndarray:
        """Each pulsar's modes, as the others' filtered data X predict them to first order."""
        return (self.orfs @ filtered * self.spectra[:, None]).sum(axis=0)

    def _reach(self, moments: np.ndarray) -> np.ndarray:
        """Σ_b Γ(a, b)² φ moments[b] φ, for each pulsar a."""
        flat = moments.reshape(len(moments), -1)
        terms = zip(self.spectra, self.orfs, strict=True)
        return np.sum(
            [_product(orf**2, flat).reshape(moments.shape) * np.outer(p, p) for p, orf in terms], axis=0
        )

    def _solve(self, pulsar: int) -> np.ndarray:
        """L⁻¹ [the pulsar's columns of I, z's covariance with its modes, z], by columns."""
        if pulsar not in self._solved:
            count, size = len(self._owner), self._kept.shape[1]
            factor = np.asarray(self._flat).reshape(count + 1, count + 1, order="F")
            own = np.flatnonzero(self._owner == pulsar)
            solved = np.zeros((count + 1, 2 * size + 1), order="F")
            solved[own, self._local[own]] = 1.0
            solved[:-1, size:-1] = self._root[self._kept] * (
                self.orfs[:, self._owner, pulsar].T @ self.spectra
            )
            solved[:, :-1] = blas.dtrsm(1.0, factor, solved[:, :-1], lower=1, overwrite_b=1)
            solved[:, -1], solved[-1] = factor[-1], 0.0
            self._solved[pulsar] = solved
        return self._solved[pulsar]

    def _inner(self, a: int, b: int) -> np.ndarray:
        if (a, b) not in self._products:
            self._products[a, b] = blas.dgemm(1.0, self._solve(a), self._solve(b), trans_a=1)
            self._products[b, a] = self._products[a, b].T
        return self._products[a, b]

    def updated(self, summary: Summary, pulsars: list[int]) -> float | None:
        """The value with these pulsars' summaries replaced, or None if that makes weak rows matter.

        Their old rows are taken out of K, and their new ones are conditioned on the rest.
        """
        root, data = summary.root[pulsars], summary.data[pulsars]
        if self._exposure is None:
            weak = self._root * ~self._kept[..., None]
            self._exposure = self._reach(weak.swapaxes(1, 2) @ weak)
        if np.sum(self._exposure[pulsars] * _second_moments(root, data)) > _NEGLIGIBLE_IN_UPDATE:
            return None

        size, count = data.shape[1], data.size
        blocks = np.array([[self._inner(a, b) for b in pulsars] for a in pulsars]).swapaxes(1, 2)
        old, modes = np.s_[:size], np.s_[size:-1]
        old_old, old_modes, modes_modes = (
            blocks[:, i, :, j].reshape(count, count) for i, j in ((old, old), (old, modes), (modes, modes))
        )
        # These pulsars' weak rows go too, so the rest's data get back what those had predicted.
        weak, undone = self._weak.copy(), self._weak[pulsars].ravel()
        weak[pulsars] = 0.0
        predicted = self._predicted(weak)
        modes_data = blocks[:, modes, 0, -1].ravel()
        restored = (modes_modes * undone).sum(axis=1)
        old_data = blocks[:, old, 0, -1].ravel() + (old_modes * undone).sum(axis=1)

        removal, failed = lapack.dpotrf(old_old + np.diag(~self._kept[pulsars].ravel()), 1)
        removed = blas.dtrsm(1.0, removal, np.column_stack([old_modes, old_data]), lower=1)
        explained = blas.dgemm(1.0, removed, removed, trans_a=1)
        cost = self._cost + undone @ (2 * modes_data + restored) - explained[-1, -1]

        # Given the rest, the modes of these pulsars have this mean, and this covariance beyond their own.
        mean = modes_data + restored - explained[:-1, -1] + predicted[pulsars].ravel()
        covariance = np.subtract(explained[:-1, :-1], modes_modes, order="C")
        between = np.einsum("cab,ck->kab", self.orfs[:, pulsars][:, :, pulsars], self.spectra)
        covariance.reshape(len(pulsars), size, -1, size)[:, np.arange(size), :, np.arange(size)] += between

        def whiten(matrix: np.ndarray) -> np.ndarray:
            return (root @ matrix.reshape(len(pulsars), size, -1)).reshape(count, -1)

        factor, failed_again = lapack.dpotrf(whiten(whiten(covariance).T) + np.eye(count), 1)
        if failed or failed_again:
            return -np.inf
        surprise = blas.dtrsv(factor, data.ravel() - whiten(mean).ravel(), lower=1)
        cost += surprise @ surprise + 2 * np.log(removal.diagonal() * factor.diagonal()).sum()
        squares = np.delete(self._squares, pulsars).sum() + np.vdot(data, data)
        return float(0.5 * (squares + np.vdot(weak, predicted) - cost))
