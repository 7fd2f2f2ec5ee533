"""Questions that are answered from `sample_noise`, against quadrature; and the folder that it keeps."""

import pickle
import shutil

import numpy as np
import pytest
from brute_force import array_gain, evenly, power_laws
from enterprise.signals.signal_base import PTA
from la_forge.core import Core
from physics import OPTIONS, array
from red_arrays import (
    COMMON_MODES,
    EFAC,
    RED_MODES,
    SPAN,
    fourier,
    marginal_inverse,
    set_residuals,
    stock_model,
    white_covariance,
)
from scipy.special import logsumexp

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning, models
from enterprise_franken.inference import with_large_pulsars_held
from enterprise_franken.inference.array._errors import Weighed, variance_of

RED = evenly([(0, 7), (-20, -11)], 11)
pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")


def evidences(psr, common, red=RED):
    """One pulsar's evidence for each common spectrum, with its red noise summed over a grid."""
    own = power_laws(RED_MODES, red[:, 1], red[:, 0])
    padded = np.pad(common, ((0, 0), (0, 2 * RED_MODES - common.shape[1])))
    total = (padded[:, None] + own).reshape(-1, 2 * RED_MODES)
    return logsumexp(quick_gain(psr, total).reshape(len(common), -1), axis=1) - np.log(len(red))


def quick_gain(psr, variances):
    basis, inverse = fourier(psr.toas, RED_MODES), marginal_inverse(white_covariance(psr), psr.Mmat)
    weight, filtered, values = basis.T @ inverse @ basis, basis.T @ inverse @ psr.residuals, []
    for some in np.array_split(variances, 1 + len(variances) // 5000):
        inner = np.zeros((len(some), len(weight) + 1, len(weight) + 1))
        inner[:, :-1, :-1] = weight + np.eye(len(weight)) / some[..., None]
        inner[:, -1, :-1], inner[:, -1, -1] = filtered, 1e100
        factor = np.linalg.cholesky(inner)
        logdet = np.log(factor.diagonal(0, 1, 2)[:, :-1] ** 2 * some).sum(axis=1)
        values.append(0.5 * ((factor[:, -1, :-1] ** 2).sum(axis=1) - logdet))
    return np.concatenate(values)


AMPLITUDES = np.arange(-17.98, -11, 0.04)


def on_amplitudes(psrs, gamma, modes=COMMON_MODES):
    """Each pulsar's evidence along the common amplitude's prior, (pulsars, amplitudes)."""
    return np.array([evidences(psr, power_laws(modes, AMPLITUDES, gamma)) for psr in psrs])


def assert_amplitude_matches(posterior, ln_density):
    assert posterior.converged
    weights, levels = np.exp(ln_density - logsumexp(ln_density)), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    below = np.interp(posterior.quantiles("gw_log10_A", levels), AMPLITUDES + 0.02, weights.cumsum())
    assert (abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / 400)).all(), below


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    psrs, folder = array(), tmp_path_factory.mktemp("noise") / "noise"
    with pytest.warns(FrankenWarning, match="have EFACs"):
        return psrs, ef.sample_noise(psrs, folder, seed=1, **OPTIONS), folder


@pytest.fixture(scope="module")
def exact(stored):
    return on_amplitudes(stored[0], 4.0)


def test_the_grid_of_these_tests_is_the_dense_likelihood():
    psr, variances = array()[0], power_laws(RED_MODES, [-13.0, -14.0], [3.0, 5.0])
    np.testing.assert_allclose(quick_gain(psr, variances), array_gain([psr], False, variances))


def test_each_pulsar_has_a_posterior_that_other_tools_open(stored):
    psrs, noise, folder = stored
    assert list(noise) == [psr.name for psr in psrs] and noise.converged
    for name, posterior in pickle.loads(pickle.dumps(noise)).items():
        assert posterior.converged and posterior.param_names == [
            f"{name}_red_noise_{p}" for p in ("gamma", "log10_A")
        ]
        np.testing.assert_array_equal(ef.Posterior.load(folder / name).samples, posterior.samples)
        core = Core(chaindir=str(folder / name), burn=0)
        np.testing.assert_array_equal(core.chain, posterior.to_core().chain)
        assert posterior.to_arviz().posterior.sizes["chain"] == 4


def test_the_noise_dictionary_feeds_stock_enterprise(stored):
    psrs, noise, _ = stored
    values, stock = noise.noisedict(), stock_model(psrs)
    assert values[f"{psrs[0].name}_L_GUPPI_efac"] == EFAC
    point = values | {"gw_log10_A": -13.5, "gw_gamma": 4.0}
    ours = models.curn(psrs, **OPTIONS, tm_marg=False)
    assert stock.get_lnlikelihood(point) == pytest.approx(ours.get_lnlikelihood(point), abs=1e-3)


