import hasasia.sensitivity as hasasia
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from release_styles import (
    nanograv,
    power_law_covariance,
    ppta,
    same_epoch,
    two_release_array,
    white_covariance,
)
from synthetic import YEAR, make_array, make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, Source, models, sensitivity_curve

F = np.geomspace(1e-9, 1e-7, 25)


def spectrum(psr, covariance):
    design = psr.Mmat[:, psr.Mmat.any(axis=0)]
    design = design / np.linalg.norm(design, axis=0)
    peer = hasasia.Pulsar(psr.toas, psr.toaerrs, psr.phi, psr.theta, designmatrix=design, N=covariance)
    return hasasia.Spectrum(peer, freqs=F)


@pytest.mark.filterwarnings("ignore:`trapz` is deprecated")
@pytest.mark.parametrize("noise", ["stored", "full", "white_only"])
def test_it_equals_hasasia(noise):
    psrs = [*two_release_array(2), FrankenPulsar(nanograv("J2000+0000", start=56000, years=5))]
    span = np.ptp(np.concatenate([psr.toas for psr in psrs]))
    covariances = [white_covariance(psr, psr.noisedict) for psr in psrs]
    if noise == "stored":
        curve = sensitivity_curve(psrs, frequencies=F)
    else:
        pta = models.curn(psrs, n_gwbfreqs=4, n_rnfreqs=6)
        params = {name: -13.5 if name.endswith("A") else 2 + i / 4 for i, name in enumerate(pta.param_names)}
        curve = sensitivity_curve(psrs, params, pta=pta, white_only=noise == "white_only", frequencies=F)
    for psr, covariance in zip(psrs, covariances, strict=True) if noise == "full" else ():
        covariance += power_law_covariance(psr, psr, params, "gw", 4, span)
        covariance += power_law_covariance(psr, psr, params, f"{psr.name}_red_noise", 6, span)
    spectra = list(map(spectrum, psrs, covariances))
    peer = hasasia.GWBSensitivityCurve(spectra)
    np.testing.assert_allclose(curve.inverse_noise, [each.NcalInv for each in spectra], rtol=1e-6)
    np.testing.assert_allclose(curve.pulsar_h_c, [each.h_c for each in spectra], rtol=1e-6)
    np.testing.assert_allclose(curve.h_c, peer.h_c, rtol=1e-6)
    assert curve.snr(-14.5) == pytest.approx(peer.SNR(1e-29 * (F * YEAR) ** (-4 / 3) / F), rel=1e-6)


def test_overlapping_ecorr_and_zero_columns_equal_hasasia():
    psr = FrankenPulsar(ppta())
    old, uwl = (same_epoch(psr, psr.backend_flags == name) for name in ("CASPSR_40CM", "UWL_sbE"))
    ecorr = (100**-6.2 + 100**-6.4) * old + (100**-6.0 + 100**-6.1) * uwl
    curve = sensitivity_curve([psr], frequencies=F)
    peer = spectrum(psr, white_covariance(psr, psr.noisedict) + ecorr)
    np.testing.assert_allclose(curve.inverse_noise[0], peer.NcalInv, rtol=1e-6)
    assert np.isinf(curve.h_c).all()


def test_a_real_pulsar_equals_hasasia(data):
    psr = FrankenPulsar(Source(data / "epta_dr2" / "J1751-2857.feather", equad="tn"))
    peer = spectrum(psr, white_covariance(psr, psr.noisedict))
    np.testing.assert_allclose(
        sensitivity_curve([psr], frequencies=F).inverse_noise[0], peer.NcalInv, rtol=1e-6
    )


def split_design(psr, owner):
    """Give each group of TOAs its own copy of the timing model's columns."""
    psr._designmatrix = np.hstack([psr._designmatrix * (owner == k)[:, None] for k in np.unique(owner)])
    return psr


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6), n_ptas=st.integers(2, 4), log10_A=st.floats(-17, -12.5), gamma=st.floats(1, 6)
)
def test_nested_designs_never_gain_sensitivity(seed, n_ptas, log10_A, gamma):
    """The appendix of the FrankenStat paper."""
    owner = np.random.default_rng(seed).integers(n_ptas, size=60)
    curves = []
    for psrs in (make_array(2, seed=seed), [split_design(psr, owner) for psr in make_array(2, seed=seed)]):
        pta = models.curn(psrs, n_gwbfreqs=3, n_rnfreqs=5)
        params = {name: log10_A if name.endswith("A") else gamma for name in pta.param_names}
        curves.append(sensitivity_curve(psrs, params, pta=pta, frequencies=F))
    full, franken = curves
    assert (franken.inverse_noise <= full.inverse_noise * (1 + 1e-9)).all()
    assert franken.snr(-15) < full.snr(-15)


def test_white_noise_far_above_the_timing_model_is_two_sigma_squared_dt():
    psr = make_pulsar(n_epochs=400, n_channels=1, backends=("A",), pta="EPTA", noise=False)
    curve = sensitivity_curve([psr], {f"{psr.name}_A_efac": 2.0}, frequencies=[1.37e-7])
    expected = np.sum((2 * psr.toaerrs) ** -2.0) / (2 * np.ptp(psr.toas))
    assert curve.inverse_noise[0, 0] == pytest.approx(expected, rel=0.01)


def test_pulsars_that_share_no_time_add_nothing():
    early = [make_pulsar(name, start=50000, years=5) for name in ("J0000+0000", "J0100+0000")]
    late = make_pulsar("J0200+0000", start=55000, years=5)
    both, first = (sensitivity_curve(psrs).snr(-15) for psrs in ([early[0], late], early))
    assert both == 0 < first
    with_late = sensitivity_curve([*early, late], frequencies=F).snr(-15)
    assert with_late == pytest.approx(sensitivity_curve(early, frequencies=F).snr(-15), rel=1e-12)


def test_bad_input_is_refused():
    psrs = make_array(2)
    for arguments, keywords, message in (
        ((psrs,), {"frequencies": [2e-8, 1e-8]}, "increasing"),
        ((psrs,), {"frequencies": [0, 1e-8]}, "positive"),
        ((psrs, {"gw_log10_A": -15}), {}, "Pass pta"),
        ((make_array(2, noise=False),), {}, r"J0000\+0000_L_GUPPI"),
        ((psrs[:1], {}), {"pta": models.curn(psrs)}, r"J0100\+0000"),
        ((psrs,), {"pta": models.curn(psrs)}, "red_noise"),
    ):
        with pytest.raises(FrankenError, match=message):
            sensitivity_curve(*arguments, **keywords)
