"""One pulsar's processes and delays in time, and what is left of its residuals without them.

With T the columns of the timing model and of the processes, N the white noise and φ the prior, the
coefficients are normal, with covariance Σ = (Tᵀ N⁻¹ T + φ⁻¹)⁻¹ and mean Σ Tᵀ N⁻¹ r. A process with
columns F is then F times its part of the mean, and its variance is the diagonal of F Σ Fᵀ.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.constants import day
from scipy.sparse.csgraph import connected_components

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import ProcessTerm, SeparateTerms, separate_terms
from enterprise_franken.detection._array import Array
from enterprise_franken.detection._datasets import Whitener, dataset_labels

_REFERENCE_MHZ = 1400.0
_MOST_DATES = 500
_ROWS_IN_A_BLOCK = 1000
# In units of a column's own squared norm. It keeps a design matrix with dependent columns factorisable.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Reconstructed:
    """One process or delay, on some of the days when it was observed.

    Attributes:
        name: The name of its signal.
        is_delay: Whether it is deterministic.
        index: It goes as the radio frequency to the power of minus this, and is given at 1400 MHz.
        mjd: Shape (n,), increasing within each curve.
        value: In seconds.
        error: The standard deviation of a process at fixed parameters, or of a delay over the draws.
        curve: The curve that each point is on. A delay has one for each dataset, since their par files may
            have removed different parts of it, as with the solar wind.
    """

    name: str
    is_delay: bool
    index: float
    mjd: Array
    value: Array
    error: Array
    curve: Any


@dataclass(frozen=True, eq=False)
class EpochAverages:
    """Weighted means in seconds over the TOAs of one backend on one day. Each array has shape (epochs,).

    Attributes:
        system: The place of the epoch's dataset and backend in `Reconstruction.systems`.
        mjd: The mean date.
        residual: After the timing model is fitted again.
        remainder: After the processes and delays are subtracted too.
        error: From the white noise, with ECORR.
    """

    system: Any
    mjd: Array
    residual: Array
    remainder: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct` returns.

    Attributes:
        systems: Each pair of a dataset and a backend.
        system: Each TOA's place among them.
        whitened: Each TOA's remainder, after the white noise and ECORR are divided out.
        epochs: The averages.
        signals: The processes, and then the delays.
    """

    systems: list[tuple[str, str]]
    system: Any
    whitened: Array
    epochs: EpochAverages
    signals: list[Reconstructed]


