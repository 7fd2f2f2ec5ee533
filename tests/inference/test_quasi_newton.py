import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from enterprise_franken.inference.fit._quasi_newton import climb


@given(seed=st.integers(0, 10_000), size=st.integers(1, 6))
def test_each_boxed_quadratic_reaches_the_least_squares_solution(seed, size):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(4, size + 3, size)) * 10 ** rng.uniform(-1, 1.5, (4, 1, size))
    targets = 5 * rng.normal(size=(4, size + 3))
    lower, upper = -rng.uniform(0.1, 3, (4, size)), rng.uniform(0.1, 3, (4, size))

    def objective(points):
        assert np.all((lower <= points) & (points <= upper))
        misfit = targets - np.einsum("bij,bj->bi", matrices, points)
        return -0.5 * (misfit**2).sum(axis=1), np.einsum("bij,bi->bj", matrices, misfit)

    summit = climb(objective, upper.copy(), lower, upper, tolerance=1e-9, confirm=True)
    exact = [
        -lsq_linear(a, b, (low, high), method="bvls").cost
        for a, b, low, high in zip(matrices, targets, lower, upper, strict=True)
    ]
    assert summit.converged.all()
    assert summit.value == pytest.approx(exact, abs=1e-6)


def rosenbrock(points):
    x, y = points.T
    gradient = [2 * (1 - x) + 400 * x * (y - x**2), -200 * (y - x**2)]
    return -((1 - x) ** 2) - 100 * (y - x**2) ** 2, np.transpose(gradient)


def test_it_follows_a_curved_valley_and_admits_running_out_of_steps():
    starts, box = np.array([[-1.2, 1.0], [2.0, -2.0]]), np.full((2, 2), 3.0)
    summit = climb(rosenbrock, starts, -box, box, tolerance=1e-12)
    assert summit.point == pytest.approx(np.ones((2, 2)), abs=1e-4)
    assert not climb(rosenbrock, starts, -box, box, tolerance=1e-12, max_steps=3).converged.any()


def test_confirming_sees_through_a_curvature_that_is_too_stiff():
    start, box = np.zeros((1, 2)), np.full((1, 2), 3.0)
    options = {"tolerance": 1e-8, "curvature": 1e12 * np.eye(2)[None]}
    assert climb(rosenbrock, start, -box, box, **options).value[0] == -1
    assert climb(rosenbrock, start, -box, box, confirm=True, **options).value[0] > -1e-6


def test_a_problem_with_no_value_does_not_stop_the_others():
    def objective(points):
        values, gradient = rosenbrock(points)
        values[0], gradient[0] = -np.inf, np.nan
        return values, gradient

    box = np.full((2, 2), 3.0)
    summit = climb(objective, np.zeros((2, 2)), -box, box, tolerance=1e-10)
    assert summit.converged.tolist() == [False, True]
    assert summit.point[1] == pytest.approx([1, 1], abs=1e-3)