def test_a_posterior_from_stored_noise_is_that_of_quadrature(stored, exact):
    psrs, noise, folder = stored
    pta = models.curn(psrs, **OPTIONS, gamma_common=4.0)
    posterior = ef.sample_posterior(pta, noise=noise, seed=0)
    assert_amplitude_matches(posterior, exact.sum(axis=0))
    np.testing.assert_array_equal(ef.sample_posterior(pta, noise=folder, seed=0).samples, posterior.samples)
    assert posterior.monte_carlo_error["gw_log10_A"] < 0.05 * posterior.samples[..., -1].std()


def test_pulsars_can_be_left_out_or_added(stored, exact):
    psrs, noise, _ = stored
    added = array(4)[3]
    pta = models.curn([added, *psrs[1:]], **OPTIONS, gamma_common=4.0)
    ln_density = exact[1:].sum(axis=0) + on_amplitudes([added], 4.0)[0]
    assert_amplitude_matches(ef.sample_posterior(pta, noise=noise, seed=0), ln_density)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [2, 6])
def test_other_common_frequencies(stored, modes):
    psrs, noise, _ = stored
    pta = models.curn(psrs, **OPTIONS | {"n_gwbfreqs": modes}, gamma_common=4.0)
    ln_density = on_amplitudes(psrs, 4.0, modes).sum(axis=0)
    assert_amplitude_matches(ef.sample_posterior(pta, noise=noise, seed=0), ln_density)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_small_mode_in_which_red_noise_stands_in_for_the_common_process(seed):
    psrs, options = array(), OPTIONS | {"n_gwbfreqs": 2}
    ln_density = on_amplitudes(psrs, 4.0, 2).sum(axis=0)
    share = np.exp(logsumexp(ln_density[AMPLITUDES < -14]) - logsumexp(ln_density))
    posterior = ef.sample_posterior(models.curn(psrs, **options, gamma_common=4.0), seed=seed)
    assert 0.04 < share < 0.06 and posterior.converged
    assert (posterior.samples[..., -1] < -14).mean() == pytest.approx(share, abs=3.5 * np.sqrt(share / 400))


@pytest.mark.slow
@pytest.mark.parametrize(("log10_A", "gamma"), [(-12.0, 4.0), (-13.5, 6.9), (-18.0, 4.0)])
def test_a_background_far_from_the_reference(log10_A, gamma):
    """A very loud one, a very steep one, and none."""
    psrs = array(6, log10_A, gamma)
    noise = ef.sample_noise(psrs, seed=0, **OPTIONS)
    posterior = ef.sample_posterior(models.curn(psrs, **OPTIONS, gamma_common=gamma), noise=noise, seed=0)
    assert_amplitude_matches(posterior, on_amplitudes(psrs, gamma).sum(axis=0))


def test_a_bayes_factor_against_no_common_process_and_the_dropout_factors(stored, exact):
    psrs, noise, _ = stored
    pta, nothing = models.curn(psrs, **OPTIONS, gamma_common=4.0), np.zeros((1, 2))
    alone = np.array([evidences(psr, nothing)[0] for psr in psrs])
    null = models.curn(psrs, **OPTIONS, gamma_common=4.0, log10_A_common=-20)
    found = ef.bayes_factor(pta, null, noise=noise, seed=0)
    expected = logsumexp(exact.sum(axis=0)) - np.log(len(AMPLITUDES)) - alone.sum()
    assert found.converged and found.ln_b == pytest.approx(expected, abs=4 * found.error)
    dropout = ef.dropout_factors(pta, found.posteriors[0])
    expected = logsumexp(exact.sum(axis=0)) - logsumexp(exact.sum(axis=0) - exact, axis=1) - alone
    assert dropout.reliable.all() and (dropout.error < 0.3).all()
    assert (abs(dropout.ln_factor - expected) < 4 * dropout.error).all()


