"""Split an array's model into each pulsar's own noise and the signals that the pulsars have in common."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.describe import PulsarSignals, UnsupportedModel
from enterprise_franken.backend.kernels import Array, LogLinear, namespace
from enterprise_franken.backend.plan._common_delays import CommonDelay, common_delay
from enterprise_franken.backend.plan._correlations import CorrelatedTerm, Correlations, compile_terms
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._reduce import ReducedProcess, ReducedPulsar
from enterprise_franken.backend.plan._spectra import Spectrum

#: One common process in each pulsar that has it, by the pulsar's number.
_Parts = dict[int, ReducedProcess]


class _EachPulsar(NamedTuple):
    """A spectrum that differs between the pulsars. One that lacks the process has None."""

    spectra: list[Spectrum | None]
    modes: int

    @property
    def indices(self) -> np.ndarray:
        return np.unique(np.concatenate([each.indices for each in self.spectra if each is not None]))

    def at(self, x: Array) -> Array:
        blank = np.zeros((*x.shape[:-1], self.modes))
        values = {id(each): blank if each is None else each.at(x) + blank for each in self.spectra}
        return namespace(x).stack([values[id(each)] for each in self.spectra], axis=-2)


@dataclass(frozen=True)
class CommonProcesses:
    """The common processes on k columns, and then the common delays on m, in one order in every pulsar."""

    names: list[str]
    size: int  # k
    frequencies: (
        np.ndarray
    )  # of all columns, in Hz: a guess if they are not Fourier modes, a delay's infinite
    # Each process's variance, (pulsars, modes) or (modes,), and which column each mode is, (modes, k).
    variances: list[tuple[Spectrum | _EachPulsar, np.ndarray]]
    correlations: Correlations | None
    matrices: list[np.ndarray]  # Γ of each of their terms, with its diagonal
    delays: Sequence[CommonDelay] = ()

    @property
    def width(self) -> int:
        """The number of common columns, k + m."""
        return len(self.frequencies)

    def variance(self, x: Array) -> Array:
        """φ of the k columns at each of a stack of points, (..., pulsars or 1, k)."""
        total: Any = np.zeros((*x.shape[:-1], 1, self.size))
        for spectrum, placement in self.variances:
            modes = spectrum.at(x)
            total = total + (modes[..., None, :] if isinstance(spectrum, Formula) else modes) @ placement
        return total

    def coefficients(self, x: Array) -> Array:
        """The coefficients of the delays' m columns at each of a stack of points, (..., pulsars or 1, m)."""
        xp, each = namespace(x), [delay.at(x) for delay in self.delays]
        shape = (*x.shape[:-1], max((own.shape[-2] for own in each), default=1))
        parts = [xp.broadcast_to(own, (*shape, own.shape[-1])) for own in each]
        return xp.concatenate([np.zeros((*shape, 0)), *parts], axis=-1)


@dataclass(frozen=True)
class Split:
    """The model as common signals and each pulsar's noise. Given the former, the pulsars are independent."""

    pulsars: list[ReducedPulsar]  # without the common signals
    columns: list[np.ndarray]  # the k + m common columns, among each pulsar's fixed ones
    common: CommonProcesses
    shared: np.ndarray  # the parameters that are not one pulsar's own


@dataclass(frozen=True)
class Alignment:
    """The extra columns that give all pulsars one common basis: zeros for an absent process, and delays'."""

    blanks: dict[str, int]  # by pulsar: how many columns of common processes it lacks
    delays: list[CommonDelay]

    def applied(self, pulsar: PulsarSignals) -> PulsarSignals:
        """The pulsar with those columns, and without the common delays."""
        count, name = len(pulsar.residuals), pulsar.name
        spare = [np.zeros((count, self.blanks[name]))]
        spare += [each.bases.get(name, np.zeros((count, each.size))) for each in self.delays]
        gone = {each.signal_id for each in self.delays if name in each.waveforms}
        return replace(pulsar, delays=[d for d in pulsar.delays if d.signal_id not in gone], spare=spare)


