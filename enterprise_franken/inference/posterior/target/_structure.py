"""Find a posterior's structure: which pulsar each parameter belongs to, and in which layer it enters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from enterprise_franken.backend.plan import Formula, ReducedProcess, ReducedPulsar
from enterprise_franken.inference.posterior.target._buckets import Layer
from enterprise_franken.inference.posterior.target._coefficients import SharedProcess
from enterprise_franken.inference.posterior.target._columns import (
    Columns,
    group_by_size,
    sort_columns,
    stack_bucket,
    stack_variances,
    work,
)
from enterprise_franken.inference.posterior.target._coordinates import Coordinates, coordinates
from enterprise_franken.inference.posterior.target._density import Density
from enterprise_franken.inference.posterior.target._layers import LayeredLikelihood
from enterprise_franken.inference.posterior.target._whole import WholeLikelihood

# The most parameters that one mixture is fitted to.
_LARGEST_BLOCK = 6
# With a smaller share of a process uncorrelated, ξ would cancel too many of the likelihood's digits.
_LEAST_UNCORRELATED = 1e-7
_WHITE_OR_POWER_LAW = re.compile(r"_(efac|gamma|log10_(A|\w*equad|ecorr))$")


@dataclass(frozen=True)
class Group:
    """Parameters that are proposed together, such as those of one power law."""

    indices: tuple[int, ...]
    owner: int  # a unit, or the number of units if they are shared
    layer: Layer


@dataclass(frozen=True)
class Target:
    """A posterior, ready for sweeps. A *unit* is a pulsar, or the whole array if that has no structure."""

    likelihood: LayeredLikelihood | WholeLikelihood
    coordinates: Coordinates
    groups: list[Group]
    work: np.ndarray  # (units, 4): the cost of factorising from the slow, middle, fast and common columns on
    common: np.ndarray  # (parameters,): whether several pulsars have it
    focused: np.ndarray  # (units + 1,): see `Bucket`

    def can_join(self, group: Group, layer: Layer) -> bool:
        """Whether a step in `layer` can move `group`."""
        if layer in (Layer.GRAM, group.layer):
            return True
        if layer == Layer.SLOW and self.focused[group.owner]:
            return False
        return layer < group.layer and group.layer in (Layer.MIDDLE, Layer.FAST)


def find_structure(density: Density, at_once: bool) -> Target:
    """`at_once` is that of `LayeredLikelihood`."""
    pulsars, size = density.pulsars or [], len(density.names)
    touches = np.zeros((len(pulsars), size), dtype=bool)
    for row, pulsar in zip(touches, pulsars, strict=True):
        row[np.concatenate([pulsar.white.indices, *_natural_groups(pulsar)])] = True
    shared = _shared(touches, density.other_priors)
    correlated = _correlated(pulsars)
    if density.pulsars is None or correlated is None:
        owner, layer = np.ones(size, dtype=int), np.full(size, Layer.GRAM)
        likelihood = WholeLikelihood(density.lnlikelihood_jax)
        groups = _groups(density, owner, layer)
        unfocused = np.zeros(2, dtype=bool)
        frame = coordinates(density, owner, 1, (group.indices for group in groups))
        return Target(likelihood, frame, groups, np.ones((1, 4)), shared, unfocused)

    columns = [sort_columns(pulsar, shared, density.context) for pulsar in pulsars]
    buckets = group_by_size(columns)
    order = np.concatenate(buckets)
    width = max(int(pulsar.sizes[-1]) for pulsar in columns)
    owner = np.where(shared, len(pulsars), touches[order].argmax(axis=0))
    layer = _layers(pulsars, columns, shared)
    # A shared step that rebuilds a matrix may take any other shared parameter along.
    everywhere = {Layer.GRAM} & set(layer[shared].tolist())
    stacked = []
    for members in buckets:
        layers = everywhere | set(map(Layer, layer[touches[members].any(axis=0)]))
        stacked.append(stack_bucket([columns[i] for i in members], width, layers, at_once))
    layered = LayeredLikelihood(
        stacked,
        stack_variances([columns[i] for i in order], Layer.COMMON, width),
        [_shared_process(*process, pulsars, columns, order, width) for process in correlated],
        at_once,
    )
    costs = work(np.array([columns[i].sizes for i in order]))
    focused = np.array([*(columns[i].focused for i in order), False])
    groups = _groups(density, owner, layer)
    frame = coordinates(density, owner, len(pulsars), (group.indices for group in groups))
    return Target(layered, frame, groups, costs, shared, focused)


def _layers(pulsars: Sequence[ReducedPulsar], columns: Sequence[Columns], shared: np.ndarray) -> np.ndarray:
    """Each parameter's layer: the first of the columns that it reaches, unless it reaches more than those."""
    reaches = np.zeros((len(Layer), len(shared)), dtype=bool)
    for pulsar, sorted_columns in zip(pulsars, columns, strict=True):
        for process, own in zip(pulsar.processes, sorted_columns.of_process, strict=True):
            reaches[sorted_columns.layer[own].min(initial=Layer.COMMON), process.variance.indices] = True
        if not (varying := sorted_columns.plan.varying):
            continue
        if sorted_columns.free_white:
            reaches[Layer.WHITE, pulsar.white.indices] = True
            for delay in pulsar.delays:
                reaches[Layer.DELAY, delay.indices] = True
        else:
            reaches[Layer.DELAY if sorted_columns.only_delays else Layer.GRAM, varying.indices] = True
    layer = np.where(reaches.any(axis=0), reaches.argmax(axis=0), Layer.COMMON)
    layer[(layer == Layer.COMMON) & ~shared] = Layer.FAST
    layer[(reaches[Layer.DELAY] | reaches[Layer.WHITE]) & (reaches.sum(axis=0) > 1)] = Layer.GRAM
    return layer


