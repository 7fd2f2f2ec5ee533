"""A dataset's white noise, for the checks: the release's values, raised where the TOAs scatter more."""

from dataclasses import dataclass, replace

import numpy as np

from enterprise_franken.linalg import whiten
from enterprise_franken.readers import Dataset

#: TOAs of one backend within so many seconds are one observation, as for enterprise's ECORR.
_EPOCH = 1.0


@dataclass(frozen=True, eq=False)
class WhiteCovariance:
    """The covariance of n TOAs: `variance` (n,) in s², and `jitter` (e,) that those of one epoch share.

    Attributes:
        backend: Each TOA's, as a number. Likewise `epoch`.
    """

    variance: np.ndarray
    jitter: np.ndarray
    backend: np.ndarray
    epoch: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> "WhiteCovariance":
        names, backend = np.unique(dataset.backend_flags, return_inverse=True)
        values = [dataset.white.get(str(name), {}) for name in names]
        efac = np.array([own.get("efac", 1.0) for own in values])[backend]
        equad, ecorr = (
            10 ** np.array([own.get(kind, -np.inf) for own in values])[backend]
            for kind in ("log10_t2equad", "log10_ecorr")
        )
        order = np.lexsort((dataset.toas, backend))
        starts = np.r_[True, (np.diff(dataset.toas[order]) >= _EPOCH) | (np.diff(backend[order]) != 0)]
        epoch = np.empty_like(order)
        epoch[order] = np.cumsum(starts) - 1
        jitter = ecorr[order[starts]] ** 2 * (np.bincount(epoch) > 1)
        return cls(efac**2 * (dataset.toaerrs**2 + equad**2), jitter, backend, epoch)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Multiply (n, k) columns by a root of the inverse covariance."""
        return whiten(columns, self.variance, self.epoch, self.jitter)

    def raised(self, residuals: np.ndarray) -> "WhiteCovariance":
        """Cover the scatter of (n,) post-fit residuals, within epochs and between them, backend by backend.

        So a release that comes with no noise values is not taken for one that disagrees.
        """
        weight, sizes = np.bincount(self.epoch, 1 / self.variance), np.bincount(self.epoch)
        means = np.bincount(self.epoch, residuals / self.variance) / weight
        within = (residuals - means[self.epoch]) ** 2 / self.variance
        variance, jitter = self.variance.copy(), self.jitter.copy()
        for backend in np.unique(self.backend):
            rows = self.backend == backend
            epochs = np.unique(self.epoch[rows])
            freedom = np.sum(sizes[epochs] - 1)
            factor = max(1.0, within[rows].sum() / freedom) if freedom >= len(epochs) else 1.0
            variance[rows] *= factor
            expected = factor / weight[epochs] + jitter[epochs]
            jitter[epochs] += max(0.0, np.average(means[epochs] ** 2 - expected, weights=expected**-2))
        return replace(self, variance=variance, jitter=jitter)
