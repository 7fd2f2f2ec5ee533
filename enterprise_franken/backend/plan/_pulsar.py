"""Order one pulsar's columns, and form the arrays that the kernels need for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from enterprise_franken.backend.kernels import (
    CORNER,
    Array,
    DelayArrays,
    GramArrays,
    GramInputs,
    LogLinear,
    ToaArrays,
    namespace,
    total_variance,
)
from enterprise_franken.backend.plan._formula import Context, Evaluate, Formula
from enterprise_franken.backend.plan._reduce import ReducedProcess, ReducedPulsar
from enterprise_franken.backend.plan._spectra import layered
from enterprise_franken.backend.plan._varying import with_columns
from enterprise_franken.backend.runtime import once


@dataclass(frozen=True)
class VaryingGram:
    """A Gram matrix that depends on the parameters: `varying_gram(arrays, x, inputs(x))`."""

    arrays: GramArrays
    formulas: GramInputs[Formula]
    indices: np.ndarray  # the parameters that the Gram matrix depends on

    def inputs(self, x: Array, evaluate: Evaluate = Formula.at) -> GramInputs[Array]:
        return GramInputs(*([evaluate(formula, x) for formula in kind] for kind in self.formulas))


class PlacedFormula(NamedTuple):
    """A variance that is not `LogLinear`, and the columns that it adds to."""

    columns: np.ndarray
    formula: Formula


@dataclass(frozen=True)
class PulsarPlan:
    """One pulsar's precomputed inputs to `kernels.summarise`, with columns in the order [own, target]."""

    name: str
    indices: np.ndarray  # every parameter that its own likelihood depends on
    gram: np.ndarray
    constant: float
    varying: VaryingGram | None  # if there is one, it supplies `gram` and `constant`
    spectra: LogLinear  # (layers, own + k)
    formulas: list[PlacedFormula]
    diagonal: np.ndarray
    mixing: np.ndarray

    @once
    def formula_columns(self) -> np.ndarray:
        return np.concatenate([self.indices[:0], *(placed.columns for placed in self.formulas)])

    def formula_variances(self, x: Array, evaluate: Evaluate = Formula.at) -> list[Array]:
        return [namespace(x).broadcast_to(evaluate(f, x), columns.shape) for columns, f in self.formulas]

    def variance(self, x: Array) -> Array:
        """φ of each column, (own + k,)."""
        further = namespace(x).concatenate(self.formula_variances(x)) if self.formulas else None
        return total_variance(self.spectra, x, self.formula_columns, further)


def typical_amplitudes(part: ReducedProcess, context: Context) -> np.ndarray:
    """Return √φ in mid-prior, relative to its largest value. It decides only the order of rows."""
    variance = np.broadcast_to(part.spectrum.at(context.probes[0]), part.columns.shape)
    usable = np.all(np.isfinite(variance) & (variance > 0))
    return np.sqrt(np.maximum(variance / variance.max(), 1e-12)) if usable else np.ones(len(variance))


