"""Do the datasets of one pulsar agree?

Three accounts of the data are compared by their evidence: the datasets share one realisation of
the pulsar's red processes, each has its own, or they share one but a dataset's sign is reversed.
A fit of the first account to data that contradict it can switch the red noise off, and hide the
contradiction. So each account gets a further power law, marginalised over amplitude and index.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from scipy.constants import day

from enterprise_franken.detection._array import Array
from enterprise_franken.detection._datasets import DatasetNoise, noise_by_dataset
from enterprise_franken.detection.statistic import unit_power_law

# Each check raises a false alarm on at most about this share of sound datasets.
FALSE_ALARM = 1e-4
# With 10⁴ TOAs a χ² that is off by a few per cent is significant, but no cause for alarm.
_CHI2_MARGIN = 1.2
_EXTRA_FREQUENCIES = 30
_EXTRA_GAMMAS = np.linspace(0.5, 6.5, 13)
_EXTRA_AMPLITUDES = np.logspace(-18, -11, 71)


@dataclass(frozen=True)
class Step:
    """The most significant jump in a dataset: its MJD, size in seconds, S/N, and p-value over all dates."""

    mjd: float
    size: float
    snr: float
    p_value: float


@dataclass(frozen=True)
class DatasetAgreement:
    """One dataset's whitened residuals, once the timing model and the shared processes are removed.

    Attributes:
        label: The dataset's label.
        toas: Its number of TOAs.
        reduced_chi2: Their mean square over its expectation. None if the timing model absorbs every TOA.
        chi2_p_value: The two-sided probability of that.
        excess_kurtosis: 0 for Gaussian noise.
        largest_residual: In standard deviations.
        ln_bayes_reversed: The log Bayes factor for reversing this dataset's sign.
        step: None if the timing model would absorb any step.
        problems: What stands out, in words.
    """

    label: str
    toas: int
    reduced_chi2: float | None
    chi2_p_value: float | None
    excess_kurtosis: float | None
    largest_residual: float | None
    ln_bayes_reversed: float
    step: Step | None
    problems: tuple[str, ...]


@dataclass(frozen=True)
class PulsarAgreement:
    """One pulsar's datasets. `ln_bayes_shared` is positive if shared red noise beats independent."""

    name: str
    ln_bayes_shared: float
    datasets: tuple[DatasetAgreement, ...]
    problems: tuple[str, ...]

    @property
    def findings(self) -> list[str]:
        """All that stands out, in the pulsar and in its datasets."""
        own = [f"{dataset.label} {problem}" for dataset in self.datasets for problem in dataset.problems]
        return [*self.problems, *own]

    @property
    def agrees(self) -> bool:
        """Whether nothing stands out."""
        return not self.findings


def _ln_evidence(gram: Array, data: Array, spectra: Array) -> float:
    """Marginalise over all coefficients and the further power law, whose modes come last.

    The white-noise terms, which every account has in common, are left out.
    """
    m = len(gram) - spectra.shape[1]
    factor = linalg.cholesky(np.eye(m) + gram[:m, :m], lower=True)
    fitted = linalg.solve_triangular(factor, data[:m], lower=True)
    cross = linalg.solve_triangular(factor, gram[:m, m:], lower=True)
    roots = np.sqrt(spectra)
    values, vectors = np.linalg.eigh(roots[:, :, None] * (gram[m:, m:] - cross.T @ cross) * roots[:, None])
    along = np.einsum("gi,gij->gj", roots * (data[m:] - cross.T @ fitted), vectors)
    power = _EXTRA_AMPLITUDES[:, None, None] ** 2
    gain = 1 + power * values.clip(0)
    grid = 0.5 * np.sum(power * along**2 / gain - np.log(gain), axis=-1)
    return float(
        0.5 * fitted @ fitted - np.log(np.diag(factor)).sum() + special.logsumexp(grid, b=1 / grid.size)
    )


