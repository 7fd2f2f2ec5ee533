from dataclasses import replace

import numpy as np
import pytest
from brute_force import (
    AMPLITUDES,
    RED_INDEX,
    Quadrature,
    array_gain,
    evenly,
    gain,
    hellings_downs,
    power_laws,
    search,
    simulate,
)
from enterprise.signals import gp_signals, parameter, signal_base, utils, white_signals
from hypothesis import given
from hypothesis import strategies as st
from red_arrays import COMMON_MODES, RED_MODES, fourier, spectrum

from enterprise_franken import FrankenError, FrankenWarning, bayes_factor, sample_posterior
from enterprise_franken.inference import Alone, Posterior, noise_of, sampled_model, worker_pool
from enterprise_franken.inference.array import TwoStages, sampling_of
from enterprise_franken.inference.evidence._estimate import bridge
from enterprise_franken.inference.evidence._path import Path


def test_a_small_factor_from_posteriors_in_hand(hd, curn):
    found = bayes_factor(hd.pta, curn.pta, error=0.005, seed=0, posteriors=[curn.posterior, hd.folder])
    assert found.converged and found.error <= 0.005
    assert found.ln_b == pytest.approx(hd.exact.ln_evidence - curn.exact.ln_evidence, abs=4 * found.error)
    np.testing.assert_array_equal(found.posteriors[0].samples, hd.posterior.samples)
    assert found.posteriors[1] is curn.posterior


def loud_array():
    return simulate(12, 0, spectrum(COMMON_MODES, -12.9, 2.5), toaerr=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gamma", "least", "shifted"), [(5.5, 25, True), (3.6, 3, False)], ids=["shifted", "bridged"]
)
def test_a_large_factor_between_models_with_different_parameters(gamma, least, shifted, monkeypatch):
    """A fixed, wrong index against a free one. Unless one posterior is shifted, others must bridge them."""
    psrs, x, line = loud_array(), evenly([(2.0, 6.0), AMPLITUDES], 12), evenly([AMPLITUDES], 9)
    upper = Quadrature(x, array_gain(psrs, True, power_laws(COMMON_MODES, x[:, 1], x[:, 0])))
    lower = Quadrature(line, array_gain(psrs, False, power_laws(COMMON_MODES, line, gamma)))
    points, between = [], Path.between
    monkeypatch.setattr(Path, "between", lambda path, t: points.append(t) or between(path, t))
    if not shifted:
        monkeypatch.setattr("enterprise_franken.inference.evidence._path._APART", np.inf)
    found = bayes_factor(search(psrs, True, red=False), search(psrs, False, red=False, gamma=gamma), seed=0)
    assert found.converged and found.ln_b > least and found.error <= 0.1 and bool(points) != shifted
    assert found.ln_b == pytest.approx(upper.ln_evidence - lower.ln_evidence, abs=4 * found.error)


@parameter.function
def with_floor(f, log10_A, floor):
    return floor + utils.powerlaw(f, log10_A=log10_A, gamma=5.5)


@pytest.mark.parametrize("floor", [0.0, 1e-13], ids=["a power law", "another spectrum"])
def test_a_density_between_shifted_models_has_both_spectra(floor):
    """The lower model's posterior lies 0.9 below the upper's in log10 A."""
    psrs, rng = loud_array()[:3], np.random.default_rng(0)
    other = with_floor(log10_A=parameter.Uniform(*AMPLITUDES)("gw_log10_A"), floor=floor) if floor else None
    ptas = search(psrs, False, red=False, gamma=5.5, common=other), search(psrs, False, red=False)
    draws = [each + 1e-9 * rng.normal(size=(2, 9, len(each))) for each in ([-13.8], [2.5, -12.9])]
    path, points = (
        Path(tuple(map(sampled_model, ptas)), draws),
        np.array([[2.5, -12.9], [3, -13.1], [2, -13]]),
    )
    lower = floor + power_laws(COMMON_MODES, points[:, 1] - 0.9, 5.5)
    expected = array_gain(psrs, False, 0.7 * lower + 0.3 * power_laws(COMMON_MODES, *points.T[::-1]))
    found = np.array(list(map(path.between(0.3).lnlikelihood, points)))
    assert found - found[0] == pytest.approx(expected - expected[0], abs=1e-5)
    assert path.between(0.3).stock_priors.lower[1] == pytest.approx(AMPLITUDES[0] + 0.9)


