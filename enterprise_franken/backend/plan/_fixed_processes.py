"""Marginalise once each process that has no free parameter, so that no point pays for its columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from enterprise_franken.backend.kernels import Absorbed
from enterprise_franken.backend.plan._formula import Context
from enterprise_franken.backend.plan._reduce import ReducedProcess, ReducedPulsar


def marginalise_fixed(pulsars: Sequence[ReducedPulsar], context: Context) -> list[ReducedPulsar]:
    """Return the pulsars with fixed processes moved into D. A signal that all have stays, for statistics."""
    owners = Counter(name for pulsar in pulsars for name in {part.signal_id for part in pulsar.processes})
    common = {name for name, count in owners.items() if count == len(pulsars)}
    return [pulsar if pulsar.keeps_toas else _marginalise(pulsar, common, context) for pulsar in pulsars]


def _fixed_variance(part: ReducedProcess, context: Context) -> np.ndarray | None:
    if len(part.variance.indices) or part.dense or part.correlation is not None:
        return None
    variance = np.broadcast_to(part.variance.at(context.probes[0]), part.columns.shape)
    return variance if np.all(np.isfinite(variance) & (variance >= 0)) else None


def _marginalise(pulsar: ReducedPulsar, common: set[str], context: Context) -> ReducedPulsar:
    """Replace D by D + H φ Hᵀ, where H is the basis of the fixed processes that are not `common`."""
    variance, staying = np.zeros(pulsar.fixed_columns), []
    for part in pulsar.processes:
        own = None if part.signal_id in common else _fixed_variance(part, context)
        if own is None:
            staying.append(part)
        else:
            np.add.at(variance, part.columns, own)
    if len(staying) == len(pulsar.processes):
        return pulsar
    held = np.flatnonzero(variance)
    data = np.arange(pulsar.fixed_columns, pulsar.root.shape[1])
    kept = np.unique(np.concatenate([data, pulsar.spare, *(part.columns for part in staying)]))
    size, amplitudes = len(held), np.sqrt(variance[held])
    stacked = np.hstack([pulsar.root[:, held] * amplitudes, pulsar.root[:, kept]])
    triangle = np.asarray(np.linalg.qr(np.vstack([stacked, np.eye(size, stacked.shape[1])]), mode="r"))
    corner, shifts = triangle[:size, :size], pulsar.shifts
    if shifts and shifts.toas:
        whitening = scipy.linalg.solve_triangular(corner, np.diag(amplitudes), trans="T")
        absorbed = Absorbed(held, kept, whitening, triangle[:size, size:].copy(), np.zeros(data[-1] + 1))
        shifts = replace(shifts, toas=shifts.toas._replace(absorbed=absorbed))
    return replace(
        pulsar,
        root=triangle[size:, size:].copy(),
        constant=pulsar.constant - np.log(np.abs(corner.diagonal())).sum(),
        processes=[replace(part, columns=np.searchsorted(kept, part.columns)) for part in staying],
        shifts=shifts,
        spare=np.searchsorted(kept, pulsar.spare),
    )
