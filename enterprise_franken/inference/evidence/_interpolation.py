"""A model that interpolates between two others, the *lower* at t = 0 and the *upper* at t = 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import CompiledModel, one_blas_thread
from enterprise_franken.backend.describe import GaussianProcess, PulsarSignals, UnsupportedModel, describe
from enterprise_franken.backend.evaluate import CachedEvaluator, PureEvaluator, SplitLikelihood
from enterprise_franken.backend.kernels import LogLinear, Scalars
from enterprise_franken.backend.plan import (
    CommonDelay,
    Context,
    Formula,
    ReducedPulsar,
    alignment_of,
    compile_plan,
    listed,
    marginalise_fixed,
    reduce_pulsar,
)
from enterprise_franken.backend.runtime import on_cpu

_Models = tuple[CompiledModel, CompiledModel]
_LOWER, _UPPER, _BOTH = range(3)


class _Weighted(Formula):
    """A formula at x + `shift`, times a number."""

    def __init__(self, formula: Formula, weight: float, shift: np.ndarray) -> None:
        vars(self).update(vars(formula))
        self._unweighted, self._weight, self._shift = formula, weight, shift

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._weight * self._unweighted(x + self._shift)

    def _traced(self, x: Any) -> Any:
        return self._weight * self._unweighted._traced(x + self._shift)


@dataclass(frozen=True)
class InterpolatedModel:
    """Both models' signals. Variances and common delays of one model alone are scaled by 1 - t or by t."""

    pulsars: list[ReducedPulsar]
    sides: list[list[int]]  # for each process of each pulsar, which model has it
    context: Context
    delays: list[tuple[CommonDelay, int]]  # and which model has each
    shift: np.ndarray  # what the lower model's processes add to the parameters

    def delays_at(self, t: float) -> list[CommonDelay]:
        return [replace(delay, weight=(1 - t, t, 1.0)[side]) for delay, side in self.delays]

    def at(self, t: float) -> list[ReducedPulsar]:
        weights, shifts = (1 - t, t), (self.shift, 0 * self.shift)

        @cache
        def formula(spectrum: Formula, side: int) -> Formula:
            return _Weighted(spectrum, weights[side], shifts[side])

        def scaled(spectrum: LogLinear | Formula, side: int) -> LogLinear | Formula:
            if side == _BOTH:
                return spectrum
            if isinstance(spectrum, Formula):
                return formula(spectrum, side)
            moved = Scalars(spectrum.index_of, spectrum.slope, np.zeros(())).at(shifts[side]).sum(axis=0)
            return spectrum._replace(offset=spectrum.offset + moved + np.log(max(weights[side], 1e-100)))

        weighted = [
            replace(
                pulsar,
                processes=[
                    replace(p, variance=scaled(p.variance, side), spectrum=scaled(p.spectrum, side))
                    for p, side in zip(pulsar.processes, sides, strict=True)
                ],
            )
            for pulsar, sides in zip(self.pulsars, self.sides, strict=True)
        ]
        return marginalise_fixed(weighted, self.context)

    def likelihood(self, pulsars: list[ReducedPulsar]) -> Callable[[np.ndarray], float]:
        plan, device = compile_plan(pulsars, self.context), self.context.device
        return (
            CachedEvaluator(plan, self.context.layout.size, device)
            if on_cpu(device)
            else PureEvaluator(plan, device)
        )

    def likelihood_jax(self, pulsars: list[ReducedPulsar]) -> Callable[[Any], Any]:
        return PureEvaluator(compile_plan(pulsars, self.context), self.context.device).in_jax


def _pairs(models: _Models) -> Iterator[tuple[PulsarSignals, PulsarSignals]]:
    lower = {pulsar.psrname: pulsar for pulsar in models[0].pta.pulsarmodels}
    for upper in models[1].pta.pulsarmodels:
        yield describe(lower[upper.psrname]), describe(upper)