def test_two_stages_sample_the_density_halfway_between_two_models(hd, curn):
    """There the correlations are half of Hellings and Downs'."""
    path = Path((sampled_model(curn.pta), sampled_model(hd.pta)), [e.posterior.samples for e in (curn, hd)])
    with worker_pool(Alone(), None) as pool:
        sampling = sampling_of(path.between(0.5), 4, 0, pool, known=[noise_of(curn.posterior)])
        found = Posterior(replace(hd.posterior._record, ess=200), sampling.converge(200))
    assert isinstance(sampling, TwoStages)
    x, orf = hd.exact.points[:4096], (hellings_downs(hd.psrs) + np.eye(2)) / 2
    own = np.hstack([power_laws(RED_MODES, x[:, i], RED_INDEX) for i in range(2)])
    common = np.pad(power_laws(COMMON_MODES, x[:, 3], x[:, 2]), ((0, 0), (0, 2 * (RED_MODES - COMMON_MODES))))
    priors = np.array([np.kron(orf, np.diag(a)) + np.diag(b) for a, b in zip(common, own, strict=True)])
    bases = [fourier(psr.toas, RED_MODES) for psr in hd.psrs]
    Quadrature(x, gain(hd.psrs, bases, priors)).assert_matches(found)


@pytest.mark.slow
def test_one_stage_samples_the_geometric_mean_of_two_models(hd, curn):
    """This path serves models that differ in more than their processes."""
    path = Path((sampled_model(curn.pta), sampled_model(hd.pta)), [e.posterior.samples for e in (curn, hd)])
    with worker_pool(Alone(), None) as pool:
        draws = sampling_of(path._tempered(0.5), 4, 0, pool, near=hd.posterior._interleaved()).converge(200)
    exact = Quadrature(hd.exact.points, (hd.exact.ln_weights + curn.exact.ln_weights) / 2)
    exact.assert_matches(Posterior(replace(hd.posterior._record, ess=200), draws))


@given(shift=st.floats(0, 2), width=st.floats(0.5, 2), ln_ratio=st.floats(-40, 40))
def test_the_bridge_between_two_gaussians(shift, width, ln_ratio):
    def difference(x):
        return ln_ratio - np.log(width) - 0.5 * ((x - shift) / width) ** 2 + 0.5 * x**2

    lower, upper = np.random.default_rng(0).normal(size=(2, 4, 500))
    found = bridge(difference(lower), difference(shift + width * upper))
    error = np.sqrt((found.from_lower.var() + found.from_upper.var()) / 2000)
    assert found.ln_ratio == pytest.approx(ln_ratio, abs=4 * error + 1e-8)


def test_an_unconverged_posterior_gives_an_unconverged_factor(hd, curn):
    with pytest.warns(FrankenWarning, match="Not converged"):
        short = sample_posterior(curn.pta, seed=0, max_minutes=0)
    with pytest.warns(FrankenWarning, match="has not converged"):
        found = bayes_factor(hd.pta, curn.pta, posteriors=[short, hd.posterior])
    assert not found.converged and "not converged" in repr(found)


def test_what_cannot_be_compared_is_refused(hd, curn):
    with pytest.raises(FrankenError, match="same data, but J0100"):
        bayes_factor(hd.pta, search(curn.psrs[:1], False))
    other = gp_signals.TimingModel(normed=False) + white_signals.MeasurementNoise()
    with pytest.raises(FrankenError, match="timing models of J0000"):
        bayes_factor(hd.pta, signal_base.PTA([other(psr) for psr in hd.psrs]))
    with pytest.raises(FrankenError, match="of neither model"):
        bayes_factor(hd.pta, search(hd.psrs, False, gamma=4.0), posteriors=curn.posterior)
    with pytest.raises(FrankenError, match="error must be a positive"):
        bayes_factor(hd.pta, curn.pta, error=0)
