from dataclasses import fields
from inspect import signature

import numpy as np
import pytest
from enterprise.signals import gp_bases, gp_priors, utils
from hypothesis import given, settings
from hypothesis import strategies as st

from enterprise_franken import FrankenError, combine, simulate
from enterprise_franken.study._linear import LinearTiming
from enterprise_franken.study._settings import ArraySettings
from enterprise_franken.study._simulate import engine_named
from enterprise_franken.study._truth import background, draw_pulsars

YEAR = 365.25 * 86400


def test_the_defaults_are_the_papers():
    sim = simulate()
    psr = sim.combined[0]
    positions = np.array([p.pos for p in sim.combined])
    amplitudes = [value for name, value in sim.injected.items() if name.endswith("noise_log10_A")]
    assert len({p.name for p in sim.combined}) == 126
    assert positions.T @ positions / 126 == pytest.approx(np.eye(3) / 3, abs=0.01)
    assert (psr.toas.size, np.ptp(psr.stoas) / YEAR) == pytest.approx((721, 20))
    assert (psr.toaerrs.mean(), psr.toaerrs.std()) == pytest.approx((100e-9, 10e-9), abs=1.5e-9)
    assert (min(amplitudes), max(amplitudes)) == pytest.approx((-20, -12), abs=0.4)
    assert (sim.injected["gw_log10_A"], sim.injected["gw_gamma"]) == (-15.7, 13 / 3)
    keywords = signature(simulate).parameters
    assert all(keywords[option.name].default == option.default for option in fields(ArraySettings))


def test_the_background_has_enterprises_spectrum_and_correlations_and_power_below_one_over_the_span():
    array = ArraySettings(years=5, cadence=15, gw_log10_A=-14.0, gw_gamma=3.0)
    positions = np.array([[0, 0, 1], [0.6, 0, 0.8], [1, 0, 0], [0, 0.28, -0.96]])
    rng = np.random.default_rng(0)
    series = np.array([background(array, positions, rng) for _ in range(3000)])
    frequencies = np.repeat(np.arange(1, 375) / (50 * YEAR), 2)
    power = gp_priors.powerlaw(frequencies, log10_A=-14.0, gamma=3.0)
    orf = np.array([[utils.hd_orf(a, b) for a in positions] for b in positions])
    for lag in (1, 10, 75):
        change = series[:, :, lag] - series[:, :, 0]
        expected = power @ (1 - np.cos(2 * np.pi * frequencies * lag * YEAR / 15))
        assert change.T @ change / len(change) / expected == pytest.approx(orf, abs=0.08)


def covariance(psr, noise, n_freqs):
    basis, frequencies = gp_bases.createfourierdesignmatrix_red(psr.toas, nmodes=n_freqs)
    spectrum = {key: noise[f"{psr.name}_red_noise_{key}"] for key in ("log10_A", "gamma")}
    efac, equad = (
        np.array([noise[f"{psr.name}_{backend}_{kind}"] for backend in psr.backend_flags])
        for kind in ("efac", "log10_t2equad")
    )
    red = basis * gp_priors.powerlaw(frequencies, **spectrum) @ basis.T
    return np.diag(efac**2 * (psr.toaerrs**2 + 100.0**equad)) + red


def test_the_noise_has_the_injected_covariance():
    sim = simulate(n_pulsars=150, years=6, cadence=15, gw_log10_A=None, red_log10_A=(-13.5, -12.5), efac=2.0)
    chi2 = []
    for psr in sim.combined:
        null = np.linalg.svd(psr.Mmat / np.linalg.norm(psr.Mmat, axis=0))[0][:, 6:]
        data = null.T @ psr.residuals
        chi2.append(data @ np.linalg.solve(null.T @ covariance(psr, sim.injected, 30) @ null, data))
    assert np.mean(chi2) == pytest.approx(85, abs=3 * np.sqrt(2 * 85 / 150))


def noisy_pulsar():
    array = ArraySettings(n_pulsars=3, years=8, cadence=15, red_log10_A=(-13.0, -13.0), red_gamma=(4.0, 4.0))
    truth = draw_pulsars(array, np.random.SeedSequence(1))[1]
    return truth, truth.injected | {f"{truth.name}_pta2_efac": 1.7, f"{truth.name}_pta2_log10_t2equad": -6.8}


def dense_refit(psr, noise):
    design = psr.Mmat / np.linalg.norm(psr.Mmat, axis=0)
    weighted = np.linalg.solve(covariance(psr, noise, 10), design)
    return psr.residuals - design @ np.linalg.solve(design.T @ weighted, weighted.T @ psr.residuals)


