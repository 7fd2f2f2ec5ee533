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
# It keeps the precision factorisable where very strong processes share their columns.
_RIDGE = 1e-14
_BLOCK = 64


class WhiteNoiseRoot(Whitener):
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of N⁻¹, (n,)."""
        if self._epochs is None:
            return self._scale[:, 0] ** 2
        core = 2 * self._core + self._core @ (self._epochs.T @ self._epochs) @ self._core
        return self._scale[:, 0] ** 2 * (1 + ((self._epochs @ core) * self._epochs).sum(axis=1))


def blocks_of(matrix: Array) -> Iterator[Array]:
    """Yield views of a few columns at a time, which keeps temporary arrays small."""
    return (matrix[:, start : start + _BLOCK] for start in range(0, matrix.shape[1], _BLOCK))


def row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


@dataclass(frozen=True, eq=False)
class WhitenedPulsar:
    """W = Hᵀ P H is the inverse of C in the space that the timing model leaves, and P = I − B Bᵀ.

    Attributes:
        whiten: H, for which Hᵀ H is the inverse of the white noise and ECORR.
        epochs: The ECORR epochs, sparse, (n, epochs).
        timing: An orthonormal basis of the whitened design matrix, (n, p).
        processes: The rows that each covers, and its columns there, scaled to coefficients of unit variance.
        data: H [r, F √φ], (n, 1 + k), for the common process's columns F and mean variance φ.
    """

    whiten: WhiteNoiseRoot
    epochs: Any
    timing: Array
    processes: list[tuple[Any, Array]]
    data: Array

    def _without_timing(self, columns: Array) -> Array:
        return columns - self.timing @ (self.timing.T @ columns)

    def factorised(self) -> tuple[Array, Array]:
        """Return B, (n, p + m), and the Cholesky factor of the precision of the m processes' coefficients."""
        count, first = self.timing.shape
        basis = np.zeros((count, first + sum(each.shape[1] for _, each in self.processes)), order="F")
        basis[:, :first], processes, end = self.timing, basis[:, first:], 0
        for rows, columns in self.processes:
            processes[rows, end : (end := end + columns.shape[1])] = columns
        for block in blocks_of(processes):
            block[:] = self.whiten(block)
        overlap, blas = self.timing.T @ processes, linalg.blas  # BLAS can work in place.
        processes = blas.dgemm(-1.0, self.timing, overlap, 1.0, processes, overwrite_c=True)
        precision = processes.T @ processes
        np.fill_diagonal(precision, 1 + (1 + _RIDGE) * precision.diagonal())
        factor = linalg.cholesky(precision, check_finite=False)
        basis[:, first:] = blas.dtrsm(1.0, factor, processes, side=1, overwrite_b=True)
        return basis, factor

    def projected(self, factor: Array, columns: Array) -> Array:
        """Return P times some whitened columns, (n, f). With the factor at hand, that needs no B."""
        filtered = self.whiten.transposed(self._without_timing(columns))
        products = [basis.T @ filtered[rows] for rows, basis in self.processes]
        coefficients = linalg.cho_solve((factor, False), np.vstack(products), check_finite=False)
        fitted, parts = np.zeros(columns.shape), np.split(coefficients, np.cumsum(list(map(len, products))))
        for (rows, basis), part in zip(self.processes, parts, strict=False):
            fitted[rows] += basis @ part
        return self._without_timing(columns - self.whiten(fitted))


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
            return np.asarray(basis * np.sqrt(self.spectra.mean(axis=0)))
        phi = np.mean([process.spectrum.evaluate(point, None, labels) for point in self._points], axis=0)
        return np.asarray(basis @ np.linalg.cholesky(phi) if phi.ndim == 2 else basis * np.sqrt(phi))

    def _white(self, signals: PulsarSignals) -> tuple[Array, Any]:
        white = compile_white(signals, self._model.context)
        draws = self._draws[evenly(len(self._draws), _NOISE_DRAWS if len(white.indices) else 1)]
        ecorr = np.sqrt(sum(100.0 ** white.log10_ecorr.at(x) for x in draws) / len(draws))
        variance = np.mean([white.variance(x) for x in draws], axis=0)
        return variance, sparse.csr_array(white.epochs.multiply(ecorr))

    def _delays(self, signals: PulsarSignals) -> Array:
        """Return the sum of the delays at some draws, (n, draws)."""
        points: Sequence[Params] = [self._points[i] for i in evenly(len(self._points), _DELAY_DRAWS)]
        none = np.zeros(len(signals.residuals))
        return np.transpose([sum((d.recipe(point, None) for d in signals.delays), none) for point in points])

    def whitened(self, psr: Any) -> WhitenedPulsar:
        """Return one pulsar's terms. The scatter of its delays over the draws counts as a process."""
        signals, count = self._signals(psr.name), len(psr.toas)
        (variance, epochs), delays = self._white(signals), self._delays(signals)
        if len(variance) != count:
            raise FrankenError(f"{psr.name} has other TOAs in the model. Pass those that it was built from.")
        processes = [(each.mask, self._scaled(each)) for each in signals.processes]
        common = processes[[each.signal_id for each in signals.processes].index("gw")][1]
        if any(delay.names for delay in signals.delays):
            processes.append((np.ones(count, dtype=bool), delays - delays.mean(axis=1, keepdims=True)))
        whiten, design = WhiteNoiseRoot(variance, epochs), np.hstack([np.zeros((count, 0)), *signals.designs])
        data = whiten(np.column_stack([signals.residuals - delays.mean(axis=1), common]))
        if not all(np.isfinite(each).all() for each in (data, *(columns for _, columns in processes))):
            raise FrankenError(f"The noise model of {psr.name} is not finite. Check its noise values.")
        return WhitenedPulsar(whiten, epochs, _span(whiten(design[:, design.any(axis=0)])), processes, data)
