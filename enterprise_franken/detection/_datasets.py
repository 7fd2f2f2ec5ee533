"""One pulsar's noise model, dataset by dataset.

White noise and the timing model are block-diagonal by dataset. Once each block is whitened and
its timing model projected out, the datasets are linked only through the pulsar's Gaussian processes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import noise_terms
from enterprise_franken.detection._array import Array

_BLOCK = 64


class Whitener:
    """W = (I + AAᵀ)^-½ D^-½, for which WᵀW = N⁻¹ when N = D + EEᵀ and A = D^-½ E."""

    def __init__(self, variance: Array, epochs: Any) -> None:
        self._scale = variance[:, None] ** -0.5
        self._epochs: Any = None
        if epochs.nnz:
            used = np.unique(epochs.nonzero()[1])
            self._epochs = sparse.csr_array(epochs[:, used].multiply(self._scale))
            self._core = self._shrinkage(sparse.csr_array(self._epochs.T @ self._epochs))

    @staticmethod
    def _shrinkage(gram: Any) -> Any:
        """Return g(AᵀA), where (I + AAᵀ)^-½ = I + A g(AᵀA) Aᵀ. Only epochs that overlap are coupled."""

        def g(values: Array) -> Array:
            root = np.sqrt(1 + values)
            return -1 / (root * (root + 1))

        labels = connected_components(gram, directed=False)[1]
        sizes = np.bincount(labels)
        order, entries = np.argsort(labels, kind="stable"), []
        for size in np.unique(sizes):  # The groups of one size are diagonalised together.
            members = order[sizes[labels[order]] == size].reshape(-1, size)
            rows, columns = np.repeat(members, size), np.tile(members, size).ravel()
            values, vectors = np.linalg.eigh(gram[rows, columns].reshape(-1, size, size))
            entries.append((((vectors * g(values)[:, None]) @ vectors.swapaxes(1, 2)).ravel(), rows, columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=gram.shape)

    def _decorrelate(self, columns: Array) -> Array:
        if self._epochs is None:
            return columns
        return columns + self._epochs @ (self._core @ (self._epochs.T @ columns))

    def __call__(self, columns: Array) -> Array:
        return self._decorrelate(self._scale * columns)

    def transposed(self, columns: Array) -> Array:
        return self._scale * self._decorrelate(columns)


def _span(design: Array) -> Array:
    """Return an orthonormal basis of the columns, which may be dependent. They are overwritten."""
    if not design.size:
        return design
    design /= np.linalg.norm(design, axis=0)
    basis, triangle = linalg.qr(design, mode="economic", overwrite_a=True, check_finite=False)
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    independent = values > 1e-13 * values[0]
    return basis if independent.all() else basis @ left[:, independent]


@dataclass(frozen=True, eq=False)
class DatasetNoise:
    """One dataset, whitened, with its timing model projected out.

    Attributes:
        label: The dataset's label.
        toas: In seconds, shape (n,).
        whiten: What was applied to the rest.
        timing: An orthonormal basis of the whitened design matrix, shape (n, p).
        residuals: Shape (n,).
        processes: The pulsar's Gaussian processes, scaled to coefficients of unit variance, shape (n, m).
        common: The basis of the common process, not scaled, shape (n, k).
    """

    label: str
    toas: Array
    whiten: Whitener
    timing: Array
    residuals: Array
    processes: Array
    common: Array

    def reduce(self, columns: Array) -> Array:
        """Whiten more columns, and project the timing model out of them."""
        return _without(self.timing, self.whiten(columns))


def _without(basis: Array, columns: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


def dataset_labels(psr: Any) -> Any:
    """Return each TOA's dataset. A pulsar that was never combined is one dataset."""
    return np.asarray(psr.flags.get("dataset", np.full(len(psr.toas), psr.name)))


def _by_blocks(function: Callable[[Array], Array], matrix: Array, rows: Any, columns: Any) -> Array:
    """Apply a function to part of a matrix, a few columns at a time to keep the temporaries small."""
    result = np.empty((len(rows), len(columns)), order="F")
    for start in range(0, len(columns), _BLOCK):
        block = slice(start, start + _BLOCK)
        result[:, block] = function(matrix[np.ix_(rows, columns[block])])
    return result


def _dataset(psr: Any, terms: Any, label: str, own: Any) -> DatasetNoise:
    rows, design = np.flatnonzero(own), psr.Mmat
    whiten = Whitener(terms.variance[rows], terms.epochs[rows])
    design = _by_blocks(whiten, design, rows, np.flatnonzero((design != 0)[rows].any(axis=0)))
    timing = _span(design)
    residuals, processes, common = (
        _by_blocks(lambda block: _without(timing, whiten(block)), matrix, rows, np.arange(matrix.shape[1]))
        for matrix in (terms.residuals[:, None], terms.basis, terms.common)
    )
    processes *= np.sqrt(terms.phi)
    return DatasetNoise(label, psr.toas[rows], whiten, timing, residuals[:, 0], processes, common)


def _split(psr: Any, terms: Any, labels: Any) -> list[DatasetNoise]:
    masks = {str(label): labels == label for label in getattr(psr, "datasets", None) or np.unique(labels)}
    if np.any(sum(terms.epochs.T @ own > 0 for own in masks.values()) > 1):
        raise FrankenError(
            f"{psr.name}: an ECORR epoch spans several datasets, so they cannot be taken apart. "
            "Select ECORR by backend, as enterprise_franken.models.curn does."
        )
    return [_dataset(psr, terms, label, own) for label, own in masks.items()]


def noise_by_dataset(
    psrs: Sequence[Any], pta: Any, params: Mapping[str, Any], *, signal: str = "gw", at_least: int = 1
) -> Iterator[tuple[str, list[DatasetNoise]]]:
    """Yield the name and datasets of each pulsar of the model that has `at_least` so many."""
    by_name = {psr.name: psr for psr in psrs}
    for terms in noise_terms(pta, params, signal=signal):
        psr = by_name.get(terms.name)
        if psr is None or len(psr.toas) != len(terms.residuals):
            raise FrankenError(f"The model's {terms.name} is not in psrs. Pass those it was built from.")
        labels = dataset_labels(psr)
        if len(np.unique(labels)) >= at_least:
            yield psr.name, _split(psr, terms, labels)
