import math

import numpy as np
import pytest
from enterprise.signals.signal_base import PTA
from enterprise_extensions import models as stock
from hypothesis import given, settings
from hypothesis import strategies as st
from release_styles import (
    EPTA_KEYS,
    dense_lnlikelihood,
    dip_delay,
    epta,
    nanograv,
    power_law_covariance,
    ppta,
    same_epoch,
    two_release_array,
    white_covariance,
)
from synthetic import DAY, make_array, make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, Source, fit_map, models

pytestmark = pytest.mark.filterwarnings("ignore:The model does not use")


def draw(pta, seed):
    """Values at which every term matters."""
    rng = np.random.default_rng(seed)
    ranges = {"log10_A": (-14, -13), "gamma": (1, 4), "efac": (0.7, 1.5), "t0": (57495, 57525)}
    ranges |= {"tau": (1.5, 2.5), "Amp": (-6, -5.5), "equad": (-6.5, -6), "ecorr": (-6.5, -6)}
    return {
        name: rng.uniform(*next(span for end, span in ranges.items() if name.endswith(end)))
        for name in pta.param_names
    }


def frequencies(pta, psr, signal):
    """Those of a Fourier signal, which enterprise keeps only in a private attribute."""
    own = pta[psr.name][signal]
    own.get_basis()
    return np.unique(own._labels[""])


def dataset_span(psr, label):
    return np.ptp(psr.toas[psr.flags["dataset"] == label])


def red_nanograv(*name):
    psr = nanograv(*name)
    psr.noisedict |= {f"{psr.name}_red_noise_log10_A": -14.0, f"{psr.name}_red_noise_gamma": -3.0}
    return psr


@pytest.fixture(scope="module")
def triple():
    return FrankenPulsar({"ng": red_nanograv(), "epta": epta(), "ppta": ppta()})


@pytest.mark.parametrize(("tm_marg", "vary"), [(True, False), (False, False), (True, True)])
def test_three_releases_match_a_dense_model_on_jax_and_in_stock_enterprise(triple, tm_marg, vary):
    psr, name, span = triple, triple.name, np.ptp(triple.toas)
    pta = models.single_pulsar(psr, tm_marg=tm_marg, white_vary=vary, dips="vary" if vary else "release")
    old, uwl = (psr.backend_flags == backend for backend in ("CASPSR_40CM", "UWL_sbE"))
    bands = {"40CM": (old, -6.2), "20CM_uwl": (uwl, -6.0), "all_dr2": (old, -6.4), "all_uwl": (uwl, -6.1)}

    def expected(params):
        covariance = white_covariance(psr, psr.noisedict | params)
        for band, (mask, value) in bands.items():
            value = params[f"{name}_basis_ecorr_{band}_log10_ecorr"] if vary else value
            covariance += 100**value * same_epoch(psr, mask)
        # NANOGrav's 30 red frequencies reach higher than the EPTA's 4.
        for process, count, label, index in (
            ("red_noise", 30, "ng", 0),
            ("dm_gp", 5, "epta", 2),
            ("chrom_gp", 3, "epta", 4),
        ):
            count = math.ceil(count * span / dataset_span(psr, label))
            covariance += power_law_covariance(psr, psr, params, f"{name}_{process}", count, span, index)
        dip = [params[f"{name}_dip_1_{key}"] for key in ("log10_Amp", "log10_tau", "t0") if vary]
        delay = dip_delay(psr, *(dip or (-5.5, 2.3, 57510)), index=1)
        return dense_lnlikelihood([psr], covariance, psr.residuals - delay)

    points = [draw(pta, seed) for seed in range(3)]
    ours = [pta.get_lnlikelihood(point) for point in points]
    plain = PTA(pta.pulsarmodels)
    assert np.diff(ours) == pytest.approx(np.diff([expected(point) for point in points]), abs=1e-5)
    assert [plain.get_lnlikelihood(point) for point in points] == pytest.approx(ours, abs=1e-5)


