"""Sort each pulsar's columns into layers, and stack pulsars of similar size."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import LogLinear
from enterprise_franken.backend.plan import Context, Formula, PulsarPlan, ReducedPulsar, plan_pulsar
from enterprise_franken.inference.posterior.target._buckets import Bucket, Layer
from enterprise_franken.inference.posterior.target._free_white import design_columns, free_white
from enterprise_franken.inference.posterior.target._matrices import ColumnVariances
from enterprise_franken.inference.posterior.target._varying import (
    VaryingEdge,
    VaryingMatrix,
    arrange,
)

# Each bucket is compiled on its own. Padding may add this share to the work, within these many operations.
_PADDING, _PADDING_RANGE = 0.3, (2e6, 1e8)
# About how many steps in the fast layer go with one in the slow.
_FAST_STEPS = 2
_IDLE = np.iinfo(np.int32).max
_OF_COLUMNS = (Layer.SLOW, Layer.MIDDLE, Layer.FAST, Layer.COMMON)
_ACHROMATIC = ("red", "hf_", "group_")
# The fewest columns of a pulsar that is split, and the most of its work that may be left to a slow step.
_SPLIT_WITH_MIDDLE, _SPLIT_WITHOUT, _MOST_SLOW_SHARE = 300, 560, 0.5


@dataclass(frozen=True)
class Columns:
    """One pulsar's plan, and the layer of each of its columns."""

    plan: PulsarPlan
    sigma: np.ndarray | None  # see `ReducedPulsar`
    layer: np.ndarray
    of_process: list[np.ndarray]  # the columns of each of the pulsar's processes
    focused: bool  # see `Bucket`

    @property
    def free_white(self) -> bool:
        return design_columns(self.plan) is not None

    @property
    def _all_layers(self) -> np.ndarray:
        """With those of the timing model's columns, where they are in the matrix."""
        return np.append(self.layer, np.full(design_columns(self.plan) or 0, Layer.SLOW))

    def within(self, layer: Layer, width: int) -> np.ndarray:
        """The columns of a layer, followed by idle ones up to `width`."""
        found = np.flatnonzero(self._all_layers == layer)
        return np.append(found, np.full(width - len(found), _IDLE))

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self._all_layers, minlength=len(Layer))[list(_OF_COLUMNS)]

    @property
    def only_delays(self) -> bool:
        """Whether its first matrix varies in the last row alone."""
        varying = self.plan.varying
        return bool(varying and varying.arrays.delays and not varying.arrays.kernel_columns)

    def places(self, layer: Layer, columns: np.ndarray) -> np.ndarray:
        """Where `columns` stand in a layer; out of range for those of another."""
        inside = self.layer == layer
        return np.where(inside, np.cumsum(inside) - 1, _IDLE)[columns]


def sort_columns(pulsar: ReducedPulsar, shared: np.ndarray, context: Context) -> Columns:
    """`shared` marks the parameters that several pulsars have."""
    plan = plan_pulsar(pulsar, np.zeros(0, dtype=int), np.zeros(0), context)
    moving = sum(basis.shape[1] for basis in pulsar.bases)
    columns = [np.where(p.columns < 0, -1 - p.columns, moving + p.columns) for p in pulsar.processes]
    layer = np.full(len(plan.diagonal), Layer.SLOW)
    for process, own in zip(pulsar.processes, columns, strict=True):
        if process.correlation is not None or shared[process.variance.indices].any():
            layer[own] = Layer.COMMON
    common = layer == Layer.COMMON
    for process, own in zip(pulsar.processes, columns, strict=True):
        if common[own].any() or (common.any() and process.signal_id.startswith("red")):
            layer[own] = np.maximum(layer[own], Layer.FAST)
    split = _split(pulsar, columns, layer)
    return Columns(plan, pulsar.sigma, layer if split is None else split, columns, split is not None)


def _split(pulsar: ReducedPulsar, columns: list[np.ndarray], layer: np.ndarray) -> np.ndarray | None:
    """Layers in which the slow steps leave all other columns alone, if that saves enough.

    No step can then trade chromatic for achromatic noise at once, so small pulsars stay whole.
    """
    split = layer.copy()
    for process, own in zip(pulsar.processes, columns, strict=True):
        if process.signal_id.startswith(_ACHROMATIC):
            split[own] = np.maximum(split[own], Layer.MIDDLE)
    slow = np.count_nonzero(split == Layer.SLOW)
    fewest = _SPLIT_WITH_MIDDLE if Layer.MIDDLE in split else _SPLIT_WITHOUT
    if len(split) < fewest or not 0 < slow**3 < _MOST_SLOW_SHARE * len(split) ** 3:
        return None
    reached: list[set[int]] = [set(), set()]
    for process, own in zip(pulsar.processes, columns, strict=True):
        for side in np.unique(split[own] == Layer.SLOW).tolist():
            reached[side].update(process.variance.indices.tolist())
    return None if reached[0] & reached[1] else split


