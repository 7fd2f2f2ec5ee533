"""enterprise_extensions' own tools, untouched, on combined pulsars."""

import numpy as np
import pytest
import scipy.linalg
from enterprise_extensions import hypermodel, models, sampler
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from release_styles import dense_lnlikelihood, power_law_covariance, two_release_array, white_covariance

from enterprise_franken import merged_noisedict

COUNT = 4
pytestmark = pytest.mark.filterwarnings("ignore:Conversion of an array", "ignore:divide by zero")


@pytest.fixture(scope="module")
def psrs():
    np.random.seed(0)
    return two_release_array(3)


def values(pta, log10_A, gamma):
    return {name: log10_A if name.endswith("log10_A") else gamma for name in pta.param_names}


def hellings_downs(a, b):
    x = (1 - a.pos @ b.pos) / 2
    return 1.5 * x * np.log(x) - x / 4 + 0.5


def covariance(a, b, psrs, params, correlated=False):
    span = np.ptp(np.concatenate([psr.toas for psr in psrs]))
    common = power_law_covariance(a, b, {"gw_log10_A": -40, "gw_gamma": 1} | params, "gw", COUNT, span)
    if a is not b:
        return common * hellings_downs(a, b) * correlated
    red = power_law_covariance(a, a, params, f"{a.name}_red_noise", COUNT, span)
    return common + red + white_covariance(a, a.noisedict)


@pytest.mark.parametrize(
    "name", ["model_singlepsr_noise", "model_1", "model_2a", "model_3a", "model_general"]
)
def test_stock_builders_match_dense_algebra(psrs, name):
    keywords = {"noisedict": merged_noisedict(psrs), "white_vary": False, "components": COUNT}
    if name == "model_general":
        keywords |= {"red_components": keywords.pop("components"), "common_components": COUNT}
    psrs = psrs[:1] if name == "model_singlepsr_noise" else psrs
    pta = getattr(models, name)(psrs[0] if len(psrs) == 1 else psrs, **keywords)
    stock, dense = [], []
    for point in (values(pta, -13.2, 3.0), values(pta, -14.0, 2.0)):
        params = {key.replace("gw_crn", "gw"): value for key, value in point.items()}
        blocks = [[covariance(a, b, psrs, params, name == "model_3a") for b in psrs] for a in psrs]
        dense.append(dense_lnlikelihood(psrs, np.block(blocks), np.concatenate([p.residuals for p in psrs])))
        stock.append(pta.get_lnlikelihood(point))
    assert np.diff(stock) == pytest.approx(np.diff(dense), abs=1e-5)


def test_setup_sampler_records_the_models_likelihood(psrs, tmp_path):
    def build():
        return models.model_2a(psrs, noisedict=merged_noisedict(psrs), components=COUNT)

    pta = build()
    start = np.array(list(values(pta, -15.0, 3.0).values()))
    sampler.setup_sampler(pta, outdir=str(tmp_path)).sample(start, 200)
    chain = np.loadtxt(tmp_path / "chain_1.txt")
    assert chain.shape == (21, len(start) + 4)
    assert (chain[-1, :-4] != start).any()
    assert chain[0, -3] == pytest.approx(build().get_lnlikelihood(start), abs=1e-5)


def test_hypermodel_switches_between_models_and_samples(psrs, tmp_path):
    def build():
        keywords = {"noisedict": merged_noisedict(psrs), "components": COUNT}
        return {0: models.model_1(psrs, **keywords), 1: models.model_2a(psrs, **keywords)}

    hyper = hypermodel.HyperModel(build())
    for number, pta in build().items():
        point = values(hyper, -13.5 - number, 3.0) | {"nmodel": number}
        x = np.array([point[name] for name in hyper.param_names])
        assert hyper.get_lnlikelihood(x) == pytest.approx(pta.get_lnlikelihood(point), abs=1e-6)
    hyper.setup_sampler(outdir=str(tmp_path)).sample(hyper.initial_sample(), 200)
    assert np.loadtxt(tmp_path / "chain_1.txt").shape == (21, len(hyper.param_names) + 4)


def test_optimal_statistic_matches_dense_algebra(psrs):
    pta = models.model_2a(psrs, noisedict=merged_noisedict(psrs), components=COUNT, gamma_common=13 / 3)
    point = values(pta, -14.0, 3.0)
    *_, amplitude2, error = OptimalStatistic(psrs, pta=pta, gamma_common=13 / 3).compute_os(params=point)

    params, weights = point | {"gw_gamma": 13 / 3}, []
    for psr in psrs:
        null = scipy.linalg.null_space(psr.Mmat.T)
        weights.append(null @ np.linalg.solve(null.T @ covariance(psr, psr, psrs, params) @ null, null.T))
    top = bottom = 0
    for i, j in zip(*np.triu_indices(len(psrs), 1), strict=True):
        template = covariance(psrs[i], psrs[j], psrs, params, correlated=True)
        filtered = weights[i] @ template @ weights[j]
        top += psrs[i].residuals @ filtered @ psrs[j].residuals
        bottom += np.sum(filtered * template)
    assert amplitude2 / error == pytest.approx(top / np.sqrt(bottom), rel=1e-5)