@pytest.mark.parametrize("factory", ["curn", "hd"])
def test_arrays_match_a_dense_model(factory):
    psrs = two_release_array(keys={"dm_gp_components": 5, "dm_gp_log10_A": -12.0, "dm_gp_gamma": 2.0})
    pta = getattr(models, factory)(psrs, n_gwbfreqs=4, n_rnfreqs=6)
    span = np.ptp(np.concatenate([psr.toas for psr in psrs]))

    def block(a, b, params):
        common = power_law_covariance(a, b, params, "gw", 4, span)
        if a is not b:
            x = (1 - a.pos @ b.pos) / 2
            return common * (factory == "hd") * (1.5 * x * np.log(x) - x / 4 + 0.5)
        own = np.ptp(a.toas)
        count = math.ceil(5 * own / dataset_span(a, "epta"))
        dm = power_law_covariance(a, a, params, f"{a.name}_dm_gp", count, own, 2)
        red = power_law_covariance(a, a, params, f"{a.name}_red_noise", 6, span)
        return common + dm + red + white_covariance(a, a.noisedict)

    points = [draw(pta, seed) for seed in range(3)]
    residuals = np.concatenate([psr.residuals for psr in psrs])
    dense = [
        dense_lnlikelihood(psrs, np.block([[block(a, b, point) for b in psrs] for a in psrs]), residuals)
        for point in points
    ]
    ours = [pta.get_lnlikelihood(point) for point in points]
    plain = PTA(pta.pulsarmodels)
    assert np.diff(ours) == pytest.approx(np.diff(dense), abs=1e-5)
    assert [plain.get_lnlikelihood(point) for point in points] == pytest.approx(ours, abs=1e-5)


@pytest.mark.parametrize(("ours", "theirs"), [("curn", "model_2a"), ("hd", "model_3a")])
def test_on_nanograv_data_they_are_the_stock_models(ours, theirs):
    psrs = make_array(3)
    noise = {key: value for psr in psrs for key, value in psr.noisedict.items()}
    keywords = {"n_gwbfreqs": 5, "gamma_common": 13 / 3}
    reference = getattr(stock, theirs)(psrs, noisedict=noise, **keywords)
    point = draw(reference, 0)
    for pulsars in (psrs, [FrankenPulsar({"ng": psr}) for psr in psrs]):
        pta = getattr(models, ours)(pulsars, **keywords)
        assert list(map(repr, pta.params)) == list(map(repr, reference.params))
        assert pta.get_lnlikelihood(point) == pytest.approx(reference.get_lnlikelihood(point), abs=1e-5)


@pytest.mark.parametrize(("ours", "theirs"), [("curn", "model_2a"), ("hd", "model_3a")])
def test_a_free_spectrum_is_the_stock_one(ours, theirs):
    psrs, keywords = make_array(3), {"n_gwbfreqs": 4, "psd": "spectrum"}
    noise = {key: value for psr in psrs for key, value in psr.noisedict.items()}
    reference = getattr(stock, theirs)(psrs, noisedict=noise, **keywords)
    pta = getattr(models, ours)(psrs, **keywords)
    assert list(map(repr, pta.params)) == list(map(repr, reference.params))
    point = np.array([3.0, -14.0] * 3 + [-6.0, -6.5, -6.2, -7.0])
    assert pta.get_lnlikelihood(point) == pytest.approx(reference.get_lnlikelihood(point), abs=1e-5)


@settings(max_examples=8)
@given(count=st.integers(1, 12), years=st.floats(3, 9))
def test_the_highest_frequency_is_kept_with_none_to_spare(count, years):
    own = epta(keys={"dm_gp_components": count, "dm_gp_log10_A": -12.0, "dm_gp_gamma": 2.0}, years=years)
    psr = FrankenPulsar({"ng": nanograv(), "epta": own})
    f = frequencies(models.single_pulsar(psr, red_noise=False), psr, "dm_gp")
    assert f[0] == pytest.approx(1 / np.ptp(psr.toas), rel=1e-12)
    assert f[-1] - f[0] < count / dataset_span(psr, "epta") <= f[-1] * (1 + 1e-6)


