"""One pulsar under its noise covariance C, averaged over draws of the noise.

The average covers every mode of the posterior. A point such as the medians may cover none: where two
processes can each explain the same noise, both have a low median.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import compiled
from enterprise_franken.backend.describe import (
    GaussianProcess,
    Params,
    PulsarSignals,
    UnsupportedModel,
    describe,
)
from enterprise_franken.backend.plan import compile_white
from enterprise_franken.detection._array import Array
from enterprise_franken.detection._datasets import Whitener, _span
from enterprise_franken.detection.checks.faults._draws import evenly

#: A template is taken as absorbed by the model if under this share of its white-noise information is left.
VISIBLE = 1e-6
_NOISE_DRAWS, _DELAY_DRAWS = 100, 16
# A column is left out if its variance is under this share of the white noise's along it.
_NEGLIGIBLE = 1e-3
_BLOCK = 64


class _White(Whitener):
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of N⁻¹, (n,)."""
        if self._epochs is None:
            return self._scale[:, 0] ** 2
        core = 2 * self._core + self._core @ (self._epochs.T @ self._epochs) @ self._core
        return self._scale[:, 0] ** 2 * (1 + ((self._epochs @ core) * self._epochs).sum(axis=1))


def row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


@dataclass(frozen=True, eq=False)
class WhitenedPulsar:
    """W = Hᵀ (I − B Bᵀ) H is the inverse of C in the space that the timing model leaves.

    Attributes:
        whiten: H, for which Hᵀ H is the inverse of the white noise and ECORR.
        epochs: The ECORR epochs, sparse, (n, epochs).
        basis: B, (n, m).
        data: (I − B Bᵀ) H [r, F √φ], (n, 1 + k), for the common process's columns F and mean variance φ.
        common: (F √φ)ᵀ W [r, F √φ], (k, 1 + k).
    """

    whiten: _White
    epochs: Any
    basis: Array
    data: Array
    common: Array

    def toa_information(self) -> Array:
        """Return the diagonal of W, (n,)."""
        starts = range(0, self.basis.shape[1], _BLOCK)
        fitted = sum(row_squares(self.whiten.transposed(self.basis[:, i : i + _BLOCK])) for i in starts)
        return self.whiten.inverse_diagonal() - fitted


class MeanNoise:
    """A model with a common process `gw`, and `draws` of its posterior, (draws, parameters)."""

    def __init__(self, pta: Any, draws: Array) -> None:
        self._model, self._draws = compiled(pta), draws
        self._points = [self._model.layout.params(x) for x in draws[evenly(len(draws), _NOISE_DRAWS)]]
        self._middle = self._model.layout.params(np.median(draws, axis=0))
        (common,) = (each for each in self._signals(min(pta.pulsars)).processes if each.signal_id == "gw")
        labels = common.covered_basis(self._middle, None)[1]
        #: The common process's variances at each draw, (draws, k).
        self.spectra = np.array(
            [common.spectrum.evaluate(self._model.layout.params(x), None, labels) for x in draws]
        )

    def _signals(self, name: str) -> PulsarSignals:
        try:
            return describe(next(each for each in self._model.pta.pulsarmodels if each.psrname == name))
        except UnsupportedModel as reason:
            raise FrankenError(f"This needs a model that runs on the JAX backend, but {reason}.") from None

    def _scaled(self, process: GaussianProcess) -> Array:
        """Return F √φ, on the TOAs that the process covers. A free chromatic index is at its median."""
        basis, labels = process.covered_basis(self._middle, None)
        if process.signal_id == "gw":
            return basis * np.sqrt(self.spectra.mean(axis=0))
        phi = np.mean([process.spectrum.evaluate(point, None, labels) for point in self._points], axis=0)
        return basis @ np.linalg.cholesky(phi) if phi.ndim == 2 else basis * np.sqrt(phi)

    def _white(self, signals: PulsarSignals) -> tuple[Array, Any]:
        white = compile_white(signals, self._model.context)
        draws = self._draws[evenly(len(self._draws), _NOISE_DRAWS if len(white.indices) else 1)]
        ecorr = np.sqrt(sum(100.0 ** white.log10_ecorr.at(x) for x in draws) / len(draws))
        return sum(map(white.variance, draws)) / len(draws), sparse.csr_array(white.epochs.multiply(ecorr))

    def _delays(self, signals: PulsarSignals) -> Array:
        """Return the sum of the delays at some draws, (n, draws)."""
        points: Sequence[Params] = [self._points[i] for i in evenly(len(self._points), _DELAY_DRAWS)]
        none = np.zeros(len(signals.residuals))
        return np.transpose([sum((d.recipe(point, None) for d in signals.delays), none) for point in points])

    def _processes(self, signals: PulsarSignals, delays: Array) -> Iterator[tuple[Any, Array]]:
        """Yield the rows and the columns of each. The delays' scatter over the draws counts as one."""
        for process in signals.processes:
            yield process.mask, self._scaled(process)
        yield slice(None), delays - delays.mean(axis=1, keepdims=True)

    def whitened(self, psr: Any) -> WhitenedPulsar:
        """Factorise one pulsar's covariance. The large matrices are changed in place, a block at a time."""
        signals, count = self._signals(psr.name), len(psr.toas)
        (variance, epochs), delays = self._white(signals), self._delays(signals)
        if len(variance) != count:
            raise FrankenError(f"{psr.name} has other TOAs in the model. Pass those that it was built from.")
        whiten, design = _White(variance, epochs), np.hstack([np.zeros((count, 0)), *signals.designs])
        timing = _span(whiten(design[:, design.any(axis=0)]))
        (common,) = (self._scaled(each) for each in signals.processes if each.signal_id == "gw")
        data = whiten(np.column_stack([signals.residuals - delays.mean(axis=1), common]))
        blocks = []
        for rows, columns in self._processes(signals, delays):
            for start in range(0, columns.shape[1], _BLOCK):
                block = np.zeros((count, min(_BLOCK, columns.shape[1] - start)))
                block[rows] = columns[:, start : start + _BLOCK]
                block = whiten(block)
                block -= timing @ (timing.T @ block)
                blocks.append(block[:, ~(row_squares(block.T) < _NEGLIGIBLE)])
        del signals, design
        basis = np.empty((count, timing.shape[1] + sum(block.shape[1] for block in blocks)), order="F")
        end = basis.shape[1]
        for block in (blocks.pop() for _ in range(len(blocks))):
            basis[:, end - block.shape[1] : end], end = block, end - block.shape[1]
        basis[:, :end], processes = timing, basis[:, end:]
        if not (np.isfinite(gram := processes.T @ processes).all() and np.isfinite(data).all()):
            raise FrankenError(f"The noise model of {psr.name} is not finite. Check its noise values.")
        if processes.size:
            factor = linalg.cholesky(gram + np.eye(len(gram)), check_finite=False)
            processes[:] = linalg.blas.dtrsm(1.0, factor, processes, side=1, overwrite_b=True)
        left = data - basis @ (basis.T @ data)
        return WhitenedPulsar(whiten, epochs, basis, left, data[:, 1:].T @ left)
