"""Processes that are correlated between pulsars: their spectra and overlap reduction functions Γ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.describe import Call, Params, Recipe, Rewrite, UnsupportedModel
from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._spectra import Spectrum

_EXTENSIONS = "enterprise_extensions.model_orfs."
# Linear in its coefficients, except that it returns 100 where the sum is not within (-1, 1).
_CHEBYSHEV = _EXTENSIONS + "chebyshev_orf"
# The stock functions that are affine in their parameters: a few matrices stand for all pairs' calls.
AFFINE_ORFS = {
    _CHEBYSHEV,
    "enterprise.signals.utils.anis_orf",
    *(
        f"{_EXTENSIONS}{name}_orf"
        for name in (
            *("param_hd", "param_monopole", "param_multiple_corr", "generalized_gwpol", "gt"),
            *("spline", "interp", "bin", "bin_cos", "legendre", "anis"),
        )
    ),
}
_MOST_TRACED_PULSARS = 16


@dataclass(frozen=True)
class CorrelatedTerm:
    """Adds Γ(a, b) placement @ spectrum to the covariance of two pulsars' target columns."""

    spectrum: Spectrum
    placement: np.ndarray  # (target columns, modes)
    orf: np.ndarray | Formula  # (pulsars, pulsars), zero on the diagonal
    semidefinite: bool  # whatever the parameters


@dataclass(frozen=True)
class Correlations:
    terms: list[CorrelatedTerm]

    @property
    def indices(self) -> np.ndarray:
        parts = [part for term in self.terms for part in (term.spectrum, term.orf)]
        return np.unique(np.concatenate([p.indices for p in parts if not isinstance(p, np.ndarray)]))

    @property
    def semidefinite(self) -> bool:
        return all(term.semidefinite for term in self.terms)

    def at(self, x: Array) -> tuple[Array, Array]:
        """The spectra (terms, k) and the correlations (terms, pulsars, pulsars)."""
        spectra = [t.placement @ t.spectrum.at(x) for t in self.terms]
        orfs = [t.orf if isinstance(t.orf, np.ndarray) else t.orf.at(x) for t in self.terms]
        xp = namespace(x)
        return xp.stack(spectra), xp.stack(orfs)


def _matrix(
    orf: Call, positions: dict[int, np.ndarray], count: int, params: Params, rewrite: Rewrite | None
) -> Array:
    """Γ off the diagonal, with a last axis if it differs from mode to mode."""
    if rewrite is not None and len(positions) > _MOST_TRACED_PULSARS:
        raise UnsupportedModel("too many pairs to trace one by one")
    xp: ModuleType = np if rewrite is None else jnp
    pairs = np.array(list(combinations(positions, 2)))
    values = xp.asarray([orf.evaluate(params, rewrite, positions[a], positions[b]) for a, b in pairs])
    source = np.full((count, count), len(pairs))
    source[pairs[:, 0], pairs[:, 1]] = source[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    return xp.concatenate([values, xp.zeros_like(values[:1])])[source]


def _affine(orf: Call, matrix: Recipe, context: Context) -> Recipe:
    layout, step = context.layout, 0.25
    points = np.zeros((1 + len(layout.indices(orf.names)), layout.size))
    points[np.arange(1, len(points)), layout.indices(orf.names)] = step
    base, *stepped = (matrix(layout.params(x, orf.names), None) for x in points)
    slopes = (np.stack(stepped, axis=-1) - base[..., None]) / step

    def recipe(params: Params, rewrite: Rewrite | None) -> Array:
        xp: ModuleType = np if rewrite is None else jnp
        value = base + slopes @ xp.hstack([params[name] for name in orf.names])
        return xp.where(abs(value) < 1, value, 100.0) if orf.origin == _CHEBYSHEV else value

    probe = layout.params(context.probes[1], orf.names)
    return recipe if np.allclose(recipe(probe, None), matrix(probe, None), rtol=0, atol=1e-12) else matrix


def compile_terms(
    name: str,
    orf: Call,
    positions: dict[int, np.ndarray],
    count: int,
    spectrum: Spectrum,
    placement: np.ndarray,
    context: Context,
) -> Sequence[CorrelatedTerm]:
    """The terms of one process, shared by the pulsars in `positions` out of `count`."""
    matrix: Recipe = partial(_matrix, orf, positions, count)
    if orf.names:
        if orf.origin in AFFINE_ORFS and not orf.nested:
            matrix = _affine(orf, matrix, context)
        formula = context.formula(f"the correlations of {name}", orf.names, matrix, function=orf.own_name)
        if len(formula.shape) != 2:
            raise UnsupportedModel(f"the correlations of {name} have free parameters and differ by frequency")
        return [CorrelatedTerm(spectrum, placement, formula, semidefinite=False)]

    modes = placement.shape[1]
    values = matrix({}, None).reshape(count, count, -1)
    autos = np.zeros((count, values.shape[-1]))
    for index, position in positions.items():
        autos[index] = orf.evaluate({}, None, position, position)
    distinct: dict[bytes, list[int]] = {}
    for mode in range(values.shape[-1]):
        distinct.setdefault(values[..., mode].tobytes() + autos[:, mode].tobytes(), []).append(mode)
    terms = []
    for group in distinct.values():
        cross = np.ascontiguousarray(values[..., group[0]])
        whole = cross + np.diag(autos[:, group[0]])
        semidefinite = bool(np.isfinite(whole).all() and np.linalg.eigvalsh(whole)[0] > -1e-12)
        chosen = np.isin(np.arange(modes), group) | (len(distinct) == 1)
        terms.append(CorrelatedTerm(spectrum, placement * chosen, cross, semidefinite))
    return terms
