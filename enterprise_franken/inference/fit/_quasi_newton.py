"""Bounded quasi-Newton ascent of many independent problems at once.

An uncorrelated array is one small problem a pulsar, and one likelihood call evaluates them all.
SciPy's optimisers would make them share one line search and one curvature estimate. Here each has
its own damped BFGS matrix and its own trust region, and every call advances all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enterprise_franken.backend.kernels import times

# Points (B, m), in units where 1 is a large step -> values (B,) and gradients (B, m).
BlockFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.5, 1.0, 1e-6
_FLATTEST = 1e-7
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Ascent:
    """The result of `climb` for B problems of m parameters. `curvature` estimates minus the Hessian."""

    point: np.ndarray  # (B, m)
    value: np.ndarray  # (B,)
    curvature: np.ndarray  # (B, m, m), positive definite
    converged: np.ndarray  # (B,)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None, :]


def _measure_curvature(
    objective: BlockFunction, point: np.ndarray, gradient: np.ndarray, room: np.ndarray, probe: float
) -> np.ndarray:
    """Return minus the Hessian by finite differences, made positive definite. `room` is each step's sign."""
    size = point.shape[1]
    hessian = np.zeros((*point.shape, size))
    for column in range(size):
        moved = point.copy()
        moved[:, column] += probe * room[:, column]
        hessian[:, column] = (gradient - objective(moved)[1]) * room[:, column, None] / probe
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    values, vectors = np.linalg.eigh(hessian + hessian.swapaxes(1, 2))
    values = np.abs(values) / 2
    values = np.maximum(values, np.maximum(_FLATTEST, 1e-12 * values.max(axis=1, keepdims=True)))
    return (vectors * values[:, None, :]) @ vectors.swapaxes(1, 2)


def _best_step(gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Maximise the quadratic model in low <= step <= high, fixing each coordinate that meets a bound."""
    step = np.zeros_like(gradient)
    free = ~((low >= 0) & (gradient <= 0) | (high <= 0) & (gradient >= 0))
    identity = np.eye(gradient.shape[1])
    for _ in identity:
        system = np.where(_outer(free), curvature, identity)
        slope = np.where(free, gradient - times(curvature, step), 0.0)
        heading = np.linalg.solve(system, slope[..., None])[..., 0]
        gap = np.where(heading > 0, high, low) - step
        reach = np.divide(gap, heading, out=np.full_like(gap, np.inf), where=np.abs(heading) > 1e-200)
        length = np.clip(reach.min(axis=1, keepdims=True), 0.0, 1.0)
        step += length * heading
        if (length == 1).all():
            break
        free &= reach > length
    return step


def _gain(gradient: np.ndarray, curvature: np.ndarray, step: np.ndarray) -> np.ndarray:
    return ((gradient - times(curvature, step) / 2) * step).sum(axis=1)


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update with Powell's damping, which keeps the matrix positive definite on a convex slope."""
    image = times(curvature, step)
    expected, seen = (step * image).sum(axis=1), (step * change).sum(axis=1)
    weight = np.divide(0.8 * expected, expected - seen, out=np.ones_like(seen), where=seen < 0.2 * expected)
    change = image + weight[:, None] * (change - image)
    seen = (step * change).sum(axis=1)
    updated = curvature - _outer(image) / expected[:, None, None] + _outer(change) / seen[:, None, None]
    return updated * (1 + 1e-12 * np.eye(step.shape[1]))


def climb(
    objective: BlockFunction,
    point: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    tolerance: float,
    curvature: np.ndarray | None = None,
    confirm: bool = False,
    probe: float = 1e-3,
    max_steps: int = 200,
) -> Ascent:
    """Maximise each row's problem within its bounds, until no step is expected to gain `tolerance`.

    With `confirm`, that must also hold for a newly measured curvature: an old estimate that is too
    stiff expects nothing of any step. `probe` is the step of the finite differences.
    """
    point = np.clip(point, lower, upper)
    value, gradient = objective(point)

    def measure() -> np.ndarray:
        room = np.where(upper - point >= point - lower, 1.0, -1.0) * (upper > lower)
        return _measure_curvature(objective, point, gradient, room, probe)

    fresh = np.full(len(point), curvature is None)
    curvature = measure() if curvature is None else curvature.copy()
    radius = np.full((len(point), 1), _FIRST_RADIUS)
    confirmed = np.zeros(len(point), dtype=bool)
    usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    gradient = np.where(usable[:, None], gradient, 0.0)
    done = np.zeros(len(point), dtype=bool)

    for _ in range(max_steps):
        low, high = lower - point, upper - point
        step = _best_step(
            gradient, curvature, np.maximum(low, -_FIRST_RADIUS), np.minimum(high, _FIRST_RADIUS)
        )
        # A region that has shrunk to nothing means that no step gains: a kink, or rounding.
        done = (_gain(gradient, curvature, step) < tolerance) | (radius[:, 0] < _SMALLEST_RADIUS)
        confirmed |= done & fresh
        done |= confirmed
        if done.all():
            if confirmed.all() or not confirm:
                break
            curvature, fresh = measure(), np.ones_like(fresh)
            radius[:] = _FIRST_RADIUS
            continue
        if (radius != _FIRST_RADIUS).any():
            step = _best_step(gradient, curvature, np.maximum(low, -radius), np.minimum(high, radius))
        step[done] = 0.0
        trial = point + step
        trial = np.where(trial < lower + _ROUNDING, lower, np.where(trial > upper - _ROUNDING, upper, trial))
        new_value, new_gradient = objective(trial)

        expected = _gain(gradient, curvature, step)
        valid = ~done & (expected > 0) & np.isfinite(new_value) & np.isfinite(new_gradient).all(axis=1)
        gained = np.subtract(new_value, value, out=np.full_like(value, -1.0), where=valid)
        # After a gross overshoot the far gradient says nothing about the curvature here.
        learn = valid & (gained > -10 * expected)
        curvature[learn] = _bfgs(curvature[learn], step[learn], (gradient - new_gradient)[learn])
        length = np.abs(step).max(axis=1, keepdims=True)
        poor, good = (gained < 0.1 * expected) & ~done, gained > 0.6 * expected
        radius[poor] = length[poor] / 3
        radius[good] = np.clip(2 * length, radius, _LARGEST_RADIUS)[good]
        better = gained > 0
        point = np.where(better[:, None], trial, point)
        value = np.where(better, new_value, value)
        gradient = np.where(better[:, None], new_gradient, gradient)
        fresh &= gained < tolerance
    return Ascent(point, value, curvature, done & usable)
