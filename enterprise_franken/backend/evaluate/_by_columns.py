"""One pulsar's likelihood in parts, for a Gibbs sampler that changes a few basis columns at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import (
    Array,
    FreeWhite,
    Gram,
    LogLinear,
    delayed_borders,
    eliminate,
    for_rows,
    marginal_gain,
    namespace,
    usable_variance,
    varying_gram,
    with_entries,
    with_last_row,
)
from enterprise_franken.backend.plan import Context, ReducedPulsar, plan_free_white, plan_pulsar, white_parts
from enterprise_franken.backend.runtime import once

_lower_triangle = cache(np.tril_indices)


class OnCommon(NamedTuple):
    """A pulsar's likelihood at fixed noise θ, marginalised over all but the k common basis columns F.

    This is all that the second stage needs of θ. With common variances φ, ln L(θ, φ) is `constant` +
    `marginal_gain(gram, 1 / (variance + φ))`. Each array may have leading axes.
    """

    gram: Array  # (k + 1, k + 1): Fᵀ C(θ)⁻¹ [F, r], where C leaves out the processes on F
    variance: Array  # (k,) in s²: φ of the pulsar's own processes on F, such as its red noise
    constant: Array

    def precision(self, common: Array) -> Array:
        return 1 / usable_variance(self.variance + common)

    def lnlike(self, common: Array) -> Array:
        return self.constant + marginal_gain(self.gram, self.precision(common))

    def delayed(self, coefficients: Array) -> "OnCommon":
        """Subtract the delay B c from r, and drop B, which is the last m columns. c is (..., m)."""
        if not coefficients.shape[-1]:
            return self
        size = self.variance.shape[-1] - coefficients.shape[-1]
        product = (self.gram[..., :-1, size:-1] @ coefficients[..., None])[..., 0]
        gain = (coefficients * (self.gram[..., -1, size:-1] - 0.5 * product[..., size:])).sum(axis=-1)
        kept = np.append(np.arange(size), -1)
        gram = with_last_row(
            self.gram[..., kept[:, None], kept], self.gram[..., -1, :size] - product[..., :size]
        )
        return OnCommon(gram, self.variance[..., :size], self.constant + gain)

    def packed(self) -> Array:
        """Return [constant, variance, the Gram matrix's lower triangle] as one row of numbers."""
        rows, columns = _lower_triangle(self.gram.shape[-1])
        parts = [self.constant[..., None], self.variance, self.gram[..., rows, columns]]
        return namespace(self.gram).concatenate(parts, axis=-1)

    @staticmethod
    def unpacker(size: int) -> Callable[[Array], "OnCommon"]:
        """The inverse of `packed` for k = `size`. It ignores any further numbers in a row."""
        high, low = (pick.outer(*[np.arange(size + 1)] * 2) for pick in (np.maximum, np.minimum))
        places = 1 + size + high * (high + 1) // 2 + low
        return lambda rows: OnCommon(rows.take(places, axis=-1), rows[..., 1 : 1 + size], rows[..., 0])

    def on_fewer(self, kept: np.ndarray) -> "OnCommon":
        """Marginalise the columns of one draw that are not in `kept`, for a model with fewer frequencies."""
        size = len(self.variance)
        gone = np.setdiff1d(np.arange(size), kept)
        step, rest = eliminate(
            self.gram, gone, np.append(kept, size), 1 / usable_variance(self.variance[gone])
        )
        return OnCommon(rest, self.variance[kept], self.constant + step.gain)


class PulsarLikelihood:
    """One pulsar's likelihood under its own noise model. The caller gives the common variances.

    Attributes:
        indices: Its parameters' positions in the model's vector.
        common: The indices of the common columns among the `size` columns of its basis T.
        processes: The parameters and the columns of each process whose spectrum alone is free.
        delays: The parameters of each delay, which changes only the Gram matrix's last row.
        white: The white-noise parameters that `FreeWhite` can serve. Any others need a new Gram matrix.
    """

    def __init__(self, pulsar: ReducedPulsar, common: np.ndarray, context: Context) -> None:
        self.name, self.reduced, self.context = pulsar.name, pulsar, context
        self._plan = plan = plan_pulsar(pulsar, np.zeros(0, dtype=int), np.zeros(0), context)
        moving = sum(basis.shape[1] for basis in pulsar.bases)
        self.indices, self.common = plan.indices, moving + common
        rebuilds = bool(pulsar.bases) or not plan.diagonal.all()
        self.white = pulsar.white.indices[: 0 if rebuilds else None]
        self.size = len(plan.diagonal) + sum(block.design_size for block in pulsar.blocks) * bool(
            len(self.white)
        )
        self.processes = [
            (part.variance.indices, np.where(part.columns < 0, -1 - part.columns, moving + part.columns))
            for part in pulsar.processes
            if len(part.variance.indices) and not part.dense
        ]
        self.delays = [delay.indices for delay in pulsar.delays if len(self.white) or not pulsar.keeps_toas]
        dense = [part.variance.indices for part in pulsar.processes if part.dense]
        self.in_gram = np.concatenate([common[:0], *dense, *(basis.indices for basis in pulsar.bases)])

    def vector(self, own: Array) -> np.ndarray:
        """The model's parameter vector, with the pulsar's `own` values and the others in mid-prior."""
        return np.asarray(with_entries(self.context.probes[0], self.indices, own))

    @once
    def free_white(self) -> FreeWhite:
        varying: Any = self._plan.varying
        assert self.reduced.sigma is not None
        return plan_free_white(varying.arrays.toas.blocks, self.reduced.sigma)

    def white_lnlike(self, indices: np.ndarray) -> Callable[[Array, Array], Array]:
        """Return f(x, r - T a): the terms of ln L that depend on the white-noise parameters `indices`."""
        middle, other = self.context.probes[:2]
        moved = np.asarray(
            with_entries(middle, indices, other[indices] + 0.01 * abs(other - middle)[indices])
        )
        reached = self.reduced.white.variance(middle) != self.reduced.white.variance(moved)
        parts = white_parts(self.free_white, indices, reached)

        def lnlike(x: Array, left: Array) -> Array:
            variance = self._white_variance(x)
            return namespace(x).asarray(sum(part.lnlike(variance, x, left) for part in parts)) + 0.0

        return lnlike

    def _white_variance(self, x: Array) -> Array:
        white = self.reduced.white
        return white.variances.at(x) + sum(formula.at(x) for formula in white.formulas)

    def residuals(self, x: Array) -> Array:
        """Return the residuals minus the delays, (TOAs,) in s, for a pulsar with free white noise."""
        varying: Any = self._plan.varying
        return varying.arrays.toas.residuals - sum(delay.at(x) for delay in self.reduced.delays)

    def gram(self, x: Array) -> Gram:
        """Return the Gram matrix Tᵀ D⁻¹ [T, r] at one point, (size + 1, size + 1), and its constant."""
        plan = self._plan
        if plan.varying is None:
            return Gram(plan.gram, np.array(plan.constant))
        if len(self.white):
            matrix = self.free_white.gram(self.free_white.noises(self._white_variance(x), x))
        elif self.delays and not len(self.in_gram):
            matrix = plan.gram
        else:
            return varying_gram(plan.varying.arrays, x, plan.varying.inputs(x))
        (border,), (constant,) = self.borders(x)(x[None])
        return Gram(with_last_row(matrix, border), constant)

    @once
    def _fixed_noises(self) -> list[Any]:
        varying: Any = self._plan.varying
        return varying.arrays.delays.noises(self.context.probes[0])

    def borders(self, x: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Return a function for the Gram matrix's last row, at points that differ from x only in delays.

        From (points, parameters) it gives Tᵀ D⁻¹ r, (points, size), and `Gram.constant`, (points,).
        """
        varying: Any = self._plan.varying
        noises = self.free_white.noises(self._white_variance(x), x) if len(self.white) else None

        def relative(points: Array) -> tuple[Array, Array]:
            if noises is not None:
                return self.free_white.border(noises, for_rows(self.residuals, points))
            delays = [each.at(points) for each in varying.formulas.delays]
            borders, squares = delayed_borders(varying.arrays.delays, points, delays, self._fixed_noises)
            return borders, -0.5 * squares

        constant = (
            self.gram(x).constant - relative(x[None])[1][0] if len(self.in_gram) else self._plan.constant
        )

        def at(points: Array) -> tuple[Array, Array]:
            borders, lnlike = relative(points)
            return borders, constant + lnlike

        return at

    def variance_of(self, columns: np.ndarray) -> Callable[[Array], Array]:
        """Return a function from a stack of points to the prior variances φ of `columns`."""
        plan = self._plan
        inside = np.minimum(columns, len(plan.diagonal))  # the timing model's columns get a blank entry
        table = LogLinear(
            *(np.insert(each, each.shape[-1], 0, axis=-1)[..., inside] for each in plan.spectra)
        )
        formulas = [
            (f, 1.0 * (own[:, None] == columns)) for own, f in plan.formulas if np.isin(own, columns).any()
        ]

        def variance(x: Array) -> Array:
            total = table.at(x).sum(axis=-2)
            for formula, placement in formulas:
                total = total + (formula.at(x).reshape(*x.shape[:-1], -1) + 0 * placement[:, 0]) @ placement
            return total

        return variance

    def precision_of(self, columns: np.ndarray) -> Callable[[Array, Array], Array]:
        """Return a function from a stack of points, and the common variances there, to 1 / φ of `columns`."""
        variance = self.variance_of(columns)
        has_prior = np.append(self._plan.diagonal, np.zeros(self.size))[columns]
        placement = 1.0 * (self.common[:, None] == columns)
        if not placement.any():
            return lambda x, common: has_prior / usable_variance(variance(x))
        return lambda x, common: has_prior / usable_variance(variance(x) + common @ placement)

    @once
    def _to_common(self) -> tuple[np.ndarray, Callable[[Array, Array], Array], Callable[[Array], Array]]:
        gone = np.setdiff1d(np.arange(self.size), self.common)
        return gone, self.precision_of(gone), self.variance_of(self.common)

    def on_common(self, x: Array, without: np.ndarray | None = None) -> OnCommon:
        """Marginalise all but the common columns, at one point. Those in `without` get no variance."""
        (gone, precision, variance), (matrix, constant) = self._to_common, self.gram(x)
        prior, own = precision(x, x[:0]), variance(x)
        if without is not None:
            gone, prior, own = (
                gone[(used := ~np.isin(gone, without))],
                prior[used],
                own * ~np.isin(self.common, without),
            )
        step, rest = eliminate(matrix, gone, np.append(self.common, self.size), prior)
        return OnCommon(rest, own, constant + step.gain)

    def like_common(self, processes: list[np.ndarray]) -> list[bool]:
        """Whether each process can mimic the common one, by fitting 90% of its first sine and cosine."""
        gram, common, found = np.asarray(self.gram(self.context.probes[0]).matrix), self.common[:2], []
        scale = 1 / np.sqrt(abs(gram.diagonal()) + 1e-300)
        for own in (columns[:40] for columns in processes):
            inner, cross = (
                gram[np.ix_(own, each)] * np.outer(scale[own], scale[each]) for each in (own, common)
            )
            explained = (cross * np.linalg.solve(inner + 1e-6 * np.eye(len(own)), cross)).sum(axis=0)
            found.append(bool(len(common) and explained.min() > 0.9))
        return found

    def lnlike(self, x: Array) -> Array:
        """Return ln L at one point, with no common process."""
        return self.on_common(x).lnlike(np.zeros(len(self.common)))
