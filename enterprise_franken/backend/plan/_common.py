"""Split an array's model into each pulsar's own noise and the processes that the pulsars have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.kernels import Array, LogLinear
from enterprise_franken.backend.plan._correlations import CorrelatedTerm, Correlations, compile_terms
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._reduce import ReducedProcess, ReducedPulsar
from enterprise_franken.backend.plan._spectra import Spectrum


@dataclass(frozen=True)
class CommonProcesses:
    """The common processes, on k columns that stand in the same order in every pulsar."""

    names: list[str]
    size: int  # k
    frequencies: np.ndarray  # of the columns, in Hz, or a guess where they are not Fourier modes
    # Each process's variance, (pulsars, modes) or (modes,), and which column each mode is, (modes, k).
    variances: list[tuple[Spectrum, np.ndarray]]
    correlations: Correlations | None
    matrices: list[np.ndarray]  # Γ of each of their terms, with its diagonal

    def variance(self, x: Array) -> Array:
        """φ of the k columns at each of a stack of points, (..., pulsars or 1, k)."""
        total: Any = np.zeros((*x.shape[:-1], 1, self.size))
        for spectrum, placement in self.variances:
            modes = spectrum.at(x)
            total = total + (modes[..., None, :] if isinstance(spectrum, Formula) else modes) @ placement
        return total


@dataclass(frozen=True)
class Split:
    """Given the common processes, each pulsar depends on its own parameters alone."""

    pulsars: list[ReducedPulsar]  # without the common processes
    columns: list[np.ndarray]  # the k common columns, among each pulsar's fixed ones
    common: CommonProcesses
    shared: np.ndarray  # the parameters that are not one pulsar's own


def _parameters(pulsar: ReducedPulsar) -> np.ndarray:
    parts = [pulsar.white, *(process.variance for process in pulsar.processes), *pulsar.delays, *pulsar.bases]
    return np.unique(np.concatenate([part.indices for part in parts]))


def split_array(pulsars: Sequence[ReducedPulsar], priors: Sequence[Formula], context: Context) -> Split:
    """A process is common if it is correlated, has a shared parameter, or has enterprise's usual name, `gw`.

    Raises:
        UnsupportedModel: If anything else ties the pulsars together.
    """
    owners = np.bincount(np.concatenate([*map(_parameters, pulsars)]), minlength=context.layout.size)

    def is_common(part: ReducedProcess) -> bool:
        return bool(part.correlation or part.signal_id == "gw" or (owners[part.variance.indices] > 1).any())

    own = [replace(pulsar, processes=[p for p in pulsar.processes if not is_common(p)]) for pulsar in pulsars]
    common = [[part for part in pulsar.processes if is_common(part)] for pulsar in pulsars]
    owner = np.full(context.layout.size, -1)
    for number, pulsar in enumerate(own):
        indices = _parameters(pulsar)
        if len(tied := indices[owners[indices] > 1]):
            raise UnsupportedModel(
                f"the pulsars share {context.layout.names[tied[0]]}, which is not a spectrum's"
            )
        owner[indices] = number
    for prior in priors:
        if np.ptp(owner[prior.indices]):
            raise UnsupportedModel(f"{prior.what} ties a pulsar's noise to other parameters")
    for parts in common:
        if any(part.dense or (part.columns < 0).any() for part in parts):
            raise UnsupportedModel("a common process has a basis with parameters, or a full covariance")
        if any((owner[part.variance.indices] >= 0).any() for part in parts):
            raise UnsupportedModel("a common process depends on a pulsar's noise parameter")
        if len(pulsars) > 1 and any((owners[part.variance.indices] == 1).any() for part in parts):
            raise UnsupportedModel("a common process has a parameter for each pulsar")

    columns = [list(dict.fromkeys(int(c) for part in parts for c in part.columns)) for parts in common]
    places = [
        [[numbers.index(c) for c in part.columns] for part in parts]
        for numbers, parts in zip(columns, common, strict=True)
    ]
    if any(each != places[0] for each in places):
        raise UnsupportedModel("the pulsars do not all have the same common processes")
    processes = _processes(list(zip(*common, strict=True)), places[0], len(columns[0]), context)
    return Split(own, [np.array(each, dtype=int) for each in columns], processes, np.flatnonzero(owner < 0))


def _processes(
    processes: Sequence[Sequence[ReducedProcess]], places: list[list[int]], size: int, context: Context
) -> CommonProcesses:
    variances, matrices, frequencies = [], [], 2e-9 * (1 + np.arange(size) // 2)
    terms: list[CorrelatedTerm] = []
    for parts, place in zip(processes, places, strict=True):
        first, placement = parts[0], np.eye(size)[place]
        labels = np.asarray(first.labels)
        if labels.shape == (len(place),) and np.all(labels > 0):
            frequencies[place] = labels
        variance: Any = first.variance
        if all(isinstance(part.variance, LogLinear) for part in parts):
            tables: Any = [part.variance for part in parts]
            variance = LogLinear(*(np.stack(each, axis=-2) for each in zip(*tables, strict=True)))
        elif any(part.variance is not variance for part in parts):
            raise UnsupportedModel(f"the spectrum of {first.signal_id} differs between the pulsars")
        variances.append((variance, placement))
        if len({part.correlation and part.correlation.key for part in parts}) > 1:
            raise UnsupportedModel(f"{first.signal_id} is correlated among some of the pulsars alone")
        if first.correlation is not None and len(parts) > 1:
            orf, positions = first.correlation.orf, {a: np.asarray(p.position) for a, p in enumerate(parts)}
            found = compile_terms(
                first.signal_id, orf, positions, len(parts), first.spectrum, placement.T, context
            )
            if orf.names or len(found) > 1:
                raise UnsupportedModel(
                    f"the correlations of {first.signal_id} are free, or differ by frequency"
                )
            autos = [np.ravel(orf.evaluate({}, None, each, each))[0] for each in positions.values()]
            terms += found
            matrices.append(found[0].orf + np.diag(autos))
    return CommonProcesses(
        [parts[0].signal_id for parts in processes],
        size,
        frequencies,
        variances,
        Correlations(terms) if terms else None,
        matrices,
    )