def _natural_groups(pulsar: ReducedPulsar) -> list[np.ndarray]:
    parts = [*(process.variance for process in pulsar.processes), *pulsar.delays, *pulsar.bases]
    return [part.indices for part in parts]


def _shared(touches: np.ndarray, priors: Sequence[Formula]) -> np.ndarray:
    """The parameters that are not one pulsar's own, counting those whose prior ties two pulsars."""
    shared = touches.sum(axis=0) != 1
    for prior in priors:
        own = prior.indices[~shared[prior.indices]]
        if touches[:, own].any(axis=1).sum() > 1:
            shared[own] = True
    return shared


def _groups(density: Density, owner: np.ndarray, layer: np.ndarray) -> list[Group]:
    """A signal's parameters go together if they are few, and white noise goes by backend."""
    label: list[object] = [_WHITE_OR_POWER_LAW.sub("", name) for name in density.names]
    for pulsar in density.pulsars or ():
        for indices in _natural_groups(pulsar):
            for index in indices if len(indices) <= _LARGEST_BLOCK else ():
                label[index] = tuple(indices)
    found: dict[object, list[int]] = {}
    for index, key in enumerate(zip(label, owner.tolist(), layer.tolist(), strict=True)):
        found.setdefault(key, []).append(index)
    return [Group(tuple(each), int(owner[each[0]]), Layer(layer[each[0]])) for each in found.values()]


def _correlated(pulsars: Sequence[ReducedPulsar]) -> list[tuple[dict[int, int], np.ndarray]] | None:
    """Each correlated process: its number in each pulsar that has it, and the root that ξ multiplies.

    None if some correlations have free parameters, differ by frequency, or are not positive definite.
    """
    members: dict[object, dict[int, int]] = {}
    for index, pulsar in enumerate(pulsars):
        for number, process in enumerate(pulsar.processes):
            if process.correlation is not None:
                members.setdefault(process.correlation.key, {})[index] = number
    found = []
    for numbers in members.values():
        if len(numbers) > 1:
            root = _root([pulsars[index].processes[number] for index, number in numbers.items()])
            if root is None:
                return None
            found.append((numbers, root))
    return found


def _root(processes: Sequence[ReducedProcess]) -> np.ndarray | None:
    """A root of Γ - λ diag Γ, for the largest λ that leaves it semidefinite."""
    assert processes[0].correlation is not None
    orf, matrix = processes[0].correlation.orf, np.zeros((len(processes),) * 2)
    if orf.names:
        return None
    for a, b in combinations_with_replacement(range(len(processes)), 2):
        value = orf.evaluate({}, None, processes[a].position, processes[b].position)
        if np.size(value) > 1:
            return None
        matrix[a, b] = matrix[b, a] = np.asarray(value).item()
    if not (np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
        return None
    scale = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values[0] < _LEAST_UNCORRELATED:
        return None
    # The symmetric root is unique, so ξ means the same on every machine.
    return scale[:, None] * (vectors * np.sqrt(values - values[0])) @ vectors.T


def _shared_process(
    numbers: dict[int, int],
    root: np.ndarray,
    pulsars: Sequence[ReducedPulsar],
    columns: Sequence[Columns],
    order: np.ndarray,
    width: int,
) -> SharedProcess:
    index, number = next(iter(numbers.items()))
    first = pulsars[index].processes[number]
    whole, places = np.zeros((len(order),) * 2), np.full((len(order), len(first.columns)), width)
    whole[np.ix_(np.array([*numbers]), np.array([*numbers]))] = root
    for index, number in numbers.items():
        places[index] = columns[index].places(Layer.COMMON, columns[index].of_process[number])
    stock, formula = (None, first.spectrum) if isinstance(first.spectrum, Formula) else (first.spectrum, None)
    return SharedProcess(whole[order][:, order], places[order], stock, formula, width)