def work(sizes: np.ndarray) -> np.ndarray:
    """About how many operations it takes to factorise the columns from each layer on."""
    remaining = np.cumsum(sizes[..., ::-1], axis=-1)[..., ::-1] + 1.0
    return remaining**3 / 3 + 50 * remaining**2


def _kind(pulsar: Columns) -> tuple[object, ...]:
    """What the pulsars of one bucket must have in common."""
    alone = pulsar.free_white and id(pulsar)
    return pulsar.plan.varying is None, pulsar.only_delays, pulsar.focused, alone, *(pulsar.sizes[:2] > 0)


def group_by_size(pulsars: Sequence[Columns]) -> list[list[int]]:
    """Join groups of pulsars, the cheapest union first, while the padding stays small."""
    width = max(pulsar.sizes[-1] for pulsar in pulsars)
    sizes = np.array([[*pulsar.sizes[:-1], width] for pulsar in pulsars])
    alike: dict[object, list[int]] = {}
    for index, pulsar in enumerate(pulsars):
        alike.setdefault((*sizes[index], _kind(pulsar)), []).append(index)
    groups = list(alike.values())

    def cost(members: list[int]) -> float:
        steps = (sizes[members, :-1] > 0).sum(axis=0) * [1, 1, _FAST_STEPS]
        return float(work(sizes[members].max(axis=0))[:-1] @ steps)

    allowed = np.clip(_PADDING * sum(map(cost, groups)), *_PADDING_RANGE)
    while unions := [
        (cost(a + b) - cost(a) - cost(b), a, b)
        for a, b in combinations(groups, 2)
        if _kind(pulsars[a[0]]) == _kind(pulsars[b[0]])
    ]:
        added, one, other = min(unions)
        if added > allowed:
            break
        allowed -= added
        groups = [group for group in groups if group not in (one, other)] + [one + other]
    return groups


def stack_variances(pulsars: Sequence[Columns], layer: Layer, width: int) -> ColumnVariances:
    depth = max(len(pulsar.plan.spectra.offset) for pulsar in pulsars)
    shape = (depth, len(pulsars), width)
    stock = LogLinear(np.full(shape, -np.inf), np.zeros((2, *shape)), np.zeros((2, *shape), dtype=np.int32))
    used = np.zeros(shape[1:], dtype=bool)
    places: dict[Formula, list[np.ndarray]] = {}
    for row, pulsar in enumerate(pulsars):
        inside, plan = pulsar.layer == layer, pulsar.plan
        used[row, : inside.sum()] = plan.diagonal[inside]
        for table, values in zip(stock, plan.spectra, strict=True):
            table[..., : len(plan.spectra.offset), row, : inside.sum()] = values[..., inside]
        for columns, formula in plan.formulas:
            if inside[columns].any():
                flat = np.minimum(row * width + pulsar.places(layer, columns), used.size)
                places.setdefault(formula, []).append(flat)
    return ColumnVariances(stock, used, [np.stack(each) for each in places.values()], tuple(places))  # type: ignore[arg-type, misc]


def stack_bucket(pulsars: Sequence[Columns], common_width: int, layers: set[Layer], at_once: bool) -> Bucket:
    own = np.max([pulsar.sizes for pulsar in pulsars], axis=0).tolist()[:-1]
    widths = dict(zip(_OF_COLUMNS, [*own, common_width], strict=True))
    fixed: list[np.ndarray] = []
    varying: list[Any] = []
    for pulsar in pulsars:
        plan, changing = pulsar.plan, pulsar.plan.varying
        order: Any = np.hstack([*(pulsar.within(*each) for each in widths.items()), len(pulsar.layer)])
        if changing is None or pulsar.only_delays:
            fixed.append(arrange(plan.gram, plan.constant, order))
        if changing is None:
            continue
        arrays: Any = changing.arrays
        if pulsar.only_delays:
            varying.append(
                VaryingEdge(arrays.delays, arrays.constant, order, tuple(changing.formulas.delays))
            )
        elif pulsar.free_white:
            assert pulsar.sigma is not None
            varying.append(free_white(plan, pulsar.sigma, order[:-1]))
        else:
            varying.append(VaryingMatrix(arrays, order, tuple(map(tuple, changing.formulas))))
    slow, middle, fast = (stack_variances(pulsars, layer, widths[layer]) for layer in _OF_COLUMNS[:-1])
    matrices: Any = np.stack(fixed) if fixed else None
    return Bucket(matrices, varying, slow, middle, fast, frozenset(layers), pulsars[0].focused, at_once)
