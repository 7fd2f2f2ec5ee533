"""The sampler's draws follow the posterior, for each kind of structure."""

import numpy as np
import pytest
from brute_force import (
    AMPLITUDES,
    INDICES,
    RED_INDEX,
    WHITE,
    Quadrature,
    array_gain,
    evenly,
    gain,
    power_laws,
    search,
    simulate,
)
from enterprise.signals import deterministic_signals, gp_priors, gp_signals, parameter, signal_base, utils
from enterprise.signals import white_signals as white
from families import dense_value
from red_arrays import COMMON_MODES, RED_MODES, SPAN, fourier, set_residuals, spectrum
from scipy import stats
from synthetic import YEAR, make_pulsar

from enterprise_franken import FrankenWarning, sample_posterior


def test_an_uncorrelated_common_process(curn):
    assert curn.posterior.param_names == search(curn.psrs, False).param_names
    curn.exact.assert_matches(curn.posterior)


def test_hellings_downs(hd):
    hd.exact.assert_matches(hd.posterior)


def test_a_correlated_free_spectrum():
    psrs = simulate(3, 1, np.repeat([1e-6, 3e-7], 2) ** 2)
    rho = gp_priors.free_spectrum(log10_rho=parameter.Uniform(-8, -5, size=2)("gw_log10_rho"))
    model = WHITE + gp_signals.FourierBasisCommonGP(rho, utils.hd_orf(), components=2, Tspan=SPAN, name="gw")
    x = evenly([(-8, -5)] * 2, 12)
    exact = Quadrature(x, array_gain(psrs, True, np.repeat(100**x, 2, axis=1)))
    exact.assert_matches(sample_posterior(signal_base.PTA([model(psr) for psr in psrs]), seed=0))


@signal_base.function
def sinusoid(toas, size=0.0):
    return 1e-6 * size * np.sin(5 * np.pi * toas / YEAR)


def test_free_white_noise_a_delay_and_priors_that_are_not_flat():
    psr = make_pulsar(n_epochs=16)
    red = utils.powerlaw(log10_A=parameter.LinearExp(-15, -12.5), gamma=RED_INDEX)
    model = (
        gp_signals.TimingModel()
        + white.MeasurementNoise(efac=parameter.Uniform(0.5, 2))
        + gp_signals.FourierBasisGP(red, components=RED_MODES, Tspan=SPAN, name="red_noise")
        + deterministic_signals.Deterministic(sinusoid(size=parameter.Normal(0.5, 0.3)), name="wave")
    )
    x, basis = evenly([(0.5, 2), (-15, -12.5), (-1, 1.5)], 12), fourier(psr.toas, RED_MODES)
    values = [
        dense_value(
            psr,
            np.diag((efac * psr.toaerrs) ** 2) + basis * spectrum(RED_MODES, log10_A, RED_INDEX) @ basis.T,
            psr.residuals - 1e-6 * size * np.sin(5 * np.pi * psr.toas / YEAR),
        )
        for efac, log10_A, size in x
    ]
    exact = Quadrature(x, values + np.log(10) * x[:, 1] + stats.norm.logpdf(x[:, 2], 0.5, 0.3))
    exact.assert_matches(sample_posterior(signal_base.PTA([model(psr)]), seed=0))


def test_an_efac_and_equad_that_trade_off_up_to_a_bound():
    psr, bounds = make_pulsar(n_epochs=16), [(0.1, 3.0), (-8.0, -5.5)]
    model = gp_signals.TimingModel() + white.MeasurementNoise(*(parameter.Uniform(*each) for each in bounds))
    x = evenly(bounds, 12)
    values = [dense_value(psr, np.diag(efac**2 * (psr.toaerrs**2 + 100**q)), psr.residuals) for efac, q in x]
    exact = Quadrature(x, np.array(values))
    assert np.corrcoef(x[exact.ln_weights > exact.ln_weights.max() - 2].T)[0, 1] < -0.5
    exact.assert_matches(sample_posterior(signal_base.PTA([model(psr)]), seed=0))


