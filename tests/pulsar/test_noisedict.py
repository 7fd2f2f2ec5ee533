import numpy as np
import pytest
from enterprise_extensions import blocks, models
from hypothesis import given
from hypothesis import strategies as st
from stock_reference import white_lnlikelihood
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, Source, merged_noisedict
from enterprise_franken.pulsar import band_ecorr_masks, missing_noise

NAME = "J0001+0001"


@given(efac=st.floats(0.3, 4), equad=st.floats(-8, -5), stored=st.sampled_from(["t2", "tn"]))
def test_either_convention_gives_the_releases_likelihood(efac, equad, stored):
    stock = make_pulsar(backends=("X",), pta="EPTA", n_epochs=8)
    stock.noisedict = {f"{NAME}_X_efac": efac, f"{NAME}_X_log10_{stored}equad": equad}
    expected = white_lnlikelihood(stock, stock.noisedict, equad=stored, ecorr=False)
    psr = FrankenPulsar(stock)
    for wanted in ("t2", "tn"):
        actual = white_lnlikelihood(psr, merged_noisedict([psr], wanted), equad=wanted, ecorr=False)
        assert actual == pytest.approx(expected, abs=1e-8)


@pytest.fixture
def ppta():
    psr = make_pulsar(seed=2, backends=("CASPSR_40CM", "UWL_sbE"), pta="PPTA")
    bands = {"40CM": -6.1, "20CM_uwl": -6.2, "10CM_uwl": -6.3, "all_dr2": -6.4, "all_uwl": -6.5}
    psr.noisedict |= {f"{NAME}_basis_ecorr_{band}_log10_ecorr": value for band, value in bands.items()}
    return psr


def test_stock_builders_run_on_nanograv_with_ppta(ppta):
    ng = make_pulsar(seed=1)
    psr = FrankenPulsar({"ng": ng, "ppta": ppta})
    with pytest.warns(FrankenWarning, match="(?s)drop these ECORR.*band 40CM of ppta"):
        noise = merged_noisedict([psr])
    expected = white_lnlikelihood(ng, ng.noisedict) + white_lnlikelihood(ppta, ppta.noisedict, ecorr=False)
    assert white_lnlikelihood(psr, noise) == pytest.approx(expected, abs=1e-8)
    pta = models.model_2a([psr], noisedict=noise, components=3)
    assert np.isfinite(pta.get_lnlikelihood([3.0 if "gamma" in name else -14.0 for name in pta.param_names]))
    asked = blocks.white_noise_block(vary=True, inc_ecorr=True, gp_ecorr=True)(psr).param_names
    assert set(asked) <= noise.keys()


def test_bands_select_only_their_own_datasets_toas(ppta):
    psr = FrankenPulsar({"ng": make_pulsar(seed=1), "ppta": ppta})
    selected = {
        band: (set(psr.backend_flags[mask]), value)
        for (_, band), (mask, value) in band_ecorr_masks(psr).items()
    }
    old, uwl = {"CASPSR_40CM"}, {"UWL_sbE"}
    assert selected == {
        "40CM": (old, -6.1),
        "20CM_uwl": (uwl, -6.2),
        "all_dr2": (old, -6.4),
        "all_uwl": (uwl, -6.5),
    }


def test_an_ecorr_that_stock_builders_never_ask_for_warns():
    stock = make_pulsar(backends=("KAT_MKBF",), pta="MPTA")
    stock.noisedict[f"{NAME}_KAT_MKBF_log10_ecorr"] = -6.5
    with pytest.warns(FrankenWarning, match="(?s)drop these ECORR.*KAT_MKBF"):
        merged_noisedict([FrankenPulsar(stock)])


def test_a_nanograv_backend_without_its_ecorr_warns():
    stock = make_pulsar()
    del stock.noisedict[f"{NAME}_S_GUPPI_log10_ecorr"]
    with pytest.warns(FrankenWarning, match="(?s)no ECORR value.*S_GUPPI"):
        merged_noisedict([stock])


def test_backends_without_values_are_all_listed():
    first = FrankenPulsar({"a": make_pulsar(), "b": make_pulsar(seed=2, backends=("X", "Y"), noise=False)})
    second = FrankenPulsar({"c": make_pulsar("J0002+0002", backends=("Z",), noise=False)})
    assert missing_noise(first) == {"b": ["X", "Y"]}
    with pytest.raises(FrankenError, match=r"(?s)0001 \(b\): X, Y.*0002 \(c\): Z.*noise="):
        merged_noisedict([first, second])
    with pytest.warns(FrankenWarning, match="EFAC 1"):
        assert merged_noisedict([first, second], missing="neutral")["J0002+0002_Z_efac"] == 1


def test_an_efac_alone_means_no_equad():
    stock = make_pulsar(backends=("X",), pta="InPTA", noise=False)
    noise = merged_noisedict(FrankenPulsar(Source(stock, noise={f"{NAME}_X_efac": 2.0})))
    variance = blocks.white_noise_block(vary=True)(stock).get_ndiag(noise)
    assert np.allclose(variance, 4 * stock.toaerrs**2, rtol=1e-15, atol=0)


def test_changed_values_are_used():
    psr = FrankenPulsar(make_pulsar())
    psr.noisedict[f"{NAME}_L_GUPPI_efac"] = 3.0
    assert merged_noisedict([psr])[f"{NAME}_L_GUPPI_efac"] == 3.0


def test_refusals():
    psr = make_pulsar()
    with pytest.raises(FrankenError, match="Two pulsars"):
        merged_noisedict([psr, psr])
    with pytest.raises(FrankenError, match="equad must be"):
        merged_noisedict([psr], "temponest")