def _largest_step(dataset: DatasetNoise, residuals: Array, spread: Array) -> Step | None:
    """Match a step at every gap between observing days. Each product with a step is a running sum."""
    order = np.argsort(dataset.toas, kind="stable")
    toas = dataset.toas[order]
    gaps = np.flatnonzero(np.diff(toas) > day / 2)

    def before(columns: Array) -> Array:
        return np.cumsum(dataset.whiten.transposed(columns)[order], axis=0)[gaps]

    product, total = before(np.column_stack([residuals, dataset.whiten(np.ones((toas.size, 1)))])).T
    fitted = (block for matrix in (dataset.timing, spread) for block in np.array_split(matrix, 8, axis=1))
    information = total - sum(np.sum(before(block) ** 2, axis=1) for block in fitted)
    visible = information > 1e-7 * total
    if not visible.any():
        return None
    gaps, error = gaps[visible], information[visible] ** -0.5
    # The timing model holds an offset, so a rise after a date is a fall before it.
    snr = -product[visible] * error
    best = np.argmax(np.abs(snr))
    return Step(
        mjd=float(toas[gaps[best] : gaps[best] + 2].mean() / day),
        size=float(snr[best] * error[best]),
        snr=float(abs(snr[best])),
        p_value=float(min(1, 2 * gaps.size * special.ndtr(-abs(snr[best])))),
    )


def _row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def _check(dataset: DatasetNoise, factor: Array, coefficients: Array, reversal: float) -> DatasetAgreement:
    residuals = dataset.residuals - dataset.processes @ coefficients
    spread = linalg.solve_triangular(factor, dataset.processes.T, lower=True).T
    # What is left of each TOA's unit variance after the fit.
    variance = 1 - _row_squares(dataset.timing) - _row_squares(spread)
    free = variance > 1e-3
    if not free.any():
        return DatasetAgreement(dataset.label, residuals.size, None, None, None, None, reversal, None, ())
    standard = residuals[free] / np.sqrt(variance[free])
    chi2, dof = float(residuals @ residuals), float(variance.sum())
    chi2_p = float(2 * min(special.chdtr(dof, chi2), special.chdtrc(dof, chi2)))
    step = _largest_step(dataset, residuals, spread)

    problems = []
    if reversal > -np.log(FALSE_ALARM):
        problems.append(f"fits the other data better with its sign reversed (ln B = {reversal:.1f})")
    if step and step.p_value < FALSE_ALARM:
        problems.append(f"steps by {step.size * 1e6:+.2f} µs near MJD {step.mjd:.0f} (S/N {step.snr:.1f})")
    if chi2_p < FALSE_ALARM and not 1 / _CHI2_MARGIN < chi2 / dof < _CHI2_MARGIN:
        problems.append(f"has a reduced χ² of {chi2 / dof:.2f}")
    return DatasetAgreement(
        label=dataset.label,
        toas=residuals.size,
        reduced_chi2=chi2 / dof,
        chi2_p_value=chi2_p,
        excess_kurtosis=float(stats.kurtosis(standard)),
        largest_residual=float(np.abs(standard).max()),
        ln_bayes_reversed=reversal,
        step=step,
        problems=tuple(problems),
    )


def _compare(name: str, datasets: Sequence[DatasetNoise]) -> PulsarAgreement:
    span = np.ptp(np.concatenate([dataset.toas for dataset in datasets]))
    frequencies = np.arange(1, _EXTRA_FREQUENCIES + 1) / span
    spectra = unit_power_law(np.tile(frequencies, 2), _EXTRA_GAMMAS)
    grams, data = [], []
    for dataset in datasets:
        phase = 2 * np.pi * np.outer(dataset.toas, frequencies)
        basis = np.hstack([dataset.processes, dataset.reduce(np.hstack([np.sin(phase), np.cos(phase)]))])
        grams.append(basis.T @ basis)
        data.append(basis.T @ dataset.residuals)
    gram, total = np.sum(grams, axis=0), np.sum(data, axis=0)
    shared = _ln_evidence(gram, total, spectra)
    ln_bayes = shared - sum(_ln_evidence(*own, spectra) for own in zip(grams, data, strict=True))

    m = datasets[0].processes.shape[1]
    factor = linalg.cholesky(np.eye(m) + gram[:m, :m], lower=True)
    coefficients = linalg.cho_solve((factor, True), total[:m])
    checks = tuple(
        _check(dataset, factor, coefficients, _ln_evidence(gram, total - 2 * own, spectra) - shared)
        for dataset, own in zip(datasets, data, strict=True)
    )
    problem = f"the datasets prefer independent red noise (ln B = {ln_bayes:.1f})"
    return PulsarAgreement(name, ln_bayes, checks, (problem,) if ln_bayes < np.log(FALSE_ALARM) else ())


def agreement(psrs: Sequence[Any], pta: Any, params: Mapping[str, Any]) -> list[PulsarAgreement]:
    """Check each pulsar that has several datasets, under the model `pta` of `psrs` at `params`."""
    return list(starmap(_compare, noise_by_dataset(psrs, pta, params, at_least=2)))
