"""Stack pulsars of similar size, so that one kernel call serves many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np

from enterprise_franken.backend.kernels import Array, BatchArrays, BatchInputs, Gram, StackedArrays, namespace
from enterprise_franken.backend.plan._formula import Evaluate, Formula
from enterprise_franken.backend.plan._pulsar import PulsarPlan
from enterprise_franken.backend.plan._spectra import fill, zeros
from enterprise_franken.backend.runtime import Device

# A pulsar joins a batch if padding it to the batch's size costs at most about 40% more work.
_SIMILAR = 0.89
_Tree = TypeVar("_Tree")


@dataclass(frozen=True)
class Batches:
    members: list[list[PulsarPlan]]
    arrays: StackedArrays

    def inputs(self, x: Array, evaluate: Evaluate = Formula.at) -> list[BatchInputs]:
        """The values of each batch's formulas."""
        values, xp = [], namespace(x)
        for batch in self.members:
            variances = [variance for p in batch for variance in p.formula_variances(x, evaluate)]
            grams = [p.varying.inputs(x, evaluate) for p in batch if p.varying]
            values.append(BatchInputs(xp.concatenate(variances) if variances else None, _stack(grams, xp)))
        return values

    def traced_inputs(self, x: jax.Array) -> list[BatchInputs]:
        """The same in JAX. Pulsars may share a formula, which is then traced once."""
        evaluate = cache(lambda formula: formula.in_jax(x))
        return self.inputs(x, lambda formula, _: evaluate(formula))


def _stack(trees: Sequence[_Tree], xp: ModuleType = np) -> _Tree | None:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees) if trees else None


def _structure(pulsar: PulsarPlan) -> object:
    """Pulsars with varying Gram matrices are stacked only if all their arrays have the same shapes."""
    if pulsar.varying is None:
        return None
    leaves, tree = jax.tree.flatten((pulsar.varying.arrays, pulsar.varying.formulas))
    return tree, tuple(leaf.shape for leaf in leaves)


def stack_pulsars(pulsars: Sequence[PulsarPlan], device: Device) -> Batches:
    """Stack the pulsars' arrays on the device."""
    groups: list[list[int]] = []
    latest: dict[object, list[int]] = {}
    for index in sorted(range(len(pulsars)), key=lambda i: -len(pulsars[i].gram)):
        key = _structure(pulsars[index])
        if key not in latest or len(pulsars[index].gram) < _SIMILAR * len(pulsars[latest[key][0]].gram):
            latest[key] = []
            groups.append(latest[key])
        latest[key].append(index)
    members = [[pulsars[index] for index in group] for group in groups]
    order = np.argsort(np.concatenate(groups))
    arrays = StackedArrays([_arrays(group) for group in members], order)
    return Batches(members, jax.device_put(arrays, device))


def _arrays(pulsars: Sequence[PulsarPlan]) -> BatchArrays:
    """Stack pulsars, the largest first. The smaller get leading columns that have no effect."""
    size, own = len(pulsars[0].gram) - 1, len(pulsars[0].diagonal)
    grams = np.tile(np.eye(size + 1), (len(pulsars), 1, 1))
    diagonal = np.zeros((len(pulsars), own), dtype=bool)
    spectra = zeros(max(len(p.spectra.offset) for p in pulsars), len(pulsars), size)
    formula_columns = []
    for i, pulsar in enumerate(pulsars):
        start = own - len(pulsar.diagonal)
        grams[i, start:, start:] = pulsar.gram
        diagonal[i, start:] = pulsar.diagonal
        fill(spectra, np.s_[: len(pulsar.spectra.offset), i, start:], pulsar.spectra)
        formula_columns.append(i * size + start + pulsar.formula_columns)
    varying = _stack([p.varying.arrays for p in pulsars if p.varying])
    fixed = None if varying else Gram(grams, np.array([p.constant for p in pulsars]))
    mixing = np.stack([p.mixing for p in pulsars])
    return BatchArrays(fixed, varying, spectra, np.concatenate(formula_columns), diagonal, mixing)
