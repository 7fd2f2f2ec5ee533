import numpy as np
import pytest
import red_arrays as red
from enterprise.signals import gp_priors, parameter
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic as Reference
from la_forge.core import Core
from scipy import linalg, stats
from synthetic import make_pulsar, sky_position

from enterprise_franken import FrankenError, FrankenWarning, accelerate, optimal_statistic
from enterprise_franken.detection import hellings_downs

NAMES = red.names(5)
PARAMS = red.point(NAMES)


@pytest.fixture(scope="module")
def psrs():
    return [red.observe(name, PARAMS, seed=1)[0] for name in NAMES]


@pytest.fixture(scope="module")
def pta(psrs):
    return accelerate(red.stock_model(psrs, tm_marg=True))


@pytest.fixture(scope="module")
def result(pta):
    return optimal_statistic(pta, PARAMS)


@pytest.fixture(scope="module")
def chain(pta):
    return np.array([[red.point(NAMES, seed)[name] for name in pta.param_names] for seed in range(1, 21)])


def reference(psrs, orf="hd", gamma=None):
    return Reference(psrs, pta=red.stock_model(psrs, gamma=gamma), orf=orf, gamma_common=gamma)


@pytest.mark.parametrize("tm_marg", [True, False])
@pytest.mark.parametrize("orf", ["hd", "monopole", "dipole"])
def test_equals_enterprise_extensions(psrs, orf, tm_marg):
    angle, rho, sig, amplitude2, error = reference(psrs, orf).compute_os(PARAMS)
    ours = optimal_statistic(red.stock_model(psrs, tm_marg=tm_marg), PARAMS, orf)
    assert ours.snr == pytest.approx(amplitude2 / error, abs=1e-8)
    assert ours.amplitude2 == pytest.approx(amplitude2, rel=1e-7, abs=0)
    np.testing.assert_allclose(
        [ours.pairs.angle, ours.pairs.correlation, ours.pairs.error], [angle, rho, sig], 1e-7
    )
    assert ours.pairs.names[1] == (NAMES[0], NAMES[2])


def test_a_fixed_spectral_index_is_found_in_the_model(psrs):
    params = {name: value for name, value in PARAMS.items() if name != "gw_gamma"}
    *_, amplitude2, _ = reference(psrs, gamma=3.2).compute_os(params)
    ours = optimal_statistic(red.stock_model(psrs, gamma=3.2), params)
    assert (ours.gamma, ours.amplitude2) == pytest.approx((3.2, amplitude2), rel=1e-7, abs=0)


@pytest.mark.parametrize(("gamma", "expected"), [(None, 13 / 3), (3.0, 3.0)])
def test_a_free_spectrum_is_searched_with_a_power_law(psrs, gamma, expected):
    def model():
        rho = parameter.Uniform(-9, -4, size=red.COMMON_MODES)("gw_log10_rho")
        return red.stock_model(psrs, common=gp_priors.free_spectrum(log10_rho=rho))

    params = {k: v for k, v in PARAMS.items() if "gw" not in k} | {
        "gw_log10_rho": np.array([-6, -7, -6.5, -8])
    }
    with pytest.warns(UserWarning, match="not included"):
        *_, amplitude2, error = Reference(psrs, pta=model(), gamma_common=expected).compute_os(params)
    assert optimal_statistic(model(), params, gamma=gamma).snr == pytest.approx(amplitude2 / error, abs=1e-8)


def test_joint_fit_equals_enterprise_extensions(psrs, result):
    *_, amplitude2, error = reference(psrs).compute_multiple_corr_os(PARAMS)
    joint = result.joint(["monopole", "dipole", "hd"])
    np.testing.assert_allclose([joint.amplitude2, joint.amplitude2_error], [amplitude2, error], rtol=1e-6)


def test_narrowband_spectrum_equals_enterprise_extensions(psrs, result):
    ours, theirs = result.per_frequency(narrowband=True), reference(psrs)
    expected = [theirs.compute_os(PARAMS, psd="spectrum", fgw=f)[3:] for f in ours.frequencies]
    np.testing.assert_allclose(np.transpose([ours.power, ours.error]), expected, rtol=1e-6)
    np.testing.assert_allclose(result.per_frequency().snr, ours.snr)


def test_broadband_spectrum_is_unbiased(psrs, result):
    # The mean of the narrowband estimate under the model, from dense matrices, is what is divided out.
    phi = red.spectrum(red.COMMON_MODES, PARAMS["gw_log10_A"], PARAMS["gw_gamma"])
    bases = [red.fourier(psr.toas, red.COMMON_MODES) for psr in psrs]
    z = [
        f.T @ red.marginal_inverse(red.covariance(p, PARAMS), p.Mmat) @ f
        for f, p in zip(bases, psrs, strict=True)
    ]
    pairs = list(zip(*np.triu_indices(5, 1), hellings_downs(result.pairs.angle), strict=True))
    narrow = result.per_frequency(narrowband=True)
    mean = sum(g**2 * np.diag(z[a] * phi @ z[b]) for a, b, g in pairs).reshape(-1, 2).sum(1) * narrow.error**2
    np.testing.assert_allclose(result.per_frequency().power, narrow.power * phi[::2] / mean, rtol=1e-6)


def test_bins_are_weighted_means(result):
    pairs, bins = result.pairs, result.binned(2)
    near = np.argsort(pairs.angle)[:5]
    weights = pairs.error[near] ** -2
    assert bins.correlation[0] == pytest.approx(
        np.average(pairs.correlation[near], weights=weights), rel=1e-9, abs=0
    )
    assert bins.error[0] == pytest.approx(weights.sum() ** -0.5, rel=1e-9, abs=0)
    assert result.binned(100).count.tolist() == [1] * 10


