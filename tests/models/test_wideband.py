"""Wideband DM measurements, against enterprise_extensions' wideband models."""

import numpy as np
import pytest
from enterprise_extensions import models as stock
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenPulsar, FrankenWarning, merged_noisedict, models, optimal_statistic

PAR = """
EFAC -f A 1.2
EFAC -f B 0.9
DMEFAC -f A 1.5
DMEQUAD -f A 0.0003
DMEFAC -f B 1.1
DMJUMP -fe low 0.0004 1
"""
VALUES = {"A_efac": 1.2, "B_efac": 0.9, "A_log10_t2equad": -20, "B_log10_t2equad": -20, "A_dmefac": 1.5}
VALUES |= {"B_dmefac": 1.1, "A_log10_dmequad": np.log10(3e-4), "B_log10_dmequad": -20}
VALUES |= {"low_dmjump": 4e-4, "high_dmjump": 0}


def wideband(name="J0001+0001", windows=8):
    psr, rng = make_pulsar(name, backends=("A", "B"), n_channels=1, noise=False), np.random.default_rng(1)
    days, ends = psr._stoas / DAY, np.linspace(53999, 57700, windows + 1)
    psr._flags["fe"] = np.where(psr._flags["f"] == "A", "low", "high")
    psr._flags["pp_dm"] = rng.normal(10, 3e-4, len(days)).astype(str)
    psr._flags["pp_dme"] = rng.uniform(1e-4, 3e-4, len(days)).astype(str)
    psr._dmx = {
        f"DMX_{n:04d}": {"DMX": 1e-5 * n, "DMXR1": ends[n], "DMXR2": ends[n + 1], "fit": True}
        for n in range(windows)
    }
    inside = [(w["DMXR1"] <= days) & (days < w["DMXR2"]) for w in psr._dmx.values()]
    psr._designmatrix = np.column_stack(
        [psr._designmatrix, *(np.reshape(inside, (windows, len(days))) / 2.41e-4 / psr._ssbfreqs**2)]
    )
    psr.fitpars, psr.parfile = [*psr.fitpars, *psr._dmx], PAR
    return psr


@pytest.fixture(scope="module")
def psrs():
    return [wideband(name) for name in ("J0001+0001", "J1200+1200")]


def noise_of(psrs):
    return {f"{psr.name}_{key}": value for psr in psrs for key, value in VALUES.items()}


def test_a_par_files_values_reach_stock_builders(psrs):
    ours = merged_noisedict([FrankenPulsar(psr) for psr in psrs])
    assert {key: ours[key] for key in noise_of(psrs)} == pytest.approx(noise_of(psrs))


@pytest.mark.filterwarnings("error::enterprise_franken.FrankenWarning")
@pytest.mark.parametrize(("ours", "theirs"), [("curn", "model_2a"), ("hd", "model_3a")])
def test_the_likelihood_is_the_stock_one_and_is_compiled(psrs, ours, theirs):
    options = {"is_wideband": True, "use_dmdata": True, "noisedict": noise_of(psrs)}
    reference = getattr(stock, theirs)(psrs, n_gwbfreqs=3, **options)
    pta = getattr(models, ours)([FrankenPulsar(psr) for psr in psrs], n_gwbfreqs=3)
    assert pta.param_names == reference.param_names
    for amplitude in (-14.5, -13.0):
        point = {name: amplitude if "log10_A" in name else 3.0 for name in pta.param_names}
        assert pta.get_lnlikelihood(point) == pytest.approx(reference.get_lnlikelihood(point), abs=1e-5)
    assert np.isfinite(optimal_statistic(pta, point).amplitude2)


@pytest.mark.filterwarnings("ignore:The likelihood fell back")
def test_white_vary_frees_the_noise_of_the_dms(psrs):
    psr = FrankenPulsar(psrs[0])
    pta, fixed = (models.single_pulsar(psr, white_vary=vary, red_noise=False) for vary in (True, False))
    assert f"{psr.name}_B_log10_dmequad" in pta.param_names
    point = {name: noise_of(psrs)[name] for name in pta.param_names}
    assert pta.get_lnlikelihood(point) == pytest.approx(fixed.get_lnlikelihood({}), abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*beside narrowband", "ignore:The model does not use")
def test_measurements_that_cannot_be_used_are_named():
    gap = wideband()
    gap._dmx["DMX_0000"]["DMXR1"] += 300
    cases = {
        "no DMX": [wideband(windows=0)],
        "all TOAs": [gap],
        "narrowband": [wideband(), make_pulsar(seed=4)],
    }
    for reason, datasets in cases.items():
        with pytest.warns(FrankenWarning, match=f"leaves out the DM measurements.*{reason}"):
            models.single_pulsar(FrankenPulsar(*datasets))
