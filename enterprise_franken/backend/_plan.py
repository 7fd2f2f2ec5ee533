"""Compile a PTA's signals to a plan: the arrays that the kernels need, and the formulas that feed them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from enterprise_franken.backend._correlations import Correlated, Term, compile_terms
from enterprise_franken.backend._dynamic import Dynamic, DynamicArrays, Inputs
from enterprise_franken.backend._enterprise import describe
from enterprise_franken.backend._formula import Context, Formula
from enterprise_franken.backend._kernels import CORNER
from enterprise_franken.backend._live import Live, with_columns
from enterprise_franken.backend._reduce import Part, Reduced, reduce_pulsar, same_labels
from enterprise_franken.backend._signals import UnsupportedModel
from enterprise_franken.backend._spectra import LogLinear, layered
from enterprise_franken.backend._threads import one_blas_thread


@dataclass(frozen=True)
class PulsarPlan:
    """One pulsar, with columns in the order [own, target]. See `_kernels.summarise`."""

    name: str
    indices: np.ndarray  # every parameter that its own likelihood depends on
    gram: np.ndarray
    constant: float
    dynamic: Dynamic | None  # if there is one, it supplies `gram` and `constant`
    spectra: LogLinear  # (layers, own + k)
    formulas: list[tuple[np.ndarray, Formula]]  # further variances, and their columns
    diagonal: np.ndarray
    mixing: np.ndarray


@dataclass(frozen=True)
class Plan:
    pulsars: list[PulsarPlan]
    correlated: Correlated | None
    formulas: list[Formula]


def reduce_all(models: Sequence[Any], context: Context) -> list[Reduced]:
    with one_blas_thread():  # threads make the QR factorisation of a tall matrix several times slower
        return [reduce_pulsar(describe(model), context) for model in models]


def compile_plan(pulsars: Sequence[Reduced], context: Context) -> Plan:
    """The plan of the likelihood. Its target columns are those of the correlated processes."""
    members: dict[object, dict[int, Part]] = {}
    for index, pulsar in enumerate(pulsars):
        for part in pulsar.parts:
            if part.correlation is not None:
                members.setdefault(part.correlation.key, {})[index] = part
    processes = [parts for parts in members.values() if len(parts) > 1]

    # Two processes' modes are one target column if they are the same column in every pulsar.
    slots: dict[tuple[int, ...], int] = {}
    weights: list[float] = []
    places = []
    for parts in processes:
        first = next(iter(parts.values()))
        if not all(same_labels(first.labels, part.labels) for part in parts.values()):
            raise UnsupportedModel(
                f"the correlated signal {first.signal_id} has other frequencies in each pulsar"
            )
        place = []
        for mode, weight in enumerate(typical_amplitudes(first, context)):
            key = tuple(int(parts[a].columns[mode]) if a in parts else -1 for a in range(len(pulsars)))
            place.append(slots.setdefault(key, len(slots)))
            weights += [weight] * (len(slots) - len(weights))
        places.append(place)

    terms: list[Term] = []
    for parts, place in zip(processes, places, strict=True):
        first = next(iter(parts.values()))
        positions = {a: part.position for a, part in parts.items()}
        placement = np.eye(len(slots))[:, place]
        assert first.correlation is not None
        orf = first.correlation.orf
        terms += compile_terms(
            first.signal_id, orf, positions, len(pulsars), first.spectrum, placement, context
        )

    targets = np.array(list(slots), dtype=int).reshape(len(slots), len(pulsars)).T
    plans = [plan_pulsar(p, t, np.array(weights), context) for p, t in zip(pulsars, targets, strict=True)]
    return Plan(plans, Correlated(terms) if terms else None, list(context.formulas.values()))


def typical_amplitudes(part: Part, context: Context) -> np.ndarray:
    """√φ in the middle of the prior, which only decides the order of rows."""
    x = context.probes[0]
    variance = part.spectrum.at(x) if isinstance(part.spectrum, LogLinear) else part.spectrum(x)
    variance = np.broadcast_to(variance, part.columns.shape)
    usable = np.all(np.isfinite(variance) & (variance > 0))
    return np.sqrt(np.maximum(variance / variance.max(), 1e-12)) if usable else np.ones(len(variance))


def _orthonormalise(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """columns = Q mixing, with the strongest direction first and none that is zero to rounding."""
    size = len(weights)
    basis, mixing = np.zeros(columns.shape), np.zeros((size, size))
    if size:
        q, r, order = scipy.linalg.qr(columns * weights, mode="economic", pivoting=True)
        mixing[: len(r), order] = r / weights[order]
        kept = np.any(np.abs(mixing) > 1e-15 * np.linalg.norm(columns, axis=0), axis=1)
        basis[:, : len(r)] = q * kept[: len(r)]
        mixing *= kept[:, None]
    return basis, mixing


def plan_pulsar(pulsar: Reduced, target: np.ndarray, weights: np.ndarray, context: Context) -> PulsarPlan:
    """Plan one pulsar. `target` numbers its target columns among the fixed ones, -1 for one it lacks."""
    fixed, size = pulsar.root.shape[1] - 1, len(target)
    moving = sum(basis.shape[1] for basis in pulsar.bases)
    others = np.setdiff1d(np.arange(fixed), target)
    own = moving + len(others)
    place = np.empty(fixed + moving, dtype=int)  # so that place[-1] is the first moving column
    place[::-1][:moving] = np.arange(moving)
    place[others] = moving + np.arange(len(others))
    place[target[target >= 0]] = own + np.flatnonzero(target >= 0)

    basis, mixing = _orthonormalise(pulsar.root[:, target] * (target >= 0), weights)
    columns = np.hstack([pulsar.root[:, others], basis, pulsar.root[:, -1:]])
    gram, constant = np.zeros((own + size + 1,) * 2), pulsar.constant
    if not pulsar.blocks:
        gram = columns.T @ columns
        constant -= 0.5 * gram[-1, -1]
    gram[-1, -1] = CORNER
    unused = own + np.flatnonzero(~mixing.any(axis=1))
    gram[unused, unused] = 1.0

    diagonal = np.ones(own, dtype=bool)
    stock, formulas, kernels = [], [], []
    for part in pulsar.parts:
        if isinstance(part.variance, LogLinear):
            stock.append((place[part.columns], part.variance))
        elif part.dense:
            kernels.append((place[part.columns], part.variance))
            diagonal[place[part.columns]] = False
        else:
            formulas.append((place[part.columns], part.variance))

    dynamic = None
    if pulsar.blocks or kernels:
        inputs = Inputs(pulsar.white.formulas, pulsar.bases, pulsar.delays, [kernel for _, kernel in kernels])
        live, order = _live(pulsar, columns, moving, context)
        arrays = DynamicArrays(live, order, gram, np.float64(constant), [where for where, _ in kernels])
        indices = [pulsar.white.indices, *(formula.indices for kind in inputs for formula in kind)]
        dynamic = Dynamic(arrays, inputs, np.unique(np.concatenate(indices)))
    indices = [part.variance.indices for part in pulsar.parts] + [dynamic.indices if dynamic else target[:0]]
    spectra = layered(stock, own + size)
    return PulsarPlan(
        pulsar.name,
        np.unique(np.concatenate(indices)),
        gram,
        constant,
        dynamic,
        spectra,
        formulas,
        diagonal,
        mixing,
    )


def _live(pulsar: Reduced, columns: np.ndarray, moving: int, context: Context) -> tuple[Live | None, Any]:
    if pulsar.sigma is None:
        return None, None
    columns = columns * pulsar.sigma[:, None]
    blocks = [with_columns(block, columns, pulsar.white, context.probes[0]) for block in pulsar.blocks]
    # The live Gram matrix is over [fixed columns, r, moving columns, r - delays].
    fixed = columns.shape[1] - 1
    data = fixed + 1 + moving if pulsar.delays else fixed
    order = np.concatenate([fixed + 1 + np.arange(moving), np.arange(fixed), [data]])
    return Live(blocks, pulsar.white.variances, columns[:, -1].copy()), order
