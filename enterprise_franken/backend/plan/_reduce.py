"""Reduce one pulsar's signals to a few distinct columns, with the timing model taken out."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from enterprise.signals import signal_base

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.backend.describe import (
    Correlation,
    GaussianProcess,
    Labels,
    PulsarSignals,
    UnsupportedModel,
    describe,
)
from enterprise_franken.backend.kernels import LogLinear, TimingBlock, log_ecorr_variance
from enterprise_franken.backend.plan._blocks import find_blocks, join_designs
from enterprise_franken.backend.plan._columns import Columns
from enterprise_franken.backend.plan._correlations import AFFINE_ORFS
from enterprise_franken.backend.plan._delays import FreeDelay, ReducedDelays, delay_toas, sort_delays
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._layout import listed
from enterprise_franken.backend.plan._spectra import Spectrum, compile_spectrum
from enterprise_franken.backend.plan._timing import FixedNoise, marginalise
from enterprise_franken.backend.plan._varying import condition
from enterprise_franken.backend.plan._white import WhiteNoise, compile_white
from enterprise_franken.backend.runtime import on_cpu, one_blas_thread, workers

# In TOAs. Each thread holds a pulsar's bases, which can take 300 MB.
_WORTH_THREADS, _MOST_THREADS = 100_000, 4


@dataclass(frozen=True)
class ReducedProcess:
    """One process of one pulsar, without its basis."""

    signal_id: str
    labels: Labels
    columns: np.ndarray  # among the fixed columns, or -1, -2, ... for a basis with free parameters
    variance: Spectrum  # in this pulsar, so a common one includes Γ(a, a)
    spectrum: Spectrum  # without Γ
    position: np.ndarray | None
    correlation: Correlation | None

    @property
    def dense(self) -> bool:
        """Whether φ is a full matrix."""
        return isinstance(self.variance, Formula) and len(self.variance.shape) == 2


@dataclass(frozen=True)
class ReducedPulsar:
    """One pulsar with its timing model marginalised.

    `root` is a square root of the Gram matrix: rootᵀ root = Tᵀ D⁻¹ T, for T = [fixed columns, slopes of the
    linear delays, r]. If `keeps_toas`, it has a row for each TOA, and is whitened by `sigma` alone.
    """

    name: str
    root: np.ndarray
    constant: float  # -(ln det D + n ln 2π) / 2, as far as it is fixed
    processes: list[ReducedProcess]
    white: WhiteNoise
    blocks: list[TimingBlock]  # none unless `keeps_toas`
    sigma: np.ndarray | None
    bases: list[Formula]
    delays: list[FreeDelay]
    shifts: ReducedDelays | None  # the same delays, unless `keeps_toas`
    spare: np.ndarray  # the fixed columns that belong to no process

    @property
    def keeps_toas(self) -> bool:
        """Whether its white noise or a basis is free, so that each point needs its columns at every TOA."""
        return self.sigma is not None

    @property
    def fixed_columns(self) -> int:
        return self.root.shape[1] - 1 - (self.shifts.width if self.shifts else 0)


def reduce_pulsar(pulsar: PulsarSignals, context: Context) -> ReducedPulsar:
    count, middle = len(pulsar.residuals), context.probes[0]
    columns, bases = Columns(count), list[Formula]()
    parts = [_part(process, columns, bases, context) for process in pulsar.processes]
    spare = np.concatenate([np.zeros(0, dtype=int), *map(columns.add, pulsar.spare)])
    columns.strong.update(spare.tolist())
    white = compile_white(pulsar, context)
    variance = white.variance(middle)
    usable = np.isfinite(variance) & (variance > 0)
    variance = np.where(usable, variance, np.median(variance[usable]) if usable.any() else 1.0)
    constant, sigma = sum(pulsar.constants) - 0.5 * count * np.log(2 * np.pi), np.sqrt(variance)
    if not usable.all():
        _warn_of_toas_without_noise(pulsar, white, context)
        constant = constant if len(white.indices) else -np.inf

    keeps_toas = bool(len(white.indices) or bases)
    residuals, delays = sort_delays(pulsar, context)
    linear = [each.linear for each in delays if each.linear and not keeps_toas]
    bands = {
        each: found
        for each in delays
        if not (keeps_toas or each.linear) and (found := each.interpolated(context))
    }
    others = [context.register(each) for each in delays if keeps_toas or not (each.linear or each in bands)]
    residuals = residuals - sum(form.base for form in linear)
    slopes = [*(form.slopes for form in linear), *(basis for basis, _ in bands.values())]
    last = columns.add(np.column_stack([*slopes, residuals]))
    columns.strong.update(last.tolist())

    design = join_designs(pulsar.designs, count)
    blocks = find_blocks(design, white.epochs)
    if keeps_toas:
        root = columns.whole() / sigma[:, None]
        timing, logdet = condition(design, blocks, sigma, white, root)
        constant -= 0.5 * logdet
        return ReducedPulsar(
            pulsar.name, root, constant, parts, white, timing, sigma, bases, delays, None, spare
        )

    noise = FixedNoise(variance, white.epochs, np.exp(log_ecorr_variance(white.log10_ecorr.at(middle))))
    root, logdet = marginalise(design, blocks, columns, noise, context.device)
    toas = shifts = None
    if others:
        timing, _ = condition(design, blocks, sigma, white, np.zeros((count, 0)))
        toas = delay_toas(timing, columns, variance, middle)
    if delays:
        indices = np.concatenate([last[:0], *(form.indices for form in linear)])
        shifts = ReducedDelays(indices, [formula for _, formula in bands.values()], others, toas)
    return ReducedPulsar(
        pulsar.name, root, constant - 0.5 * logdet, parts, white, [], None, [], delays, shifts, spare
    )


def _warn_of_toas_without_noise(pulsar: PulsarSignals, white: WhiteNoise, context: Context) -> None:
    variances = np.array([white.variance(x) for x in context.probes])
    bare = ~(np.isfinite(variances) & (variances > 0)).any(axis=0)
    if not bare.any():
        return
    backends = [] if pulsar.backends is None else np.unique(pulsar.backends[bare]).tolist()
    where = f" (backends: {listed([name or 'unnamed' for name in backends])})" if backends else ""
    warnings.warn(
        f"{pulsar.name}: the white noise of {bare.sum()} TOAs is not positive{where}, so the likelihood is "
        "-inf everywhere. Give every TOA an EFAC term, and check their errors and noise values.",
        FrankenWarning,
        stacklevel=2,
    )


def _part(
    process: GaussianProcess, columns: Columns, bases: list[Formula], context: Context
) -> ReducedProcess:
    """Reduce one process. A fixed basis is added to `columns`, and one with free parameters to `bases`."""
    what, call = f"the spectrum of {process.signal}", process.spectrum
    probes = context.probes if process.basis_names else context.probes[:1]
    (basis, labels), *others = (
        process.covered_basis(context.layout.params(x, process.basis_names), None) for x in probes
    )
    if any(other.shape != basis.shape for other, _ in others):
        raise UnsupportedModel(f"the basis of {process.signal} changes size with its parameters")

    spectrum: Spectrum
    if all(same_labels(labels, other) for _, other in others):
        spectrum = compile_spectrum(what, call, labels, basis.shape[1], context)
    else:
        spectrum = context.formula(
            what,
            call.names + process.basis_names,
            lambda p, rw: call.evaluate(p, rw, process.covered_basis(p, rw)[1]),
        )
    variance = spectrum if process.correlation is None else _auto_variance(process, labels, spectrum, context)
    part = ReducedProcess(
        process.signal_id,
        labels,
        np.zeros(0, dtype=int),
        variance,
        spectrum,
        process.position,
        process.correlation,
    )
    if part.dense and process.correlation is not None:
        raise UnsupportedModel(f"the correlated signal {process.signal_id} has a non-diagonal prior")
    if not process.basis_names:
        numbers = columns.add(np.asarray(basis), process.mask, share=not part.dense)
        if process.correlation is not None:
            columns.strong.update(numbers.tolist())
        return replace(part, columns=numbers)
    what, before = f"the basis of {process.signal}", sum(earlier.shape[1] for earlier in bases)
    bases.append(context.formula(what, process.basis_names, lambda p, rw: process.basis(p, rw)[0]))
    return replace(part, columns=-1 - before - np.arange(basis.shape[1]))


def same_labels(one: Labels, other: Labels) -> bool:
    if isinstance(one, dict) or isinstance(other, dict):
        return (
            isinstance(one, dict)
            and isinstance(other, dict)
            and all(np.array_equal(one[key], other[key]) for key in one)
        )
    return np.array_equal(one, other)


def _auto_variance(
    process: GaussianProcess, labels: Labels, spectrum: Spectrum, context: Context
) -> Spectrum:
    """A correlated process's variance in one pulsar: its spectrum times Γ(a, a)."""
    assert process.correlation is not None
    orf, position, call = process.correlation.orf, process.position, process.spectrum
    scale, *others = (
        np.asarray(orf.evaluate(context.layout.params(x, orf.names), None, position, position))
        for x in context.probes
    )
    if (not orf.names or orf.origin in AFFINE_ORFS) and all(np.array_equal(scale, other) for other in others):
        if np.all(scale == 1):
            return spectrum
        if isinstance(spectrum, LogLinear) and np.all(scale > 0):
            return spectrum._replace(offset=spectrum.offset + np.log(scale))
    return context.formula(
        f"the spectrum of {process.signal}",
        call.names + orf.names,
        lambda p, rw: call.evaluate(p, rw, labels) * orf.evaluate(p, rw, position, position),
    )


def reduce_all(
    models: Sequence[signal_base.SignalCollection],
    context: Context,
    change: Callable[[PulsarSignals], PulsarSignals] = lambda same: same,
) -> list[ReducedPulsar]:
    def reduce(model: signal_base.SignalCollection) -> ReducedPulsar:
        return reduce_pulsar(change(describe(model)), context)

    toas = sum(len(getattr(model, "_residuals", ())) for model in models)
    with one_blas_thread():  # threads make the QR factorisation of a tall matrix several times slower
        if toas < _WORTH_THREADS or not on_cpu(context.device):
            return list(map(reduce, models))
        with ThreadPoolExecutor(min(workers(), _MOST_THREADS)) as pool:
            return list(pool.map(reduce, models))