def test_red_noise_of_no_stated_size_follows_its_release_over_the_whole_array():
    listed, silent = red_nanograv("J0000+0000"), nanograv("J0100+0000", start=57000, years=3)
    late = epta("J0100+0000", keys={}, start=60000, years=2)
    psrs = [FrankenPulsar({"ng": listed}), FrankenPulsar({"ng": silent, "epta": late})]
    pta, span = models.curn(psrs), psrs[1].toas.max() - listed.toas.min()
    expected = np.arange(1, math.ceil(30 * span / np.ptp(listed.toas)) + 1) / span
    for psr in psrs:
        np.testing.assert_allclose(frequencies(pta, psr, "red_noise"), expected, rtol=1e-12)


def test_ppta_dr3_counts_follow_its_analysis():
    keys = {f"{process}_{key}": 1.0 for process in ("red_noise", "dm_gp") for key in ("gamma", "log10_A")}
    psr = FrankenPulsar(ppta(keys=keys | {"basis_ecorr_all_uwl_log10_ecorr": -7.0}))
    pta, days = models.single_pulsar(psr), np.ptp(psr.toas) / DAY
    assert len(frequencies(pta, psr, "red_noise")) == days // 240
    assert len(frequencies(pta, psr, "dm_gp")) == days // 60


def test_a_process_is_included_where_any_release_has_it():
    def processes(psr, **keywords):
        names = models.single_pulsar(psr, **keywords).param_names
        return {name.split("_")[1] for name in names}

    dm_only = {"dm_gp_components": 3, "dm_gp_log10_A": -12.0, "dm_gp_gamma": 2.0, "red_components": None}
    alone = FrankenPulsar(epta(keys=dm_only))
    assert processes(alone) == {"dm"}
    assert processes(alone, red_noise=True, chromatic_noise=True, dm_noise=False) == {"red", "chrom"}
    assert processes(FrankenPulsar(nanograv(), epta(keys=dm_only))) == {"red", "dm"}
    plain = nanograv()
    plain.noisedict |= {f"{plain.name}_{key}": value for key, value in dm_only.items()}
    assert processes(plain) == {"dm"}


def test_unused_keys_are_reported(triple):
    with pytest.warns(FrankenWarning, match=r"J0001\+0001 \(ppta:gp_sw_log10_A\)"):
        pta = models.single_pulsar(triple, noise_model="basic")
    assert pta.unused_noise_keys == {triple.name: ["ppta:gp_sw_log10_A"]}
    typo = {f"{triple.name}_L_GUPI_efac": 2.0}
    pta = models.single_pulsar(triple, dm_noise=False, dips=False, solar_wind=False, noisedict=typo)
    assert set(pta.unused_noise_keys[triple.name]) == {
        "ppta:gp_sw_log10_A",
        "epta:dm_gp_*",
        "epta:dip at MJD 57510",
        f"noisedict:{triple.name}_L_GUPI_efac",
    }


def test_a_dip_in_two_releases_is_subtracted_once():
    psr = FrankenPulsar({"a": epta(), "b": epta(seed=7, backends=("X", "Y"))})
    pta = models.single_pulsar(psr)
    assert pta.get_delay({})[0] == pytest.approx(dip_delay(psr, -5.5, 2.3, 57510, 1), rel=1e-6, abs=1e-15)
    assert pta.unused_noise_keys == {psr.name: ["b:dip at MJD 57510"]}


def test_backends_with_no_values_are_named_and_left_free():
    bare = make_pulsar(seed=5, backends=("KAT",), pta="MPTA", noise=False)
    one_channel = make_pulsar(seed=6, backends=("FAST",), pta="CPTA", n_channels=1, noise=False)
    psr = FrankenPulsar({"ng": nanograv(), "mpta": bare, "cpta": one_channel})
    with pytest.warns(FrankenWarning, match=r"left free: J0001\+0001 \(KAT, FAST\)"):
        pta = models.single_pulsar(psr, red_noise=False)
    free = ["FAST_efac", "FAST_log10_t2equad", "KAT_efac", "KAT_log10_ecorr", "KAT_log10_t2equad"]
    assert pta.param_names == [f"{psr.name}_{name}" for name in free]
    points = [draw(pta, seed) for seed in range(2)]
    dense = [
        dense_lnlikelihood([psr], white_covariance(psr, psr.noisedict | p), psr.residuals) for p in points
    ]
    for model in (pta, PTA(pta.pulsarmodels)):
        assert np.diff([model.get_lnlikelihood(p) for p in points]) == pytest.approx(np.diff(dense), abs=1e-6)


