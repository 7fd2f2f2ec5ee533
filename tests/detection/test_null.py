import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from enterprise_franken.detection.statistic._null import NullDistribution, pair_sum_null

TAILS = 10.0 ** -np.array([0.1, 0.3, 1, 3, 6, 10, 20, 30, 100])


@pytest.mark.parametrize("dof", [1, 2, 3, 10, 500])
def test_equal_weights_are_a_chi_squared(dof):
    null = NullDistribution(np.full(dof, 0.3))
    x = stats.chi2.isf(TAILS, dof)
    np.testing.assert_allclose(null.sf(0.3 * x), TAILS, rtol=1e-7)
    np.testing.assert_allclose(null.pdf(0.3 * x), stats.chi2.pdf(x, dof) / 0.3, rtol=1e-6)
    assert null.sf(-1.0) == 1


def test_two_opposite_pairs_are_a_laplace_distribution():
    x = np.array([-30, -1, -1e-9, 0, 1e-9, 1e-3, 0.5, 5, 69, 300])
    null = NullDistribution(np.array([0.5, 0.5, -0.5, -0.5]))
    np.testing.assert_allclose(null.sf(x), stats.laplace.sf(x), rtol=1e-7)


def test_a_product_of_two_normals_has_a_bessel_density():
    x = np.array([-20, -0.1, 0.01, 1, 67])
    null = NullDistribution(np.array([0.5, -0.5]))
    np.testing.assert_allclose(null.pdf(x), special.k0(np.abs(x)) / np.pi, rtol=1e-6)


def paired_sf(weights, x):
    """Partial fractions in 200 digits, exact when every weight appears twice."""
    with mpmath.workdps(200):
        weights = [mpmath.mpf(float(w)) for w in weights]
        tail = mpmath.fsum(
            mpmath.exp(-x / (2 * w)) * mpmath.fprod(w / (w - v) for v in weights if v != w)
            for w in weights
            if (w > 0) == (x >= 0)
        )
        return float(tail if x >= 0 else 1 - tail)


@given(seed=st.integers(0, 10**6), size=st.integers(2, 60), decades=st.floats(0.1, 8), x=st.floats(-4, 60))
def test_any_spectrum_agrees_with_high_precision(seed, size, decades, x):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-decades, 0, size) * rng.choice([-1, 1], size)
    weights /= 2 * np.linalg.norm(weights)
    assert NullDistribution(np.repeat(weights, 2)).sf(x) == pytest.approx(
        paired_sf(weights, x), rel=1e-6, abs=0
    )


def test_a_few_large_weights_against_many_small_ones():
    # The shape that a monopole gives. The small weights act as a shift, which decides the path.
    weights = np.concatenate([[0.4, 0.3], -np.linspace(0.002, 0.012, 100)])
    null = NullDistribution(np.repeat(weights, 2))
    for x in [-1.6, -1.3, -0.7, -0.01, 0, 0.3, 10, 55]:
        assert null.sf(x) == pytest.approx(paired_sf(weights, x), rel=1e-7, abs=0)


def test_sigma_outlives_the_underflow_of_p():
    null = NullDistribution(np.array([1.0]))
    assert null.sf(2500.0) == 0
    assert special.log_ndtr(-null.sigma(2500.0)) == pytest.approx(np.log(2) + special.log_ndtr(-50))


def test_rank_reduction_keeps_the_tail_at_1e_30():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(12, 10, 10)) * np.geomspace(1, 1e-4, 10) * rng.lognormal(size=(12, 1, 1))
    coupling = np.triu(rng.normal(size=(12, 12)), 1)
    coupling += coupling.T
    form = np.block([[coupling[a, b] * roots[a] @ roots[b].T for b in range(12)] for a in range(12)])
    full = NullDistribution(np.linalg.eigvalsh(form) / (np.sqrt(2) * np.linalg.norm(form)))
    reduced = pair_sum_null(roots.swapaxes(1, 2) @ roots, coupling)
    x = np.linspace(0, 75, 16)
    assert reduced.eigenvalues.size < 60
    assert full.sf(x[-1]) < 1e-30
    np.testing.assert_allclose(reduced.sf(x), full.sf(x), rtol=2e-3)