def _parameters(pulsar: ReducedPulsar) -> np.ndarray:
    parts = [pulsar.white, *(process.variance for process in pulsar.processes), *pulsar.delays, *pulsar.bases]
    return np.unique(np.concatenate([part.indices for part in parts]))


def _owners(pulsars: Sequence[ReducedPulsar], context: Context) -> np.ndarray:
    """How many pulsars have each parameter."""
    return np.bincount(np.concatenate([*map(_parameters, pulsars)]), minlength=context.layout.size)


def _common_parts(pulsars: Sequence[ReducedPulsar], owners: np.ndarray) -> list[_Parts]:
    """A process is common if it is correlated, has a shared parameter, or has the usual name, `gw`."""
    found: dict[tuple[str, int], _Parts] = {}
    for number, pulsar in enumerate(pulsars):
        seen: Counter[str] = Counter()
        for part in pulsar.processes:
            if part.correlation or part.signal_id == "gw" or (owners[part.variance.indices] > 1).any():
                if part.dense or (part.columns < 0).any():
                    raise UnsupportedModel(
                        "a common process has a basis with parameters, or a full covariance"
                    )
                if len(pulsars) > 1 and (owners[part.variance.indices] == 1).any():
                    raise UnsupportedModel("a common process has a parameter for each pulsar")
                found.setdefault((part.signal_id, seen[part.signal_id]), {})[number] = part
                seen[part.signal_id] += 1
    return sorted(found.values(), key=lambda parts: -len(parts))


def _layout(processes: Sequence[_Parts], count: int) -> tuple[list[list[int]], np.ndarray]:
    """Each process's places among the k common columns, and each pulsar's column there or -1, (count, k)."""
    known: list[dict[int, int]] = [{} for _ in range(count)]
    places: list[list[int]] = []
    size = 0
    for parts in processes:
        if len({len(part.columns) for part in parts.values()}) > 1:
            raise UnsupportedModel("a common process has more frequencies in some pulsars than in others")
        places.append([])
        for columns in zip(*(part.columns.tolist() for part in parts.values()), strict=True):
            pairs = list(zip(parts, columns, strict=True))
            place = next((known[number][c] for number, c in pairs if c in known[number]), size)
            if any(known[number].setdefault(column, place) != place for number, column in pairs):
                raise UnsupportedModel("two common processes share their columns in some pulsars alone")
            places[-1].append(place)
            size = max(size, place + 1)
    table = np.full((count, size), -1)
    for row, own in zip(table, known, strict=True):
        if len(set(own.values())) < len(own):
            raise UnsupportedModel("two common processes share their columns in some pulsars alone")
        row[list(own.values())] = list(own)
    return places, table


def alignment_of(pulsars: Sequence[ReducedPulsar], context: Context) -> Alignment | None:
    """Return the extra columns that the pulsars need before `split_array`, or None if they need none."""
    pulsars = sorted(pulsars, key=lambda each: each.name)
    names, owners = [pulsar.name for pulsar in pulsars], _owners(pulsars, context)
    blanks = (_layout(_common_parts(pulsars, owners), len(names))[1] < 0).sum(axis=1)
    shared: dict[str, dict[str, Any]] = {}
    for pulsar in pulsars:
        for delay in (each for each in pulsar.delays if (owners[each.indices] > 1).any()):
            shared.setdefault(delay.signal_id, {})[pulsar.name] = delay
    if not (shared or blanks.any()):
        return None
    delays = [common_delay(waveforms, names, context) for waveforms in shared.values()]
    return Alignment(dict(zip(names, blanks.tolist(), strict=True)), delays)


