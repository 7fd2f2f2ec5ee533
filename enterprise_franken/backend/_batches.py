"""Stack pulsars of similar size, so that one kernel call serves many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend._dynamic import DynamicArrays, dynamic_gram
from enterprise_franken.backend._formula import Evaluate, Formula
from enterprise_franken.backend._kernels import Summary, summarise
from enterprise_franken.backend._linalg import each
from enterprise_franken.backend._plan import PulsarPlan
from enterprise_franken.backend._spectra import LogLinear, fill, zeros
from enterprise_franken.backend._threads import in_parallel, workers

# A pulsar joins a batch if padding it to the batch's size costs at most about 40% more work.
_SIMILAR = 0.89
# Fewer pulsars than this do not repay a thread's start.
_FEWEST_FOR_A_THREAD = 12


class BatchArrays(NamedTuple):
    fixed: tuple[Any, Any] | None  # Gram matrices and constants
    dynamic: DynamicArrays | None
    spectra: LogLinear  # (layers, pulsars, own + k)
    formula_columns: Any  # flat indices into (pulsars, own + k)
    diagonal: Any
    mixing: Any


class Arrays(NamedTuple):
    batches: list[BatchArrays]
    order: Any  # where each pulsar is in the concatenated batches


@dataclass(frozen=True)
class Batches:
    members: list[list[PulsarPlan]]
    arrays: Arrays

    def inputs(self, x: Any, evaluate: Evaluate, xp: Any) -> list[Any]:
        """Each batch's formulas: further variances, and the inputs of its Gram matrices."""
        values = []
        for batch in self.members:
            variances = [
                xp.broadcast_to(evaluate(f, x), where.shape) for p in batch for where, f in p.formulas
            ]
            dynamic = [p.dynamic.inputs(x, evaluate) for p in batch if p.dynamic]
            values.append((xp.concatenate(variances) if variances else None, _stack(dynamic, xp)))
        return values


def _stack(trees: Sequence[Any], xp: Any = np) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees) if trees else None


def _structure(pulsar: PulsarPlan) -> object:
    """Dynamic pulsars are stacked only if all their arrays have the same shapes."""
    if pulsar.dynamic is None:
        return None
    leaves, tree = jax.tree.flatten((pulsar.dynamic.arrays, pulsar.dynamic.formulas))
    return tree, tuple(leaf.shape for leaf in leaves)


def batch(pulsars: Sequence[PulsarPlan], device: Any) -> Batches:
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
    arrays = Arrays([_arrays(group) for group in members], order)
    return Batches(members, jax.device_put(arrays, device))


def _arrays(pulsars: Sequence[PulsarPlan]) -> BatchArrays:
    """Stack pulsars, the largest first. The smaller get leading columns that have no effect."""
    size, own = len(pulsars[0].gram) - 1, len(pulsars[0].diagonal)
    grams = np.tile(np.eye(size + 1), (len(pulsars), 1, 1))
    diagonal = np.zeros((len(pulsars), own), dtype=bool)
    spectra = zeros(max(len(p.spectra.offset) for p in pulsars), len(pulsars), size)
    formula_columns = [np.zeros(0, dtype=int)]
    for i, pulsar in enumerate(pulsars):
        start = own - len(pulsar.diagonal)
        grams[i, start:, start:] = pulsar.gram
        diagonal[i, start:] = pulsar.diagonal
        fill(spectra, np.s_[: len(pulsar.spectra.offset), i, start:], pulsar.spectra)
        formula_columns += [i * size + start + where for where, _ in pulsar.formulas]
    dynamic = _stack([p.dynamic.arrays for p in pulsars if p.dynamic])
    fixed = None if dynamic else (grams, np.array([p.constant for p in pulsars]))
    mixing = np.stack([p.mixing for p in pulsars])
    return BatchArrays(fixed, dynamic, spectra, np.concatenate(formula_columns), diagonal, mixing)


@jax.jit
def summarise_batches(arrays: Arrays, x: jax.Array, inputs: list[Any]) -> Summary:
    """Every pulsar's summary, in the pulsars' order."""

    def summarise_one(pulsar: Any) -> Summary:
        fixed, dynamic, dynamic_inputs, *rest = pulsar
        return summarise(*(fixed or dynamic_gram(dynamic, x, dynamic_inputs)), *rest)

    summaries = []
    for one, (further, dynamic_inputs) in zip(arrays.batches, inputs, strict=True):
        variance = one.spectra.at(x, jnp).sum(axis=0)
        if further is not None:
            variance = variance.ravel().at[one.formula_columns].add(further).reshape(variance.shape)
        pulsars = one.fixed, one.dynamic, dynamic_inputs, variance, one.diagonal, one.mixing
        summaries.append(each(summarise_one, pulsars))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[arrays.order], *summaries)


def summarise_to_numpy(arrays: Arrays, x: np.ndarray, inputs: list[Any]) -> Summary:
    return Summary(
        *(part if part is None else np.asarray(part) for part in summarise_batches(arrays, x, inputs))
    )


class Shares:
    """`summarise_batches` from NumPy to NumPy, with the pulsars shared between the cores of a CPU."""

    def __init__(self, pulsars: Sequence[PulsarPlan], device: Any) -> None:
        count = max(1, min(workers(), len(pulsars) // _FEWEST_FOR_A_THREAD)) if on_cpu(device) else 1
        # Each share gets pulsars of neighbouring sizes, and about the same work.
        by_size = np.argsort([len(pulsar.gram) for pulsar in pulsars], kind="stable")
        work = np.array([len(pulsars[i].gram) ** 2.5 for i in by_size])
        share = ((np.cumsum(work) - work / 2) * count / work.sum()).astype(int)
        self._shares = [batch([pulsars[i] for i in by_size[share == s]], device) for s in np.unique(share)]
        self._order = np.argsort(by_size)
        self._dynamic = any(pulsar.dynamic for pulsar in pulsars)

    def summarise(self, x: np.ndarray) -> Summary:
        return self._at([x])[0]

    def summarise_each(self, points: Sequence[np.ndarray]) -> list[Summary]:
        """The threads meet once, unless a point's inputs are as large as the TOAs."""
        return [self.summarise(x) for x in points] if self._dynamic else self._at(points)

    def _at(self, points: Sequence[np.ndarray]) -> list[Summary]:
        def run(share: Batches, inputs: list[Any]) -> list[Summary]:
            return [summarise_to_numpy(share.arrays, *point) for point in zip(points, inputs, strict=True)]

        # Formulas are the user's code, so they stay in this thread.
        tasks = [partial(run, s, [s.inputs(x, Formula.__call__, np) for x in points]) for s in self._shares]
        return [
            Summary(*map(self._joined, zip(*shares, strict=True)))
            for shares in zip(*in_parallel(tasks), strict=True)
        ]

    def _joined(self, parts: Sequence[Any]) -> Any:
        return None if parts[0] is None else np.concatenate(parts)[self._order]


def on_cpu(device: Any) -> bool:
    return bool((device or jax.devices()[0]).platform == "cpu")
