import numpy as np
import pytest
import red_arrays as red
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenPulsar, fit_map
from enterprise_franken.detection import agreement
from enterprise_franken.detection.checks import _agreement

NAME = "J0000+0000"
PARAMS = red.point([NAME], log10_A=-13.0)


def observe(seed=0, datasets=3):
    return red.observe(NAME, PARAMS, seed=seed, datasets=datasets, n_epochs=60, toaerr=4e-7)


def check(datasets, *, refit=False):
    psr = FrankenPulsar(dict(zip("abc", datasets, strict=False)))
    pta = red.stock_model([psr])
    (result,) = agreement([psr], pta, fit_map(pta).params if refit else PARAMS)
    return result


def test_sound_datasets_agree():
    results = [check(observe(seed)) for seed in range(8)]
    assert [result.findings for result in results] == [[]] * 8
    assert min(result.ln_bayes_shared for result in results) > 0
    datasets = [dataset for result in results for dataset in result.datasets]
    assert np.mean([dataset.reduced_chi2 for dataset in datasets]) == pytest.approx(1, abs=0.08)
    assert np.mean([dataset.excess_kurtosis for dataset in datasets]) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("count", [2, 3])
def test_a_wrong_sign_stands_out_even_after_the_noise_is_fitted_to_it(count):
    datasets = observe(datasets=count)
    red.set_residuals(datasets[1], -datasets[1].residuals)
    result = check(datasets, refit=True)
    assert result.ln_bayes_shared < -20
    assert result.datasets[1].ln_bayes_reversed == pytest.approx(
        max(d.ln_bayes_reversed for d in result.datasets)
    )
    assert any(
        text.startswith("b fits the other data better with its sign reversed") for text in result.findings
    )


def test_a_clock_step_is_found_dated_and_measured():
    datasets = observe()
    red.set_residuals(datasets[2], datasets[2].residuals + 2e-6 * (datasets[2].toas > 55500 * DAY))
    result = check(datasets, refit=True)
    step = result.datasets[2].step
    assert step.snr == max(dataset.step.snr for dataset in result.datasets)
    assert step.mjd == pytest.approx(55500, abs=100)
    assert step.size == pytest.approx(2e-6, abs=3 * step.size / step.snr)
    assert any(text.startswith("c steps by +") for text in result.findings)


def test_understated_errors_stand_out():
    datasets = observe()
    noise = np.random.default_rng(0).normal(0, 1e-6, len(datasets[0].toas))
    red.set_residuals(datasets[0], datasets[0].residuals + noise)
    assert any(text.startswith("a has a reduced χ²") for text in check(datasets).findings)


def test_step_equals_dense_least_squares():
    datasets = observe()
    psr, step = FrankenPulsar(dict(zip("abc", datasets, strict=True))), check(datasets).datasets[1].step
    inverse = red.marginal_inverse(red.covariance(psr, PARAMS), psr.Mmat)
    own = psr.flags["dataset"] == "b"
    steps = (own & (psr.toas > psr.toas[own][1:-1:2, None] + 1)).astype(float)
    information, product = np.diag(steps @ inverse @ steps.T), steps @ inverse @ psr.residuals
    best = np.argmax(product**2 / information)
    assert step.size == pytest.approx(product[best] / information[best], rel=1e-6)
    assert step.snr == pytest.approx(abs(product[best]) / np.sqrt(information[best]), rel=1e-6)


def test_evidence_equals_the_dense_average_over_the_grid():
    rng = np.random.default_rng(0)
    basis, data, spectra = (
        rng.normal(size=(15, 7)),
        3 * rng.normal(size=15),
        1e24 * rng.lognormal(size=(2, 4)),
    )
    ratios = []
    for spectrum in spectra:
        for amplitude in _agreement._EXTRA_AMPLITUDES:
            matrix = np.eye(15) + basis * np.r_[np.ones(3), amplitude**2 * spectrum] @ basis.T
            ratios.append(
                np.exp((data @ data - data @ np.linalg.solve(matrix, data)) / 2)
                / np.linalg.det(matrix) ** 0.5
            )
    assert _agreement._ln_evidence(basis.T @ basis, basis.T @ data, spectra) == pytest.approx(
        np.log(np.mean(ratios))
    )


def test_a_dataset_that_its_timing_model_absorbs_says_nothing():
    tiny = make_pulsar(NAME, seed=9, n_epochs=4, n_channels=1, backends=("tiny",), noise=False)
    result = check([observe()[0], tiny])
    assert result.agrees
    assert (result.datasets[1].reduced_chi2, result.datasets[1].step) == (None, None)