def test_a_refit_is_the_generalised_least_squares_solution():
    truth, noise = noisy_pulsar()
    before = LinearTiming.observe(truth)
    assert before.refit(noise, 10).residuals == pytest.approx(dense_refit(before.pulsar(), noise), abs=1e-12)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), n_ptas=st.integers(2, 4))
def test_the_ptas_share_out_the_toas_and_each_has_its_own_fit(seed, n_ptas):
    sim = simulate(n_pulsars=2, years=5, cadence=20, n_ptas=n_ptas, seed=seed)
    whole = sim.combined[1]
    for turn, release in enumerate(sim.releases.values()):
        psr = release[1]
        design = psr.Mmat / psr.toaerrs[:, None]
        design /= np.linalg.norm(design, axis=0)
        change = (psr.residuals - whole.residuals[turn::n_ptas]) / psr.toaerrs
        assert np.array_equal(psr.stoas, whole.stoas[turn::n_ptas])
        assert not np.array_equal(psr.pos, whole.pos)
        assert design.T @ (psr.residuals / psr.toaerrs) == pytest.approx(0, abs=0.01)
        assert change == pytest.approx(design @ np.linalg.lstsq(design, change)[0], abs=0.01)


def test_a_seed_decides_everything_and_the_releases_combine():
    first, again, other = (simulate(n_pulsars=3, years=4, seed=seed) for seed in (5, 5, 6))
    assert np.array_equal(first.combined[2].residuals, again.combined[2].residuals)
    assert not np.allclose(first.combined[2].residuals, other.combined[2].residuals, atol=1e-9)
    psrs = combine(first.releases)
    assert [(psr.datasets, psr.Mmat.shape) for psr in psrs] == [(["pta1", "pta2", "pta3"], (145, 18))] * 3


def assert_same_pulsar(linear, real):
    assert np.std(linear.residuals - real.residuals) < 1.5e-9 < 1e-2 * np.std(linear.residuals)
    assert linear.pos == pytest.approx(np.asarray(real.pos, dtype=float), abs=1e-10)
    assert linear.toas == pytest.approx(real.toas, abs=0.01, rel=0)
    assert list(linear.backend_flags) == list(real.backend_flags)
    for name, column in zip(linear.fitpars, linear.Mmat.T, strict=True):
        other = np.asarray(real.Mmat[:, real.fitpars.index(name)], dtype=float)
        assert column / np.linalg.norm(column) == pytest.approx(other / np.linalg.norm(other), abs=1e-4)


def test_pint_fits_real_files_to_the_same_pulsars(tmp_path):
    options = {"n_pulsars": 2, "years": 6, "cadence": 12, "n_ptas": 2, "red_log10_A": (-13.3, -13), "seed": 1}
    linear, real = simulate(**options), simulate(**options, engine="pint", partim_dir=tmp_path)
    for pair in zip(
        linear.combined + linear.releases["pta2"], real.combined + real.releases["pta2"], strict=True
    ):
        assert_same_pulsar(*pair)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["combined", "pta1", "pta2"]
    assert (tmp_path / "pta1" / f"{linear.combined[0].name}.tim").read_text().count("-f pta1") == 37


def test_pints_refit_with_noise_is_the_same_solution():
    truth, noise = noisy_pulsar()
    with engine_named("pint") as observe:
        observed = observe(truth)
        before, real = observed.pulsar(), observed.refit(noise, 10).pulsar()
    # The fit magnifies PINT's rounding of 0.3 ns, so start from its residuals. Its basis is at site times.
    linear = LinearTiming.observe(truth).pulsar()
    linear.toas, linear.residuals = linear.stoas, before.residuals
    assert np.std(real.residuals - dense_refit(linear, noise)) < 1e-10
    assert np.std(real.residuals - LinearTiming.observe(truth).refit({}, 10).residuals) > 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_pulsars": 0}, "n_pulsars"),
        ({"n_ptas": 2.5}, "n_ptas"),
        ({"years": float("nan")}, "years"),
        ({"gw_log10_A": 2e-15}, "gw_log10_A"),
        ({"red_gamma": (6, 1)}, "red_gamma"),
        ({"red_log10_A": -14}, "red_log10_A"),
        ({"toa_error": 1e-7}, "toa_error"),
        ({"cadence": 12}, "more than 4 a year"),
        ({"engine": "tempo2"}, "'linear' or 'pint'"),
        ({"partim_dir": "files"}, "engine='pint'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(FrankenError, match=message):
        simulate(**options)