def _orthonormalise(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal Q and `mixing`, with columns = Q mixing. The strongest direction comes first."""
    size = len(weights)
    basis, mixing = np.zeros(columns.shape), np.zeros((size, size))
    if size:
        q, r, order = scipy.linalg.qr(columns * weights, mode="economic", pivoting=True)
        mixing[: len(r), order] = r / weights[order]
        kept = np.any(np.abs(mixing) > 1e-15 * np.linalg.norm(columns, axis=0), axis=1)
        basis[:, : len(r)] = q * kept[: len(r)]
        mixing *= kept[:, None]
    return basis, mixing


def _unmixing(mixing: np.ndarray) -> np.ndarray:
    """Return U with Qᵀ v = U (Q mixing)ᵀ v, without directions so weak that they only magnify rounding."""
    norms = np.linalg.norm(mixing, axis=0)
    scale = 1 / np.where(norms > 0, norms, np.inf)
    return np.linalg.pinv((mixing * scale).T, rcond=1e-13) * scale


def plan_pulsar(
    pulsar: ReducedPulsar, target: np.ndarray, weights: np.ndarray, context: Context
) -> PulsarPlan:
    """Plan one pulsar. `target` numbers its target columns among the fixed ones, -1 for one it lacks."""
    fixed, size = pulsar.fixed_columns, len(target)
    moving = sum(basis.shape[1] for basis in pulsar.bases)
    others = np.setdiff1d(np.arange(fixed), target)
    own = moving + len(others)
    place = np.empty(fixed + moving, dtype=int)  # place[-1] is the first column with parameters
    place[::-1][:moving] = np.arange(moving)
    place[others] = moving + np.arange(len(others))
    place[target[target >= 0]] = own + np.flatnonzero(target >= 0)

    basis, mixing = _orthonormalise(pulsar.root[:, target] * (target >= 0), weights)
    columns = np.hstack([pulsar.root[:, others], basis, pulsar.root[:, -1:]])
    gram, constant = np.zeros((own + size + 1,) * 2), pulsar.constant
    if not pulsar.blocks:
        gram = columns.T @ columns
        constant -= 0.0 if pulsar.shifts else 0.5 * gram[-1, -1]
    gram[-1, -1] = CORNER
    unused = own + np.flatnonzero(~mixing.any(axis=1))
    gram[unused, unused] = 1.0

    diagonal = np.ones(own, dtype=bool)
    stock, formulas, kernels = [], [], []
    for part in pulsar.processes:
        if isinstance(part.variance, LogLinear):
            stock.append((place[part.columns], part.variance))
        elif part.dense:
            kernels.append((place[part.columns], part.variance))
            diagonal[place[part.columns]] = False
        else:
            formulas.append(PlacedFormula(place[part.columns], part.variance))

    varying = None
    if pulsar.blocks or pulsar.delays or kernels:
        variances = pulsar.white.formulas if pulsar.blocks else []
        delays = (
            [*pulsar.shifts.interpolated, *pulsar.shifts.others]
            if pulsar.shifts
            else list[Formula](pulsar.delays)
        )
        inputs = GramInputs(variances, pulsar.bases, delays, [kernel for _, kernel in kernels])
        shifts = None
        if pulsar.shifts:
            data = pulsar.root[:, fixed:]
            products = np.vstack([columns[:, :-1].T @ data, data.T @ data])
            unmixing = _unmixing(mixing) @ (target[:, None] == np.arange(fixed))
            shifts = DelayArrays(pulsar.shifts.linear, products, pulsar.shifts.toas, others, unmixing)
        toas, order = _toa_arrays(pulsar, columns, moving, context)
        arrays = GramArrays(toas, order, gram, np.array(constant), [where for where, _ in kernels], shifts)
        indices = [
            pulsar.white.indices,
            *(formula.indices for kind in (pulsar.delays, *inputs) for formula in kind),
        ]
        varying = VaryingGram(arrays, inputs, np.unique(np.concatenate(indices)))
    indices = [part.variance.indices for part in pulsar.processes] + [
        varying.indices if varying else target[:0]
    ]
    spectra = layered(stock, own + size)
    return PulsarPlan(
        pulsar.name,
        np.unique(np.concatenate(indices)),
        gram,
        constant,
        varying,
        spectra,
        formulas,
        diagonal,
        mixing,
    )


def _toa_arrays(
    pulsar: ReducedPulsar, columns: np.ndarray, moving: int, context: Context
) -> tuple[ToaArrays | None, np.ndarray]:
    if pulsar.sigma is None:
        return None, np.zeros(0, dtype=int)
    columns = columns * pulsar.sigma[:, None]
    blocks = [with_columns(block, columns, pulsar.white, context.probes[0]) for block in pulsar.blocks]
    # The TOAs' Gram matrix is over [fixed columns, r, columns with parameters, r - delays].
    fixed = columns.shape[1] - 1
    data = fixed + 1 + moving if pulsar.delays else fixed
    order = np.concatenate([fixed + 1 + np.arange(moving), np.arange(fixed), [data]])
    return ToaArrays(blocks, pulsar.white.variances, columns[:, -1].copy()), order