def split_array(
    pulsars: Sequence[ReducedPulsar],
    delays: Sequence[CommonDelay],
    priors: Sequence[Formula],
    context: Context,
) -> Split:
    """Separate the common signals from the pulsars, which must be sorted by name and have their `Alignment`.

    Raises:
        UnsupportedModel: If anything but common processes and `delays` ties the pulsars together.
    """
    owners = _owners(pulsars, context)
    processes = _common_parts(pulsars, owners)
    parts = [part for each in processes for part in each.values()]
    taken = set(map(id, parts))
    own = [replace(each, processes=[p for p in each.processes if id(p) not in taken]) for each in pulsars]
    owner = np.full(context.layout.size, -1)
    for number, pulsar in enumerate(own):
        indices = _parameters(pulsar)
        if len(tied := indices[owners[indices] > 1]):
            name = context.layout.names[tied[0]]
            raise UnsupportedModel(f"the pulsars share {name}, which is neither a spectrum's nor a delay's")
        owner[indices] = number
    for prior in priors:
        if np.ptp(owner[prior.indices]):
            raise UnsupportedModel(f"{prior.what} ties a pulsar's noise to other parameters")
    if any((owner[each.indices] >= 0).any() for each in (*(part.variance for part in parts), *delays)):
        raise UnsupportedModel("a common signal depends on a pulsar's noise parameter")

    places, table = _layout(processes, len(pulsars))
    columns = []
    for row, pulsar in zip(table, pulsars, strict=True):
        blank, of_delays = np.split(pulsar.spare, [np.count_nonzero(row < 0)])
        row[row < 0] = blank
        columns.append(np.append(row, of_delays))
    common = _processes(processes, places, table.shape, context)
    frequencies = np.append(common.frequencies, np.full(sum(each.size for each in delays), np.inf))
    return Split(
        own, columns, replace(common, frequencies=frequencies, delays=delays), np.flatnonzero(owner < 0)
    )


def _variance(parts: _Parts, count: int, modes: int) -> Spectrum | _EachPulsar:
    each: list[Any] = [parts[number].variance if number in parts else None for number in range(count)]
    if all(isinstance(own, LogLinear) for own in each):
        return LogLinear(*(np.stack(tables, axis=-2) for tables in zip(*each, strict=True)))
    return each[0] if all(own is each[0] for own in each) else _EachPulsar(each, modes)


def _processes(
    processes: Sequence[_Parts], places: list[list[int]], shape: tuple[int, ...], context: Context
) -> CommonProcesses:
    count, size = shape
    names, variances, matrices, frequencies = [], [], [], 2e-9 * (1 + np.arange(size) // 2)
    terms: list[CorrelatedTerm] = []
    for parts, place in zip(processes, places, strict=True):
        first, placement = next(iter(parts.values())), np.eye(size)[place]
        labels = np.asarray(first.labels)
        if labels.shape == (len(place),) and np.all(labels > 0):
            frequencies[place] = labels
        names.append(first.signal_id)
        variances.append((_variance(parts, count, len(place)), placement))
        if len({part.correlation and part.correlation.key for part in parts.values()}) > 1:
            raise UnsupportedModel(f"{first.signal_id} is correlated in some of its pulsars alone")
        if first.correlation is not None and len(parts) > 1:
            orf, positions = first.correlation.orf, {a: np.asarray(p.position) for a, p in parts.items()}
            found = compile_terms(
                first.signal_id, orf, positions, count, first.spectrum, placement.T, context
            )
            if orf.names or len(found) > 1:
                raise UnsupportedModel(
                    f"the correlations of {first.signal_id} are free, or differ by frequency"
                )
            autos = np.zeros(count)
            autos[list(parts)] = [
                np.ravel(orf.evaluate({}, None, each, each))[0] for each in positions.values()
            ]
            terms += found
            matrices.append(np.asarray(found[0].orf) + np.diag(autos))
    return CommonProcesses(
        names, size, frequencies, variances, Correlations(terms) if terms else None, matrices
    )
