import numpy as np
import pytest
import red_arrays as red
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from enterprise_franken import FrankenError, FrankenPulsar, optimal_statistic
from enterprise_franken.detection import covariance_statistic, hellings_downs
from enterprise_franken.detection._datasets import Whitener

NAMES = red.names(5)
PARAMS = red.point(NAMES, log10_A=-13.3)
DRAWS = 40_000


def array(counts):
    return [
        FrankenPulsar(
            dict(zip("abc", red.observe(name, PARAMS, seed=3, datasets=count, n_epochs=20), strict=False))
        )
        for name, count in zip(NAMES, counts, strict=True)
    ]


@pytest.fixture(scope="module")
def psrs():
    return array([3, 3, 2, 2, 1])


@pytest.fixture(scope="module")
def result(psrs):
    return covariance_statistic(psrs, red.stock_model(psrs), PARAMS)


@pytest.fixture(scope="module")
def by_definition(psrs):
    """The naive S/N of the data and then of null draws, with each dataset a pulsar, and A² of the data."""
    rng = np.random.default_rng(0)
    template = np.sqrt(red.spectrum(red.COMMON_MODES, 0, PARAMS["gw_gamma"]))
    datasets = []
    for psr in psrs:
        matrix = red.covariance(psr, PARAMS)
        noise = linalg.cholesky(matrix, lower=True) @ rng.normal(size=(len(matrix), DRAWS))
        for label in psr.datasets:
            own = psr.flags["dataset"] == label
            basis = red.fourier(psr.toas[own], red.COMMON_MODES) * template
            weights = basis.T @ red.marginal_inverse(matrix[np.ix_(own, own)], psr.Mmat[own])
            datasets.append((psr, weights @ np.column_stack([psr.residuals, noise])[own], weights @ basis))
    top = bottom = 0
    for i, (first, x, z) in enumerate(datasets):
        for second, y, w in datasets[:i]:
            if first is not second:
                gamma = hellings_downs(np.arccos(first.pos @ second.pos))
                top += gamma * np.sum(x * y, axis=0)
                bottom += gamma**2 * np.trace(z @ w)
    return top / np.sqrt(bottom), top[0] / bottom


def test_it_is_the_statistic_of_datasets_as_pulsars(result, by_definition):
    naive, amplitude2 = by_definition
    assert (result.naive_snr, result.amplitude2) == pytest.approx((naive[0], amplitude2), rel=1e-7, abs=0)


def test_variance_and_p_value_hold_on_null_data_with_shared_noise(result, by_definition):
    naive = by_definition[0][1:]
    snr = naive * result.snr / result.naive_snr
    assert naive.std() > 1.5
    assert snr.std() == pytest.approx(1, abs=0.02)
    for level, p in [(result.snr, result.p_value), *((x, result.null.sf(x)) for x in (-2, 0, 2, 3.5))]:
        assert stats.binomtest(np.sum(snr > level), DRAWS, float(p)).pvalue > 1e-3


def test_with_nothing_shared_it_is_the_optimal_statistic():
    psrs = array([1] * 5)
    pta = red.stock_model(psrs)
    ours, plain = covariance_statistic(psrs, pta, PARAMS), optimal_statistic(pta, PARAMS)
    assert (ours.snr, ours.naive_snr, ours.p_value) == pytest.approx((plain.snr, plain.snr, plain.p_value))


def test_pulsars_of_another_model_are_refused(psrs):
    with pytest.raises(FrankenError, match=r"J0000\+0000 is not in psrs"):
        covariance_statistic(psrs[1:], red.stock_model(psrs), PARAMS)


@given(seed=st.integers(0, 10**6), epochs=st.integers(0, 8), density=st.floats(0.05, 0.6))
def test_whitening_inverts_any_overlap_of_epochs(seed, epochs, density):
    rng = np.random.default_rng(seed)
    variance = rng.lognormal(size=12)
    jitter = (rng.random((12, epochs)) < density) * rng.lognormal(size=epochs)
    whiten = Whitener(variance, sparse.csr_array(jitter))
    matrix = whiten(np.eye(12))
    np.testing.assert_allclose(
        matrix @ (np.diag(variance) + jitter @ jitter.T) @ matrix.T, np.eye(12), atol=1e-10
    )
    np.testing.assert_allclose(whiten.transposed(np.eye(12)), matrix.T, atol=1e-12)