def test_p_value_matches_simulated_null_data(psrs, result):
    rng = np.random.default_rng(2)
    template = np.sqrt(red.spectrum(red.COMMON_MODES, 0, PARAMS["gw_gamma"]))
    filtered = []
    for psr in psrs:
        matrix = red.covariance(psr, PARAMS)
        weights = (red.fourier(psr.toas, red.COMMON_MODES) * template).T @ red.marginal_inverse(
            matrix, psr.Mmat
        )
        noise = linalg.cholesky(matrix, lower=True) @ rng.normal(size=(len(matrix), 100_000))
        filtered.append(weights @ np.column_stack([psr.residuals, noise]))
    pairs = zip(*np.triu_indices(5, 1), hellings_downs(result.pairs.angle), strict=True)
    snr = sum(g * np.sum(filtered[a] * filtered[b], axis=0) for a, b, g in pairs) * result.amplitude2_error
    assert snr[0] == pytest.approx(result.snr)
    for level, p in [(result.snr, result.p_value), *((x, result.null.sf(x)) for x in (-2, 0, 2, 4))]:
        assert stats.binomtest(np.sum(snr[1:] > level), 100_000, float(p)).pvalue > 1e-3
    assert result.null.sf(4) > 10 * stats.norm.sf(4)
    assert result.sigma == pytest.approx(stats.norm.isf(result.p_value))


def test_chain_equals_enterprise_extensions_draw_by_draw(psrs, pta, chain):
    theirs, ours = reference(psrs), optimal_statistic(pta, chain)
    expected = np.array([theirs.compute_os(dict(zip(pta.param_names, x, strict=True)))[3:] for x in chain])
    np.testing.assert_allclose(ours.snr, expected[:, 0] / expected[:, 1], atol=1e-8)
    np.testing.assert_allclose(ours.joint().snr[17], ours[17].joint().snr)
    np.testing.assert_allclose(ours.per_frequency().power[17], ours[17].per_frequency().power)
    np.testing.assert_allclose(ours.binned(3).correlation[17], ours[17].binned(3).correlation)
    assert ours.p_value == pytest.approx(np.mean([draw.p_value for draw in ours]))


def test_cores_and_folders_are_read_by_name_after_burn_in(pta, chain, tmp_path):
    expected = optimal_statistic(pta, chain[5:]).snr
    table, names = np.hstack([chain[:, ::-1], np.ones((20, 4))]), pta.param_names[::-1]
    np.savetxt(tmp_path / "chain_1.txt", table)
    (tmp_path / "pars.txt").write_text("\n".join(names))
    Core(chaindir=str(tmp_path)).save(str(tmp_path / "core.h5"))
    for source in (Core(chain=table, params=list(names)), tmp_path, str(tmp_path / "core.h5")):
        np.testing.assert_allclose(optimal_statistic(pta, source).snr, expected)


def test_draws_are_seeded(pta, chain):
    first, again, other = (optimal_statistic(pta, chain, draws=4, seed=seed).samples for seed in (1, 1, 2))
    assert len(np.unique(first, axis=0)) == 4
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(("years", "epochs"), [(0.5, 20), (0.02, 20), (1.0, 2)])
def test_very_short_pulsars_add_nothing_and_break_nothing(psrs, result, years, epochs):
    short = [make_pulsar(name, years=years, n_epochs=epochs) for name in ("J2000+0000", "J2100+0000")]
    ours = optimal_statistic(
        red.stock_model([*psrs, *short]), red.point([*NAMES, "J2000+0000", "J2100+0000"])
    )
    assert np.all(ours.pairs.error > 0) and np.isfinite(ours.pairs.correlation).all()
    assert np.isfinite([ours.per_frequency().power, ours.binned(4).error]).all()
    assert (ours.snr, ours.p_value) == pytest.approx((result.snr, result.p_value), abs=1e-3)


def test_one_pulsar_under_two_names_is_pointed_out(psrs):
    twin = make_pulsar("B0000+00", radec=sky_position(NAMES[0]))
    with pytest.warns(FrankenWarning, match=r"J0000\+0000 and B0000\+00"):
        optimal_statistic(red.stock_model([*psrs[:4], twin]), red.point([*NAMES[:4], twin.name]))


def test_bad_input_is_refused(psrs, pta, result, chain, tmp_path):
    other = Core(chain=chain, params=["x", *pta.param_names[1:]])
    for call, message in [
        (lambda: optimal_statistic(pta, PARAMS, "quadrupole"), "hd, monopole, dipole"),
        (lambda: optimal_statistic(pta, PARAMS, np.zeros_like), "zero at every separation"),
        (lambda: optimal_statistic(pta, PARAMS, signal="crn"), "crn"),
        (lambda: optimal_statistic(pta, {"gw_gamma": 4.0}), "red_noise"),
        (lambda: optimal_statistic(pta, PARAMS | {"gw_log10_A": np.nan}), "finite"),
        (lambda: optimal_statistic(red.stock_model(psrs[:1]), PARAMS), "two pulsars"),
        (lambda: optimal_statistic(pta, chain[:, 1:]), "12 parameters"),
        (lambda: optimal_statistic(pta, chain * np.nan), "NaN"),
        (lambda: optimal_statistic(pta, chain, draws=0), "draws"),
        (lambda: optimal_statistic(pta, other), "the model lacks x"),
        (lambda: optimal_statistic(pta, tmp_path), "Cannot read a chain"),
        (lambda: result.joint(["hd", "hd"]), "apart"),
    ]:
        with pytest.raises(FrankenError, match=message):
            call()
