"""What correlations add to the pulsars' own likelihoods: (zᵀz - zᵀ K⁻¹ z - ln det K) / 2.

z is the whitened data and K its covariance, as in `kernels.correlated_system`. Many rows of K are
those of the identity but for terms whose squares are lost in rounding. These *weak* rows are not
factorised. Their first-order effect is exact: they shift the other rows' data by what they predict.

K has another size at each point, so it goes straight to LAPACK: JAX would compile for every size.
Only SciPy's BLAS may use threads here. NumPy has a second thread pool, and the two slow each other.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from enterprise_franken.backend.kernels import CORNER, Summary, cross_covariance, read_factor
from enterprise_franken.backend.runtime import one_blas_thread

# The most that the weak rows' second-order terms may add up to, when K is factorised and in an update.
# An array's log-likelihood is of order 1e7, so one unit in its last place is 2e-9.
_NEGLIGIBLE, _NEGLIGIBLE_IN_UPDATE = 1e-8, 1e-7
# With its extra row for z, K's size is a multiple of this, so that its columns are aligned in memory.
_STEP = 8
# Removing a pulsar from K subtracts its part of zᵀz. Up to this size, the cancellation is harmless.
_CANCELS_SAFELY = 1e6


def _bordered_system(
    root: np.ndarray, data: np.ndarray, owner: np.ndarray, spectra: np.ndarray, orfs: np.ndarray
) -> np.ndarray:
    """Return the lower triangle of [[K, z], [zᵀ, CORNER]] in Fortran order; see `correlated_system`."""
    size = len(data)
    matrix = np.empty((size + 1, size + 1))
    columns = orfs[:, :, owner]
    for start, stop in pairwise([*np.flatnonzero(np.diff(owner, prepend=-1)).tolist(), size]):
        correlations = columns[:, owner[start], start:]
        matrix[start:stop, start:-1] = cross_covariance(root[start:stop], root[start:], correlations, spectra)
    matrix.reshape(-1)[:: size + 2] = 1.0
    matrix[:-1, -1], matrix[-1, -1] = data, CORNER
    return matrix.T


def _second_moments(root: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return Z + X Xᵀ for each pulsar, (pulsars, k, k), where Z = Fᵀ C⁻¹ F and X = Fᵀ C⁻¹ r."""
    filtered = data[:, None] @ root
    return root.swapaxes(1, 2) @ root + filtered.swapaxes(1, 2) * filtered


class Coupling:
    """The Cholesky factor of K at one point, with updates for points where only a few pulsars differ.

    An update is always made from this factor, never from another update, so no error builds up.
    """

    def __init__(
        self, x: np.ndarray, summary: Summary, spectra: np.ndarray, orfs: np.ndarray, negligible: float = 0.0
    ) -> None:
        self.x, self.spectra, self.orfs = x, spectra, orfs
        root, data = np.asarray(summary.root), np.asarray(summary.data)
        self._root = root
        with one_blas_thread():
            self._kept = self._strong_rows(data, max(negligible, _NEGLIGIBLE))
            self._owner, self._local = np.nonzero(self._kept)
            self._squares = (data**2 * self._kept).sum(axis=1)
            self._weak = ((data * ~self._kept)[:, None] @ root)[:, 0]
            predicted = self._predicted(self._weak)
            shifted = data - (root @ predicted[..., None])[..., 0]
            system = _bordered_system(root[self._kept], shifted[self._kept], self._owner, spectra, orfs)
        self._factor, failed = lapack.dpotrf(system, lower=1, clean=0, overwrite_a=1)
        # zᵀ K⁻¹ z + ln det K
        self._cost = np.nan if failed else sum(read_factor(self._factor, np.zeros(len(self._owner))))
        self.value = float(0.5 * (self._squares.sum() + np.vdot(self._weak, predicted) - self._cost))
        self._exposure: np.ndarray | None = None
        self._solved: dict[int, np.ndarray] = {}
        self._products: dict[tuple[int, int], np.ndarray] = {}

    def _strong_rows(self, data: np.ndarray, negligible: float) -> np.ndarray:
        """Mask the rows to factorise, (pulsars, k). The others' second-order terms are `negligible`."""
        root = self._root
        cost = ((root @ self._reach(_second_moments(root, data))) * root).sum(axis=-1).ravel()
        order = np.argsort(cost)
        weak = int(np.searchsorted(np.cumsum(cost[order]), negligible))
        weak = max(0, weak - (weak - cost.size - 1) % _STEP)
        kept = np.ones(cost.size, dtype=bool)
        kept[order[:weak]] = False
        return kept.reshape(data.shape)

    def _predicted(self, filtered: np.ndarray) -> np.ndarray:
        """Return Σ_b Γ(a, b) φ X_b: each pulsar's Fourier coefficients as the others predict them."""
        return (self.orfs @ filtered * self.spectra[:, None]).sum(axis=0)

    def _reach(self, moments: np.ndarray) -> np.ndarray:
        """Σ_b Γ(a, b)² φ moments[b] φ, for each pulsar a."""
        flat = moments.reshape(len(moments), -1)
        terms = zip(self.spectra, self.orfs, strict=True)
        return np.sum([(orf**2 @ flat).reshape(moments.shape) * np.outer(p, p) for p, orf in terms], axis=0)

    def _solve(self, pulsar: int) -> np.ndarray:
        """Return L⁻¹ [the pulsar's columns of I, the covariance of z with its modes, z], for K = L Lᵀ."""
        if pulsar not in self._solved:
            count, size = len(self._owner), self._kept.shape[1]
            factor = self._factor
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
            product = blas.dgemm(1.0, self._solve(a), self._solve(b), trans_a=1)
            self._products.update({(a, b): product, (b, a): product.T})
        return self._products[a, b]

    def updated(self, summary: Summary, pulsars: list[int]) -> float | None:
        """The value with these pulsars' summaries replaced, or None if only a new factor would be exact.

        Their old rows are taken out of K, and their new ones are conditioned on the rest.
        """
        root, data = np.asarray(summary.root)[pulsars], np.asarray(summary.data)[pulsars]
        squares = np.delete(self._squares, pulsars).sum() + np.vdot(data, data)
        if self._squares[pulsars].sum() > max(_CANCELS_SAFELY, 10 * squares):
            return None
        if self._exposure is None:
            with one_blas_thread():
                weak = self._root * ~self._kept[..., None]
                self._exposure = self._reach(weak.swapaxes(1, 2) @ weak)
        if not np.sum(self._exposure[pulsars] * _second_moments(root, data)) <= _NEGLIGIBLE_IN_UPDATE:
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
            return None
        surprise = blas.dtrsv(factor, data.ravel() - whiten(mean).ravel(), lower=1)
        cost += surprise @ surprise + 2 * np.log(removal.diagonal() * factor.diagonal()).sum()
        return float(0.5 * (squares + np.vdot(weak, predicted) - cost))