@pytest.mark.parametrize("in_an_array", [False, True])
def test_a_dm_process_with_two_modes(in_an_array):
    """The DM has a slow swing and a fast jitter. A power law can follow either, and not both."""
    psr, modes = make_pulsar(n_epochs=40, n_channels=2, toaerr=1e-7), 12
    basis = fourier(psr.toas, modes) * (1400 / psr.freqs[:, None]) ** 2
    coefficients = 4.1e-8 * np.random.default_rng(0).normal(size=2 * modes)
    coefficients[:2] = 7e-7
    set_residuals(psr, psr.residuals + basis @ coefficients)
    dm = utils.powerlaw(log10_A=parameter.Uniform(-18, -12), gamma=parameter.Uniform(0, 10))
    dm_basis = utils.createfourierdesignmatrix_dm(nmodes=modes, Tspan=SPAN)
    pta = signal_base.PTA([(WHITE + gp_signals.BasisGP(dm, dm_basis, name="dm_gp"))(psr)])
    x = evenly([(0, 10), (-18, -12)], 13)
    priors = power_laws(modes, x[:, 1], x[:, 0])[..., None] * np.eye(2 * modes)
    exact = Quadrature(x, gain([psr], [basis], priors))
    flat, between, steep = np.histogram(x[:, 0], [2.5, 4.5, 6.5, 10], weights=exact.weights)[0] / [2, 2, 3.5]
    assert between < 0.7 * min(flat, steep)
    if in_an_array:  # The common process is too weak to matter, so its posterior is its prior.
        weak = utils.powerlaw(log10_A=parameter.Uniform(-20, -19)("gw_log10_A"), gamma=4.0)
        common = WHITE + gp_signals.FourierBasisGP(weak, components=COMMON_MODES, Tspan=SPAN, name="gw")
        noisy = common + gp_signals.BasisGP(dm, dm_basis, name="dm_gp")
        pta = signal_base.PTA([noisy(psr), common(make_pulsar("J0100+0000"))])
        exact.points = np.column_stack([x, np.random.default_rng(0).uniform(-20, -19, len(x))])
    exact.assert_matches(sample_posterior(pta, seed=0))


class OwnLikelihood(signal_base.LogLikelihood):
    pass


def test_a_model_that_only_enterprise_can_evaluate():
    psrs = simulate(1, 0, spectrum(COMMON_MODES, -13.2, 4.0), n_epochs=16)
    pta = search(psrs, False, red=False, gamma=4.0)
    pta.lnlikelihood = OwnLikelihood
    x = evenly([AMPLITUDES], 10)
    with pytest.warns(FrankenWarning, match="fell back"):
        posterior = sample_posterior(pta, chains=2, ess=200, seed=0)
    Quadrature(x, array_gain(psrs, False, power_laws(COMMON_MODES, x, 4.0))).assert_matches(posterior)


@pytest.mark.slow
@pytest.mark.parametrize("correlated", [False, True])
def test_true_values_drawn_from_the_prior_have_uniform_ranks(correlated):
    """Given the common process the pulsars hardly depend on each other, so one array gives many ranks."""
    rng = np.random.default_rng(4)
    own, gamma, log10_A = rng.uniform(*AMPLITUDES, 40), rng.uniform(*INDICES), rng.uniform(*AMPLITUDES)
    red = power_laws(RED_MODES, own, RED_INDEX)
    psrs = simulate(40, 0, spectrum(COMMON_MODES, log10_A, gamma), red, correlated)
    posterior = sample_posterior(search(psrs, correlated), ess=100, seed=0)
    ranks = (posterior.samples < [*own, gamma, log10_A]).mean(axis=(0, 1))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert ranks[-2:].min() > 0.001 and ranks[-2:].max() < 0.999
