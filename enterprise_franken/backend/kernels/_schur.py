"""Marginalise some of a Gram matrix's columns, and keep the matrix of the others.

After the columns e are marginalised under their prior φ, the Gram matrix of the kept columns k is the
Schur complement G_kk - G_ke (G_ee + φ_e⁻¹)⁻¹ G_ek. The residuals' row always stays, as the last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels._arrays import Array, namespace, or_minus_infinity, with_entries
from enterprise_franken.backend.kernels._linalg import shifted_cholesky, solve_definite, solve_lower
from enterprise_franken.backend.kernels._pulsar import logdet_and_quadratic, marginal_logdet


class Elimination(NamedTuple):
    """One step of a block Cholesky factorisation, which marginalises the columns e: L Lᵀ = G_ee + φ_e⁻¹."""

    gone: np.ndarray  # the places of e, which `eliminate` also takes as a slice
    kept: np.ndarray  # and of k
    factor: Array  # L
    along: Array  # L⁻¹ G_ek
    logdet: Array  # ln det (G_ee + φ_e⁻¹) + ln det φ_e

    @property
    def gain(self) -> Array:
        """What the step adds to ln L: (|L⁻¹ b_e|² - logdet) / 2, where b = Tᵀ D⁻¹ r."""
        return 0.5 * (self.along[:, -1] @ self.along[:, -1] - self.logdet)


def _columns(matrix: Array, places: Any) -> Array:
    return matrix[:, places] if isinstance(places, slice) else matrix.take(places, axis=1)


def eliminate(gram: Array, gone: Any, kept: Any, precision: Array) -> tuple[Elimination, Array]:
    """Return the step and the Schur complement. `precision` is φ_e⁻¹, which is zero for a flat prior."""
    rows = gram[gone]
    factor = shifted_cholesky(_columns(rows, gone), precision)
    along = solve_lower(factor, _columns(rows, kept))
    rest = _columns(gram[kept], kept) - along.T @ along
    return Elimination(gone, kept, factor, along, marginal_logdet(factor, precision)), rest


def marginal_gain(gram: Array, precision: Array) -> Array:
    """Return (bᵀ A⁻¹ b - ln det A - ln det φ) / 2: what marginalising every column adds to ln L.

    Here A = G + φ⁻¹ and b = Tᵀ D⁻¹ r. Either argument may be a stack.
    """
    logdet, quadratic = logdet_and_quadratic(gram, precision)
    return or_minus_infinity(0.5 * (quadratic - logdet))


def carry(steps: Sequence[Elimination], borders: Array) -> tuple[list[Array], Array, Array]:
    """Apply existing eliminations to other residuals δ. `borders` is Tᵀ D⁻¹ δ, (columns, residuals).

    Returns each step's L⁻¹ Tₑᵀ D⁻¹ δ, the last row of the final Schur complement, and what the steps add
    to the log-likelihood of each δ.
    """
    solved, gain = [], namespace(borders).zeros(borders.shape[1])
    for step in steps:
        solved.append(solve_lower(step.factor, borders[step.gone]))
        borders = borders[step.kept[:-1]] - step.along[:, :-1].T @ solved[-1]
        gain = gain + 0.5 * ((solved[-1] ** 2).sum(axis=0) - step.logdet)
    return solved, borders, gain


def draw_coefficients(steps: Sequence[Elimination], border: Array, normal: Array) -> Array:
    """Draw the coefficients a ~ N(A⁻¹ b, A⁻¹) given the data, where A = G + φ⁻¹ and b is `border`.

    `steps` must eliminate every column, and `normal` holds a unit Gaussian for each.
    """
    xp = namespace(border, normal)
    drawn = xp.zeros(0)
    for step, solved in zip(steps[::-1], carry(steps, border[:, None])[0][::-1], strict=True):
        right = solved[:, 0] + normal[len(drawn) :][: len(solved)] - step.along[:, :-1] @ drawn
        own = solve_lower(step.factor.T[::-1, ::-1], right[::-1, None])[::-1, 0]
        places = np.append(step.gone, step.kept[:-1])
        drawn = with_entries(xp.zeros(len(places)), places, xp.concatenate([own, drawn]))
    return drawn


def response(gram: Array, precision: Array) -> tuple[Array, Array]:
    """Z = Fᵀ C⁻¹ F and X = Fᵀ C⁻¹ r for stacks, where C includes the columns F with variance 1 / `precision`.

    They are φ⁻¹ (G + φ⁻¹)⁻¹ [G, b], which is a product, so that nothing cancels.
    """
    shifted = gram[..., :-1, :-1] + precision[..., None] * np.eye(precision.shape[-1])
    both = precision[..., None] * solve_definite(shifted, gram[..., :-1, :])
    return 0.5 * (both[..., :-1] + both[..., :-1].mT), both[..., -1]
