"""Upper limits and ceffyl's files, against quadrature, known distributions and the real ceffyl."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import AMPLITUDES, INDICES, array_gain, power_laws, search, simulate
from enterprise.signals import gp_priors, parameter, utils
from hypothesis import given
from hypothesis import strategies as st
from red_arrays import COMMON_MODES, SPAN, spectrum
from scipy import signal, stats
from scipy.integrate import cumulative_trapezoid

from enterprise_franken import FrankenError, FrankenWarning, Posterior, sample_posterior
from enterprise_franken.inference._ceffyl import densities
from enterprise_franken.inference._record import Record, priors_of
from enterprise_franken.inference._recorded_prior import RecordedPrior, recorded_prior
from enterprise_franken.inference.store import Draws

STORED = Path(__file__).resolve().parents[1] / "stored" / "v2"
NAME = "gw_log10_A"


def posterior_of(values, prior, name=NAME, **about):
    """Of one parameter, from its (chains, draws)."""
    param = prior(name)
    names = [f"{name}_{i}" for i in range(param.size)] if param.size else [name]
    record = Record(names, names, priors_of([param], names), ["J"], len(values), 0, 10.0, [], [])
    rows = np.dstack([values, np.zeros(values.shape[:2])])
    return Posterior(record, Draws(rows, True, largest_rhat=2.0, **about))


def quantile(x, density, q):
    share = cumulative_trapezoid(density, x, initial=0)
    return np.interp(q, share / share[-1], x)


def half_normal(kind, seed, draws=2000):
    """For L = exp(-A² / 2σ²) with σ = 1e-15, whose 95% limit is 1.96 σ. The chains are autocorrelated."""
    noise = np.random.default_rng(seed).normal(size=(4, draws + 50))
    shares = stats.norm.cdf(signal.lfilter([0.8], [1, -0.6], noise)[:, 50:])
    x = np.linspace(-18, -11, 7001)
    density = np.exp(-0.5 * 100 ** (x + 15)) * (10**x if kind is parameter.LinearExp else 1)
    return quantile(x, density, shares)


@pytest.mark.parametrize("kind", [parameter.LinearExp, parameter.Uniform])
@pytest.mark.filterwarnings("error")
def test_the_error_is_the_scatter_about_the_true_limit(kind):
    limits = [posterior_of(half_normal(kind, s), kind(-18, -11)).upper_limit(NAME) for s in range(100)]
    pulls = [(limit - np.log10(stats.halfnorm.ppf(0.95) * 1e-15)) / limit.error for limit in limits]
    assert abs(np.mean(pulls)) < 0.35 and 0.75 < np.std(pulls) < 1.25


def test_the_result_is_a_float_and_has_the_first_stages_error():
    values, prior = half_normal(parameter.LinearExp, 0), parameter.LinearExp(-18, -11)
    limit = pickle.loads(pickle.dumps(posterior_of(values, prior).upper_limit(NAME, 0.9)))
    assert limit == pytest.approx(np.quantile(values, 0.9), abs=1e-3) and limit.amplitude == 10 ** (limit + 0)
    assert repr(limit).startswith(f"gw_log10_A < {limit:.3f} ± ") and "at 90%" in repr(limit)
    # A first stage worth 100 draws adds sqrt(p (1 - p) / 100) over the density in log10 A.
    a = stats.halfnorm.ppf(0.9)
    added = np.sqrt(0.09 / 100) / (stats.halfnorm.pdf(a) * a * np.log(10))
    wider = posterior_of(values, prior, first_stage=1 / 400).upper_limit(NAME, 0.9)
    assert wider.error == pytest.approx(np.hypot(limit.error, added), rel=0.15)


def test_it_says_when_the_limit_cannot_be_trusted():
    flat = np.log10(np.random.default_rng(0).uniform(1e-18, 1e-14, (4, 500)))
    with pytest.warns(FrankenWarning, match="edge sets the limit.*-14, where the prior ends"):
        posterior_of(flat, parameter.LinearExp(-18, -14)).upper_limit(NAME)
    high = np.log10(1e-15 * stats.truncnorm.rvs(1, np.inf, size=(4, 500), random_state=0))
    with pytest.warns(FrankenWarning, match="edge sets the limit.*-15, where the prior starts"):
        posterior_of(high, parameter.LinearExp(-15, -11)).upper_limit(NAME)
    with pytest.warns(FrankenWarning, match="Too few draws carry the weight.*upper_limit=True"):
        posterior_of(half_normal(parameter.Uniform, 0, 100), parameter.Uniform(-18, -11)).upper_limit(NAME)
    stray = half_normal(parameter.Uniform, 0, 100)
    stray[0, 0] = -12
    with pytest.raises(FrankenError, match=r"Too few draws carry the weight.*upper_limit=True"):
        posterior_of(stray, parameter.Uniform(-18, -11)).upper_limit(NAME)
    with pytest.warns(FrankenWarning, match="Not converged"):
        posterior_of(flat, parameter.LinearExp(-18, -11), fault="it failed").upper_limit(NAME)


@pytest.mark.parametrize(
    ("prior", "name", "asked", "cause"),
    [
        (parameter.Normal(-15, 1), NAME, (NAME,), "that of gw_log10_A is Normal"),
        (parameter.Uniform(-18, parameter.Uniform(-13, -11)), NAME, (NAME,), "fixed bounds"),
        (parameter.Uniform(-18, -11), "gw_gamma", ("gw_gamma",), "not the log10 of an amplitude"),
        (parameter.Uniform(-18, -11), NAME, ("gw_log10A",), "Some in param_names: gw_log10_A"),
        (parameter.Uniform(-18, -11), NAME, (NAME, 95), "between 0 and 1"),
    ],
)
def test_a_bad_question_names_its_cause(prior, name, asked, cause):
    with pytest.raises(FrankenError, match=cause):
        posterior_of(half_normal(parameter.Uniform, 0, 50), prior, name).upper_limit(*asked)


@given(st.floats(-30, 0), st.floats(1e-3, 10), st.sampled_from(["Uniform", "LinearExp"]), st.integers(0, 2))
def test_a_prior_is_read_back_from_enterprises_text(low, width, kind, at):
    lows = [low, low - 1, low - 2]
    prior = getattr(parameter, kind)(lows, np.float64(low + width), size=3)
    record = posterior_of(np.zeros((1, 1, 3)), prior, "a:log10_rho")._record
    assert recorded_prior(record, f"a:log10_rho_{at}", "") == RecordedPrior(kind, lows[at], low + width)


@pytest.mark.filterwarnings("ignore::enterprise_franken.FrankenWarning")
def test_a_folder_of_version_0_2(tmp_path):
    old = Posterior.load(STORED / "array" / "curn")
    x = old.samples[..., old.param_names.index(NAME)].ravel()
    expected = np.quantile(x, 0.5, weights=10**x, method="inverted_cdf")
    assert old.upper_limit(NAME, 0.5) == pytest.approx(expected, abs=0.05)
    with pytest.raises(FrankenError, match='psd="spectrum"'):
        old.to_ceffyl(tmp_path / "new")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [parameter.LinearExp, parameter.Uniform])
def test_a_sampled_limit_agrees_with_quadrature(kind, tmp_path):
    psrs = simulate(3, 1, spectrum(COMMON_MODES, -16, 13 / 3), correlated=False)
    common = utils.powerlaw(log10_A=kind(-18, -11)(NAME), gamma=13 / 3)
    sample_posterior(search(psrs, False, red=False, common=common), tmp_path, ess=4000, seed=1)
    limit, x = Posterior.load(tmp_path).upper_limit(NAME), np.linspace(-18, -11, 3000)
    gain = array_gain(psrs, False, power_laws(COMMON_MODES, x, 13 / 3))
    assert limit == pytest.approx(quantile(x, np.exp(gain) * 10**x, 0.95), abs=4 * limit.error)
    assert limit.error < 0.03


def test_the_density_follows_a_plateau_and_its_edge():
    x = np.linspace(-10, -4, 6001)
    power = 100**x + 1e-14
    exact = np.exp(-20 * (np.log(power / 1e-14) + 2e-14 / power - 2))
    exact /= np.trapezoid(exact, x)
    grid, (found,) = densities(quantile(x, exact, np.random.default_rng(0).random((1, 40_000))), -10, -4)
    expected = np.interp(grid, x, exact)
    bulk = expected > 0.1 * expected.max()
    assert abs(np.log(found[bulk] / expected[bulk])).max() < 0.15
    assert found[grid > -6.5].max() < 1e-6 and np.trapezoid(found, grid) == pytest.approx(1, abs=1e-3)


def test_ceffyls_folder_is_whole_or_absent(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(-10, -7, (4, 50, 2))

    def free_spectrum(kind=parameter.Uniform, frequencies=(1e-9, 2e-9), **about):
        posterior = posterior_of(values, kind(-10, -4, size=2), "gw_log10_rho", **about)
        found = {"gw_log10_rho": list(frequencies)} if frequencies else {}
        posterior._record = replace(posterior._record, frequencies=found)
        return posterior

    for posterior, cause in (
        (free_spectrum(fault="it failed"), "converged draws"),
        (free_spectrum(parameter.LinearExp), "uniform in log10"),
        (free_spectrum(frequencies=(1e-9, 3e-9)), "1 / T, 2 / T"),
        (free_spectrum(frequencies=()), "Version 0.2 recorded none"),
    ):
        with pytest.raises(FrankenError, match=cause):
            posterior.to_ceffyl(tmp_path / "out")

    def run_out_of_space(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", run_out_of_space)
        with pytest.raises(FrankenError, match="No space"):
            free_spectrum().to_ceffyl(tmp_path / "out")
    assert not any(tmp_path.iterdir())
    free_spectrum().to_ceffyl(tmp_path)
    with pytest.raises(FrankenError, match="not empty"):
        free_spectrum().to_ceffyl(tmp_path)


@pytest.mark.slow
def test_the_real_ceffyl_refits_to_our_power_law(tmp_path):
    from ceffyl import Ceffyl

    psrs = simulate(8, 2, spectrum(COMMON_MODES, -13.3, 3.5), correlated=False, n_epochs=60)
    free = gp_priors.free_spectrum(log10_rho=parameter.Uniform(-10, -4, size=COMMON_MODES)("gw_log10_rho"))
    sample_posterior(search(psrs, False, red=False, common=free), tmp_path / "free", ess=4000, seed=1)
    Posterior.load(tmp_path / "free").to_ceffyl(tmp_path / "ceffyl")
    ours = sample_posterior(search(psrs, False, red=False), ess=4000, seed=1)

    refit = Ceffyl.ceffyl(str(tmp_path / "ceffyl"))
    refit.add_signals([Ceffyl.signal(N_freqs=COMMON_MODES)])
    assert refit.Tspan == pytest.approx(SPAN)
    amplitudes, indices = np.linspace(*AMPLITUDES, 200), np.linspace(*INDICES, 100)
    density = np.exp([[refit.ln_likelihood(np.array([a, g])) for g in indices] for a in amplitudes])
    for name, x, axis in ((NAME, amplitudes, 1), ("gw_gamma", indices, 0)):
        expected = ours.quantiles(name)
        # ceffyl leaves out the correlations between frequencies. A tenth of the interval is a third of σ.
        found = quantile(x, density.sum(axis=axis), [0.05, 0.5, 0.95])
        assert found == pytest.approx(expected, abs=0.1 * np.ptp(expected))
