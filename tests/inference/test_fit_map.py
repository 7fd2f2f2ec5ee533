import emcee
import numpy as np
import pytest
from enterprise.signals import gp_priors, gp_signals, parameter, signal_base, white_signals
from scipy.optimize import minimize

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, fit_map, models, simulate
from enterprise_franken.backend import objective

SMALL = {"years": 12, "cadence": 20, "n_ptas": 1, "n_red_freqs": 8}


def vector(pta, params):
    return np.concatenate([np.ravel(params[p.name]) for p in pta.params])


def best_of_scipy(pta, starts):
    target = objective(pta)
    bounds = list(zip(target.lower, target.upper, strict=True))
    offset = target.value_and_grad(starts[0])[0]

    def loss(x):
        value, gradient = target.value_and_grad(x)
        return offset - value, -gradient

    return offset - min(minimize(loss, x, jac=True, bounds=bounds).fun for x in starts)


def draws(pta, count):
    target = objective(pta)
    return np.random.default_rng(0).uniform(target.lower, target.upper, (count, len(target.names)))


def mcmc(pta, centre, steps):
    def lnposterior(x):
        prior = pta.get_lnprior(x)
        return prior + pta.get_lnlikelihood(x) if np.isfinite(prior) else prior

    sampler = emcee.EnsembleSampler(10, len(centre), lnposterior)
    start = centre + 0.01 * np.random.default_rng(0).normal(size=(10, len(centre)))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
    return sampler.get_chain(discard=steps // 3, flat=True), sampler.get_log_prob().max()


def one_pulsar(seed, **options):
    red = {"gw_log10_A": None, "red_log10_A": (-13.5, -13.5), "red_gamma": (3.5, 3.5), "efac": 1.6}
    sim = simulate(n_pulsars=1, seed=seed, **SMALL | red | options)
    return sim.combined[0], sim.injected


def noise_model(psr):
    return models.single_pulsar(psr, white_vary=True, n_rnfreqs=8)


def test_one_pulsar_agrees_with_mcmc():
    psr, injected = one_pulsar(0)
    pta = models.single_pulsar(psr, white_vary="efac", n_rnfreqs=8)
    fit = fit_map(pta)
    chain, highest = mcmc(pta, vector(pta, injected), 300)
    assert fit.converged
    assert not fit.on_bound
    assert highest - 1e-3 < fit.lnposterior < highest + 0.2
    assert np.all(np.abs(vector(pta, fit.params) - np.median(chain, axis=0)) < 0.6 * chain.std(axis=0))


def test_injections_are_recovered_without_bias():
    found = []
    for seed in range(10):
        psr, _ = one_pulsar(seed)
        fit = fit_map(noise_model(psr), restarts=0)
        efac, equad, gamma, log10_A = (fit.params[name] for name in sorted(fit.params))
        found.append((efac * np.hypot(1, 10**equad / 1e-7), log10_A, gamma))
    error = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    assert np.all(error < [0.04, 0.12, 0.3])
    assert np.all(np.abs(np.mean(found, axis=0) - [1.6, -13.5, 3.5]) < 3 * error)


@pytest.mark.filterwarnings("ignore:The fit is on the edge")
@pytest.mark.parametrize("log10_A", [-19, -15, -14.3, -12.2])
def test_no_start_of_scipy_climbs_higher(log10_A):
    pta = noise_model(one_pulsar(3, red_log10_A=(log10_A, log10_A))[0])
    fit = fit_map(pta)
    assert fit.converged
    assert fit.lnposterior > best_of_scipy(pta, draws(pta, 10)) - 0.02


def test_a_start_on_the_plateau_is_left_unless_restarts_are_off():
    psr, injected = one_pulsar(0)
    pta, key = noise_model(psr), f"{psr.name}_red_noise_log10_A"
    start = {key: -20, f"{psr.name}_red_noise_gamma": 1, "another_model's": 3}
    assert fit_map(pta, start=start, restarts=0).params[key] < -19
    assert fit_map(pta, start=start).params[key] == pytest.approx(injected[key], abs=0.5)


def test_an_efac_on_its_bound_is_reported():
    psr, _ = one_pulsar(0)
    psr.toaerrs = 50 * psr.toaerrs
    with pytest.warns(FrankenWarning, match="edge of the prior in .*pta1_efac"):
        fit = fit_map(noise_model(psr))
    assert fit.on_bound[f"{psr.name}_pta1_efac"] == "lower"
    assert fit.params[f"{psr.name}_pta1_efac"] == 0.1


def test_updated_noise_is_what_later_models_hold_fixed():
    psr = FrankenPulsar(one_pulsar(1)[0])
    fit = fit_map(noise_model(psr))
    fit.update_noise(psr)
    fixed = models.single_pulsar(psr, n_rnfreqs=8)
    expected = noise_model(psr).get_lnlikelihood(fit.params)
    assert fixed.get_lnlikelihood(fit.params) == pytest.approx(expected, abs=1e-6)
    assert sorted(psr.noisedict) == [f"{psr.name}_pta1_efac", f"{psr.name}_pta1_log10_t2equad"]
    with pytest.raises(FrankenError, match="white_vary=True"):
        fit_map(fixed).update_noise(psr)


def test_a_stock_model_with_temponest_equad_a_free_spectrum_and_a_normal_prior():
    psr, _ = one_pulsar(2, toa_error_scatter=0.3, efac=1.0)
    psr.residuals = psr.residuals + 1e-7 * np.random.default_rng(0).normal(size=psr.toas.size)
    spectrum = gp_priors.free_spectrum(log10_rho=parameter.Uniform(-10, -4, size=4))
    signals = (
        gp_signals.MarginalizingTimingModel()
        + white_signals.MeasurementNoise(efac=parameter.Normal(1, 0.2))
        + white_signals.TNEquadNoise(log10_tnequad=parameter.Uniform(-9, -5))
        + gp_signals.FourierBasisGP(spectrum, components=4)
    )
    pta = signal_base.PTA([signals(psr)])
    fit = fit_map(pta)
    assert fit.params[f"{psr.name}_red_noise_log10_rho"].shape == (4,)
    x = vector(pta, fit.params)
    assert fit.lnposterior == pytest.approx(pta.get_lnlikelihood(x) + pta.get_lnprior(x), abs=1e-4)
    assert fit.lnposterior > best_of_scipy(pta, [np.array([1, -7, -6, -6, -6, -6.0]), x]) - 0.02
    assert fit_map(pta, start=fit.params, restarts=0).lnposterior == pytest.approx(fit.lnposterior, abs=0.01)


@pytest.fixture(scope="module")
def array():
    return simulate(n_pulsars=12, gw_log10_A=-14.3, red_log10_A=(-18, -12.5), seed=1, **SMALL)


def test_the_plain_maximum_of_an_array_is_the_highest_and_says_what_it_cannot_measure(array):
    pta = models.curn(array.combined, n_gwbfreqs=8, n_rnfreqs=8)
    with pytest.warns(FrankenWarning, match="does not measure the common process.*red_noise_penalty=2"):
        fit = fit_map(pta)
    truth = vector(pta, array.injected)
    assert fit.converged
    assert fit.lnposterior > best_of_scipy(pta, [truth, vector(pta, fit.params), *draws(pta, 2)]) - 0.05


def test_a_penalty_recovers_the_common_process_and_keeps_loud_red_noise(array):
    pta = models.curn(array.combined, n_gwbfreqs=8, n_rnfreqs=8)
    fit = fit_map(pta, red_noise_penalty=2)
    assert fit.params["gw_log10_A"] == pytest.approx(-14.3, abs=0.3)
    assert fit.params["gw_gamma"] == pytest.approx(13 / 3, abs=0.6)
    amplitudes = {name: value for name, value in array.injected.items() if name.endswith("noise_log10_A")}
    loud = [name for name, value in amplitudes.items() if value > -13.3]
    quiet = [name for name, value in amplitudes.items() if value < -15.5]
    assert loud
    assert [fit.params[name] for name in loud] == pytest.approx([amplitudes[name] for name in loud], abs=0.6)
    assert sum(fit.on_bound.get(name) == "lower" for name in quiet) >= len(quiet) - 1 > 0
    assert fit_map(pta, red_noise_penalty=2).params == fit.params


@pytest.mark.parametrize("factory", ["curn", "hd"])
@pytest.mark.slow
def test_a_common_process_agrees_with_mcmc(factory):
    sim = simulate(n_pulsars=5, gw_log10_A=-14.3, red_log10_A=None, seed=2, **SMALL)
    pta = getattr(models, factory)(sim.combined, n_gwbfreqs=8, red_noise=False)
    fit = fit_map(pta)
    chain, highest = mcmc(pta, vector(pta, sim.injected), 150)
    assert highest - 1e-3 < fit.lnposterior < highest + 0.1
    assert np.all(np.abs(vector(pta, fit.params) - chain.mean(axis=0)) < 0.6 * chain.std(axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restarts": -1}, "restarts"),
        ({"seed": 0.5}, "seed"),
        ({"tolerance": 0}, "tolerance"),
        ({"red_noise_penalty": float("nan")}, "red_noise_penalty"),
        ({"start": {"typo": 1}}, "names no parameter"),
        ({"start": [1, 2]}, "dictionary"),
        ({"start": {"gw_gamma": 9}}, "gw_gamma = 9, outside its prior"),
        ({"start": {"gw_gamma": "steep"}}, "not a number"),
    ],
)
def test_bad_options_are_refused(array, options, message):
    with pytest.raises(FrankenError, match=message):
        fit_map(models.curn(array.combined, n_gwbfreqs=8, n_rnfreqs=8), **options)


def test_what_cannot_be_fitted_is_refused():
    psr, _ = one_pulsar(0)
    with pytest.raises(FrankenError, match="takes an enterprise PTA"):
        fit_map(psr)
    with pytest.raises(FrankenError, match="no free parameter"):
        fit_map(models.single_pulsar(psr, red_noise=False))
    psr.residuals[3] = np.nan
    with pytest.raises(FrankenError, match=psr.name.replace("+", r"\+")):
        fit_map(noise_model(psr))