def check_comparable(models: _Models) -> None:
    """Refuse models whose evidences cannot be compared."""
    lower, upper = (dict(zip(m.pta.pulsars, m.pta.get_residuals(), strict=True)) for m in models)
    if differing := sorted(
        name for name in {*lower, *upper} if not np.array_equal(lower.get(name, []), upper.get(name, []))
    ):
        raise FrankenError(
            f"A Bayes factor needs two models of the same data, but {listed(differing, 3)} differ."
        )
    try:
        for one, other in _pairs(models):
            if len(one.designs) != len(other.designs) or not all(
                a.shape == b.shape and np.allclose(a, b, rtol=1e-8, atol=0)
                for a, b in zip(one.designs, other.designs, strict=True)
            ):
                raise FrankenError(
                    f"The two timing models of {one.name} differ, or are scaled differently. Their priors "
                    "are improper, so that would add an arbitrary number to ln B. Give both the same one."
                )
    except UnsupportedModel:
        pass


def _is_same(one: GaussianProcess, other: GaussianProcess, context: Context, shift: np.ndarray) -> bool:
    def names(process: GaussianProcess) -> tuple[Any, ...]:
        return process.signal, process.spectrum.origin, process.spectrum.names, process.basis_names

    if names(one) != names(other) or one.correlation or other.correlation:
        return False
    if shift[context.layout.indices(one.spectrum.names)].any():
        return False
    params = context.layout.params(context.probes[1])
    (basis, labels), (other_basis, other_labels) = (process.basis(params, None) for process in (one, other))
    return np.array_equal(basis, other_basis) and np.array_equal(
        one.spectrum.evaluate(params, None, labels), other.spectrum.evaluate(params, None, other_labels)
    )


def _apart(process: GaussianProcess) -> GaussianProcess:
    """Return the lower model's process with a new key, so that it is not correlated with the upper's."""
    correlation = process.correlation and replace(process.correlation, key=(_LOWER, process.correlation.key))
    return replace(process, correlation=correlation)


def _common_delays(model: CompiledModel) -> set[str]:
    split = model.split
    return {each.signal_id for each in split.common.delays} if isinstance(split, SplitLikelihood) else set()


def interpolated_model(models: _Models, context: Context, shift: np.ndarray) -> InterpolatedModel | None:
    """Merge the models, with the upper's white noise and unshared delays. None if that cannot be compiled."""
    if any(isinstance(model.plan, UnsupportedModel) for model in models):
        return None
    sides, (below, above) = list[list[int]](), map(_common_delays, models)

    def merged() -> Iterator[PulsarSignals]:
        sides.clear()
        for lower, upper in _pairs(models):
            same = np.array(
                [[_is_same(p, q, context, shift) for q in upper.processes] for p in lower.processes]
            )
            same = same.reshape(len(lower.processes), len(upper.processes))
            own = [_apart(p) for p, row in zip(lower.processes, same, strict=True) if not row.any()]
            sides.append([*np.where(same.any(axis=0), _BOTH, _UPPER).tolist(), *[_LOWER] * len(own)])
            delays = [*upper.delays, *(each for each in lower.delays if each.signal_id in below - above)]
            yield replace(upper, processes=[*upper.processes, *own], delays=delays)

    try:
        with one_blas_thread():
            pulsars, delays = [reduce_pulsar(each, context) for each in merged()], []
            compile_plan(pulsars, context)
            splits = all(isinstance(model.split, SplitLikelihood) for model in models)
            if splits and (alignment := alignment_of(pulsars, context)):
                pulsars = [reduce_pulsar(alignment.applied(each), context) for each in merged()]
                delays = alignment.delays
    except UnsupportedModel:
        return None
    side = dict.fromkeys(below, _LOWER) | dict.fromkeys(above, _UPPER) | dict.fromkeys(below & above, _BOTH)
    return InterpolatedModel(
        pulsars, sides, context, [(each, side.get(each.signal_id, _BOTH)) for each in delays], shift
    )
