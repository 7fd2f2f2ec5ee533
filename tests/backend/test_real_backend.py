"""The backend on real pulsars, where design matrices are large and badly conditioned."""

import numpy as np
import pytest
from enterprise_extensions import models
from families import draw
from precise import precise_value

from enterprise_franken import FrankenPulsar, Source, accelerate, merged_noisedict


def _pulsar(data, name, shared=True):
    sources = {"ng15": Source(data / "ng15" / f"{name}.hdf5", noise=data / "ng15" / "15yr_wn_dict.json")}
    if shared:
        sources["epta"] = Source(data / "epta_dr2" / f"{name}.feather", equad="tn")
    return FrankenPulsar(sources)


@pytest.fixture(scope="module")
def psrs(data):
    shared = [_pulsar(data, name) for name in ("J1910+1256", "J1751-2857", "J1911+1347")]
    return [*shared, _pulsar(data, "J0557+1551", shared=False)]


@pytest.mark.parametrize(("builder", "tm_marg"), [(models.model_2a, False), (models.model_3a, True)])
def test_stock_array_models_equal_enterprise(psrs, builder, tm_marg):
    stock = builder(psrs, noisedict=merged_noisedict(psrs), n_gwbfreqs=14, tm_marg=tm_marg)
    fast = accelerate(stock)
    for seed in range(10):
        x = draw(stock, seed)
        assert fast.get_lnlikelihood(x) == pytest.approx(float(stock.get_lnlikelihood(x)), abs=1e-3)


def test_free_white_noise_equals_extended_precision(psrs):
    # enterprise itself is off by 0.01 at one of these draws.
    stock = models.model_singlepsr_noise(psrs[1], white_vary=True, tm_marg=True)
    fast = accelerate(stock)
    for seed in range(6):
        params = stock.map_params(draw(stock, seed))
        expected = precise_value(stock.pulsarmodels[0], params)
        assert fast.get_lnlikelihood(params) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("white_vary", [False, True])
def test_equal_to_extended_precision_where_enterprise_is_unstable(data, white_vary):
    # A nearly singular design matrix, and the corner of the prior: enterprise is off by 1e-3 here.
    psr = _pulsar(data, "J1853+1303", shared=False)
    stock = models.model_2a(
        [psr], noisedict=psr.noisedict, n_gwbfreqs=14, tm_marg=True, white_vary=white_vary
    )
    params = {name: psr.noisedict.get(name, 7.0 if "gamma" in name else -11.0) for name in stock.param_names}
    expected = precise_value(stock.pulsarmodels[0], params)
    fast = accelerate(stock)
    assert fast.get_lnlikelihood(params) == pytest.approx(expected, abs=1e-4)
    assert float(fast.lnlikelihood_jax(np.array(list(params.values())))) == pytest.approx(expected, abs=1e-4)