def _blocks(epochs: Any, system: Any) -> Iterator[Any]:
    """Yield the rows of blocks that split no ECORR epoch. A block of few backends needs few columns."""
    graph = sparse.block_array([[None, epochs], [epochs.T, None]]) if epochs.nnz else None
    group = (
        np.arange(len(system))
        if graph is None
        else connected_components(graph, directed=False)[1][: len(system)]
    )
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    order = np.lexsort((first[group], system[first[group]]))
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    cuts = starts[np.flatnonzero(np.diff(starts // _ROWS_IN_A_BLOCK)) + 1]
    yield from np.split(order, cuts)


class _Coefficients:
    """The posterior of the timing model's coefficients, then of each process's in units of √φ."""

    def __init__(self, design: Array, terms: SeparateTerms, residuals: Array, system: Any) -> None:
        self._design, self._processes = design, terms.processes
        self._places = [np.cumsum(process.mask) - 1 for process in terms.processes]
        self.ends = np.cumsum([design.shape[1], *(len(process.phi) for process in terms.processes)])
        size = self.ends[-1]
        gram = np.zeros((size + 1, size + 1))
        for rows in _blocks(terms.epochs, system):
            columns, block = self._block(rows, residuals)
            block = Whitener(terms.variance[rows], terms.epochs[rows])(block)
            gram[np.ix_(columns, columns)] += block.T @ block
        if not np.isfinite(gram).all():
            raise FrankenError("The noise model is not finite at these parameters. Check the noise values.")
        diagonal = gram.diagonal()[:size] + (np.arange(size) >= design.shape[1])
        self._scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        precision = gram[:size, :size] * self._scale * self._scale[:, None]
        np.fill_diagonal(precision, 1 + _RIDGE)
        self._factor = linalg.cholesky(precision, lower=True, overwrite_a=True)
        self.mean = self._scale * linalg.cho_solve((self._factor, True), self._scale * gram[:size, size])

    def _block(self, rows: Any, residuals: Array) -> tuple[Any, Array]:
        """Return the columns of [T, r] that these rows need, and their values."""
        design = self._design[rows]
        used = np.flatnonzero(design.any(axis=0))
        columns, values = [used], [design[:, used]]
        for process, place, start in zip(self._processes, self._places, self.ends, strict=False):
            if (covered := process.mask[rows]).any():
                columns.append(start + np.arange(len(process.phi)))
                values.append(process.basis[place[rows]] * np.sqrt(process.phi) * covered[:, None])
        return np.concatenate([*columns, self.ends[-1:]]), np.column_stack([*values, residuals[rows]])

    def of_process(self, number: int) -> Array:
        """Return the mean of one process's coefficients, in seconds."""
        return self.mean[self.ends[number] : self.ends[number + 1]] * np.sqrt(self._processes[number].phi)

    def error(self, number: int, basis: Array) -> Array:
        """Return the standard deviation of one process at some rows of its basis."""
        start, end = self.ends[number : number + 2]
        scaled = np.diag(self._scale[start:end] * np.sqrt(self._processes[number].phi))
        padded = np.pad(scaled, ((0, self.ends[-1] - end), (0, 0)))
        root = linalg.solve_triangular(self._factor[start:, start:], padded, lower=True, check_finite=False)
        return np.sqrt(np.sum(basis @ (root.T @ root) * basis, axis=1).clip(0))


def _chromatic_index(toas: Array, freqs: Array, size: Array) -> float:
    """Read the index off the size of a signal at TOAs that are close in time but not in radio frequency."""
    order = np.flatnonzero((size > 1e-6 * size.max()) & np.isfinite(freqs) & (freqs > 0))
    order = order[np.argsort(toas[order], kind="stable")]
    wait, run, rise = (np.diff(each) for each in (toas[order], np.log(freqs[order]), np.log(size[order])))
    apart = np.abs(run) > 1e-3
    if not apart.any():
        return 0.0
    close = apart & (wait <= np.quantile(wait[apart], 0.25))
    return round(float(np.median(-rise[close] / run[close])), 3) + 0.0


def _dates(toas: Array, freqs: Array, index: float) -> Any:
    """Choose the TOA nearest to 1400 MHz on each of some days."""
    usable = np.flatnonzero(np.isfinite(freqs) & (freqs > 0)) if index else np.arange(len(toas))
    order = usable[np.argsort(np.abs(freqs[usable] - _REFERENCE_MHZ), kind="stable")]
    step = max(day, np.ptp(toas) / _MOST_DATES)
    return order[np.unique(toas[order] // step, return_index=True)[1]]


def _process(psr: Any, process: ProcessTerm, number: int, fitted: _Coefficients) -> Reconstructed:
    toas, freqs = psr.toas[process.mask], psr.freqs[process.mask]
    index = _chromatic_index(toas, freqs, np.sqrt(np.einsum("ij,ij->i", process.basis, process.basis)))
    rows = _dates(toas, freqs, index)
    basis = process.basis[rows] * (freqs[rows, None] / _REFERENCE_MHZ) ** index
    value, error = basis @ fitted.of_process(number), fitted.error(number, basis)
    return Reconstructed(process.name, False, index, toas[rows] / day, value, error, np.zeros_like(rows))


def _delay(psr: Any, dataset: Any, name: str, value: Array, others: Iterator[Array]) -> Reconstructed:
    index = _chromatic_index(psr.toas, psr.freqs, np.abs(value))
    members = [np.flatnonzero(dataset == each) for each in np.unique(dataset)]
    rows = np.concatenate([own[_dates(psr.toas[own], psr.freqs[own], index)] for own in members])
    factor = (psr.freqs[rows] / _REFERENCE_MHZ) ** index
    error = np.std([other[rows] for other in others] or [value[rows]], axis=0)
    return Reconstructed(
        name, True, index, psr.toas[rows] / day, value[rows] * factor, error * factor, dataset[rows]
    )


def _averages(
    toas: Array, system: Any, terms: SeparateTerms, residual: Array, remainder: Array
) -> EpochAverages:
    order = np.lexsort((toas, system))
    starts = (np.diff(system[order], prepend=-1) != 0) | (np.diff(toas[order] // day, prepend=-1) != 0)
    epoch = np.cumsum(starts) - 1
    weight = 1 / terms.variance[order]
    total = np.bincount(epoch, weight)
    mean = sparse.csr_array((weight / total[epoch], (epoch, order)))
    error = np.sqrt(1 / total + ((mean @ terms.epochs) ** 2).sum(axis=1))
    return EpochAverages(system[order][starts], mean @ toas / day, mean @ residual, mean @ remainder, error)


def reconstruct(
    psr: Any, pta: Any, params: Mapping[str, Any], draws: Sequence[Mapping[str, Any]] = ()
) -> Reconstruction:
    """Take one pulsar's residuals apart under its noise model. The timing model of `psr` is fitted too.

    Args:
        psr: The pulsar.
        pta: A model of it alone.
        params: A value for each free parameter.
        draws: More such values, over which the error of each delay is taken.
    """
    if list(pta.pulsars) != [psr.name]:
        raise FrankenError(f"The model must be of {psr.name} alone, but it has {', '.join(pta.pulsars[:5])}.")
    terms = separate_terms(pta, params)
    if len(terms.variance) != len(psr.toas):
        raise FrankenError(f"{psr.name} has other TOAs in the model. Pass the pulsar that it was built from.")
    (datasets, dataset), (backends, backend) = (
        np.unique(labels, return_inverse=True) for labels in (dataset_labels(psr), psr.backend_flags)
    )
    pairs, system = np.unique(dataset * len(backends) + backend, return_inverse=True)
    systems = [(str(datasets[pair // len(backends)]), str(backends[pair % len(backends)])) for pair in pairs]

    design, delays = psr.Mmat, [delay(params) for _, delay in terms.delays]
    fitted = _Coefficients(design, terms, psr.residuals - sum(delays), system)
    residual = psr.residuals - design @ fitted.mean[: design.shape[1]]
    remainder = residual - sum(delays)
    for number, process in enumerate(terms.processes):
        remainder[process.mask] -= process.basis @ fitted.of_process(number)
    signals = [_process(psr, each, i, fitted) for i, each in enumerate(terms.processes) if each.basis.size]
    for (name, delay), value in zip(terms.delays, delays, strict=True):
        signals.append(_delay(psr, dataset, name, value, map(delay, draws)))
    whitened = Whitener(terms.variance, terms.epochs)(remainder[:, None])[:, 0]
    return Reconstruction(
        systems, system, whitened, _averages(psr.toas, system, terms, residual, remainder), signals
    )