def test_the_statistic_from_stored_matrices_is_that_of_the_whole_model(stored):
    psrs, noise, _ = stored
    posterior = ef.sample_posterior(models.curn(psrs, **OPTIONS), noise=noise, seed=0, ess=50)
    looked_up, computed = (
        ef.optimal_statistic(models.curn(psrs, **OPTIONS), chain, draws=20).snr
        for chain in (posterior, np.concatenate(posterior.samples))
    )
    np.testing.assert_allclose(looked_up, computed, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_seeds_of_both_stages_scatter_as_the_stated_error_says():
    """The first stage is short and the second long, so that most of the error is the first's."""
    psrs, medians, errors, seconds = array(), [], [], []
    pta = models.curn(psrs, **OPTIONS, gamma_common=4.0)
    for seed in range(30):
        posterior = ef.sample_posterior(
            pta, noise=ef.sample_noise(psrs, ess=30, seed=seed, **OPTIONS), seed=seed
        )
        medians.append(posterior.quantiles("gw_log10_A", 0.5))
        errors.append(posterior.monte_carlo_error["gw_log10_A"])
        seconds.append(posterior._draws.first_stage[-1])
    assert np.mean(seconds) > 0
    assert 0.65 < np.std(medians, ddof=1) / np.sqrt(np.mean(np.square(errors))) < 1.4


def test_the_first_stages_error_is_right_when_the_weights_have_missed_a_mode():
    """A fifth of the stored draws are of the mode, which gives their share the binomial variance."""
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        in_mode = rng.random((4, 500)) < 0.2
        features = rng.normal(size=(4, 500, 3)) + in_mode[..., None] * [300, 0, 0]
        weighed = Weighed(~in_mode / np.mean(~in_mode), features, False)
        numbers = (500 * np.arange(4)[:, None] + rng.integers(500, size=(4, 1000))).ravel()
        found.append(variance_of(weighed.influence(1.0 * in_mode.ravel()[numbers], numbers)))
    assert np.mean(found) == pytest.approx(0.2 * 0.8 / 2000, rel=0.2)


@pytest.mark.slow
def test_neither_the_order_of_the_pulsars_nor_the_number_of_jobs_changes_the_draws(stored):
    psrs, noise, _ = stored
    other = ef.sample_noise(psrs[::-1], seed=1, jobs=2, **OPTIONS)
    for name in noise:
        np.testing.assert_array_equal(other[name].samples, noise[name].samples)
    one, two = (
        ef.sample_posterior(models.hd(each, **OPTIONS), noise=noise, seed=0, ess=50)
        for each in (psrs, psrs[::-1])
    )
    np.testing.assert_allclose(one.samples, two.samples)


def test_noise_of_other_data_values_or_terms_is_refused_with_the_difference(stored):
    psrs, _, folder = stored
    moved, name = array(), psrs[1].name
    set_residuals(moved[1], 1.05 * moved[1].residuals)
    for pta, message in [
        (models.curn(moved, **OPTIONS), "J0100.0000, the TOAs or residuals differ"),
        (
            models.curn(psrs, **OPTIONS, noisedict={f"{name}_L_GUPPI_efac": 1.2}),
            "L_GUPPI_efac was 1.1 and is 1.2",
        ),
        (models.curn(psrs, **OPTIONS, dm_noise=True), "the noise terms differ .J0000.0000_dm_gp"),
        (models.curn(psrs, **OPTIONS | {"n_rnfreqs": 5}), "red_noise was 16 columns .* and is 10"),
        (models.curn(psrs, **OPTIONS | {"Tspan": 0.9 * SPAN}), f"Tspan={SPAN!r}"),
        (models.curn(array(5)[3:], **OPTIONS), "has none of this model's pulsars"),
    ]:
        with pytest.raises(FrankenError, match=message):
            ef.sample_posterior(pta, noise=folder)
    with pytest.raises(FrankenError, match="noise takes what sample_noise returns"):
        ef.sample_posterior(pta, noise={})
    with pytest.raises(FrankenError, match="holds no noise_run"):
        ef.sample_posterior(pta, noise=folder.parent)


def test_only_a_changed_pulsar_is_sampled_again_and_its_old_draws_are_kept(stored, tmp_path):
    psrs, noise, _ = stored
    folder, moved = shutil.copytree(stored[2], tmp_path / "noise"), array()
    set_residuals(moved[1], 1.05 * moved[1].residuals)
    with pytest.raises(FrankenError, match="holds noise draws"):
        ef.sample_noise(moved, folder, **OPTIONS)
    written = {psr.name: (folder / psr.name / "checkpoint.npz").stat().st_mtime_ns for psr in psrs}
    with pytest.warns(FrankenWarning, match="sampled again.*J0100.0000, as the TOAs or residuals differ"):
        ef.sample_noise(moved, folder, resume=True, **OPTIONS)
    again = [
        name
        for name, time in written.items()
        if (folder / name / "checkpoint.npz").stat().st_mtime_ns != time
    ]
    assert again == [psrs[1].name]
    (old,) = (folder / "replaced").iterdir()
    np.testing.assert_array_equal(ef.Posterior.load(old).samples, noise[psrs[1].name].samples)
    assert ef.sample_posterior(models.curn(moved, **OPTIONS), noise=folder, ess=20).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [({"jobs": 0}, "jobs"), ({"ess": 1e9}, "fit in memory"), ({"resume": True}, "needs the outdir")],
)
def test_bad_options_are_refused(stored, options, message):
    with pytest.raises(FrankenError, match=message):
        ef.sample_noise(stored[0], **OPTIONS, **options)


def test_a_model_with_parameters_held_has_the_same_likelihood_there(stored, monkeypatch):
    monkeypatch.setattr("enterprise_franken.inference.fit._held._MOST_COLUMNS", 0)
    pta = models.curn(stored[0][:2], **OPTIONS, dm_noise=True)
    with pytest.warns(FrankenWarning, match="Not converged"):
        posterior = ef.sample_posterior(pta, seed=0, max_minutes=0)
    fewer, held = with_large_pulsars_held(pta, posterior)
    assert len(held) == 4 and sorted([*held, *fewer.param_names]) == pta.param_names
    point = {name: -13.5 if "log10_A" in name else 3.0 for name in fewer.param_names}
    assert fewer.get_lnlikelihood(point) == pytest.approx(
        PTA(pta.pulsarmodels).get_lnlikelihood(point | held), abs=1e-3
    )