def test_efac_only_backends_and_given_values():
    psr = nanograv()
    del psr.noisedict[f"{psr.name}_L_GUPPI_log10_t2equad"]
    pta = models.single_pulsar(psr, red_noise=False, white_vary="efac")
    assert pta.param_names == [f"{psr.name}_L_GUPPI_efac", f"{psr.name}_S_GUPPI_efac"]
    point = draw(pta, 0)
    fixed = models.single_pulsar(psr, red_noise=False, noisedict=point)
    stored = models.single_pulsar(psr, red_noise=False)
    dense = [
        dense_lnlikelihood([psr], white_covariance(psr, psr.noisedict | p), psr.residuals)
        for p in (point, {})
    ]
    assert fixed.get_lnlikelihood({}) == pytest.approx(pta.get_lnlikelihood(point), abs=1e-6)
    assert fixed.get_lnlikelihood({}) - stored.get_lnlikelihood({}) == pytest.approx(
        dense[0] - dense[1], abs=1e-6
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_gwbfreqs": 0}, "n_gwbfreqs"),
        ({"n_gwbfreqs": 100000}, "limit of 1000"),
        ({"psd": "knee"}, "psd must be"),
        ({"psd": "spectrum", "gamma_common": 13 / 3}, "no power law"),
        ({"log10_A_common": 14.7}, "Did you mean -14.7"),
        ({"log10_A_common": 2e-15}, "Did you mean -14.7"),
        ({"gamma_common": 433}, "from -15 to 15"),
        ({"Tspan": 5e17}, "200 years"),
        ({"n_rnfreqs": 2.5}, "n_rnfreqs"),
        ({"gamma_common": "13/3"}, "gamma_common"),
        ({"log10_A_common": np.nan}, "log10_A_common"),
        ({"Tspan": 15}, "seconds"),
        ({"dm_noise": "yes"}, "dm_noise"),
        ({"noisedict": "noise.json"}, "dictionary"),
        ({"noisedict": {"J0000+0000_L_GUPPI_log10_tnequad": -7}}, "equad='tn'"),
        ({"noisedict": {"J0000+0000_L_GUPPI_efac": 0}}, "not a possible value"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(FrankenError, match=message):
        models.curn(make_array(2), **keywords)


def test_bad_pulsar_lists_are_refused():
    one, two = make_array(2)
    other_index = {key.replace("4.0", "3.0"): value for key, value in EPTA_KEYS.items()}
    clash = FrankenPulsar(epta(), epta(keys=other_index, seed=7, backends=("X", "Y")))
    for factory, psrs, message in (
        (models.curn, [], "empty"),
        (models.curn, [one, one], "more than once"),
        (models.curn, "psrs/", "Expected a pulsar"),
        (models.hd, [one], "two pulsars"),
        (models.single_pulsar, [one, two], "one pulsar"),
        (models.single_pulsar, clash, "chromatic index"),
    ):
        with pytest.raises(FrankenError, match=message):
            factory(psrs)


def test_a_real_fit_finds_the_eptas_dm_noise_in_temponests_units(data):
    psr = FrankenPulsar(Source(data / "epta_dr2" / "J1751-2857.feather", equad="tn"))
    fit = fit_map(models.single_pulsar(psr)).params
    to_delay = np.log10(np.sqrt(12) * np.pi / 1400**2 / 2.41e-4)
    assert fit["J1751-2857_dm_gp_log10_A"] == pytest.approx(-10.926 + to_delay, abs=0.15)


def test_the_real_dip_improves_the_likelihood(data):
    psr = FrankenPulsar(Source(data / "epta_dr2" / "J1713+0747.feather", equad="tn"))
    values = {
        "red_noise_log10_A": -13.909,
        "red_noise_gamma": 2.007,
        "dm_gp_log10_A": -13.7,
        "dm_gp_gamma": 1.597,
    }
    point = {f"{psr.name}_{key}": value for key, value in values.items()}
    with_dip, without = (models.single_pulsar(psr, dips=dips) for dips in ("fixed", False))
    assert with_dip.unused_noise_keys == {}
    assert with_dip.get_lnlikelihood(point) > without.get_lnlikelihood(point) + 20
