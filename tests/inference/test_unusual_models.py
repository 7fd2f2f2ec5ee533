"""Models that stock enterprise takes, though their priors or their likelihoods are awkward to sample."""

import shutil

import numpy as np
import pytest
from brute_force import WHITE, Quadrature, array_gain, evenly, power_laws, simulate
from enterprise.signals import deterministic_signals, gp_signals, parameter, signal_base, utils
from la_forge.core import Core
from red_arrays import COMMON_MODES, SPAN, marginal_inverse, set_residuals, spectrum, white_covariance
from scipy import stats
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenWarning, bayes_factor, models, sample_posterior

PSRS = simulate(2, 0, spectrum(COMMON_MODES, -13.2, 4.0), correlated=False)
LINE = evenly([(-15.0, -12.0)], 13)


def red(log10_A):
    power_law = utils.powerlaw(log10_A=log10_A, gamma=4.0)
    return WHITE + gp_signals.FourierBasisGP(power_law, components=COMMON_MODES, Tspan=SPAN, name="gw")


def exact(psrs, ln_prior=0.0):
    return Quadrature(LINE, array_gain(psrs, False, power_laws(COMMON_MODES, LINE, 4.0)) + ln_prior)


def test_parameters_of_one_name_are_one_parameter():
    pta = signal_base.PTA([red(parameter.Uniform(-15, -12)("gw_log10_A"))(psr) for psr in PSRS])
    exact(PSRS).assert_matches(sample_posterior(pta, seed=0, ess=200))
    bounds = zip(PSRS, (-15, -16), strict=True)
    with pytest.raises(FrankenError, match="Two parameters are called gw_log10_A"):
        sample_posterior(
            signal_base.PTA([red(parameter.Uniform(low, -12)("gw_log10_A"))(p) for p, low in bounds])
        )


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (parameter.TruncNormal(-13.5, 0.2, -13.3, np.inf), stats.truncnorm(1, np.inf, -13.5, 0.2)),
        (parameter.TruncNormal(-13.5, 0.3, -np.inf, -13.2), stats.truncnorm(-np.inf, 1, -13.5, 0.3)),
        (
            parameter.UserParameter(prior=parameter.Function(lambda value: stats.uniform.pdf(value, -15, 3))),
            stats.uniform(-15, 3),
        ),
    ],
    ids=["no upper bound", "no lower bound", "no sampler"],
)
def test_an_awkward_prior(prior, density):
    posterior = sample_posterior(signal_base.PTA([red(prior("A"))(PSRS[0])]), seed=0, ess=200)
    exact(PSRS[:1], density.logpdf(LINE[:, 0])).assert_matches(posterior)


@pytest.mark.parametrize("count", [1, 2])
def test_a_bayes_factor_against_no_free_parameter(count):
    model = red(parameter.Uniform(-15, -12)("A"))
    found = bayes_factor(
        *(signal_base.PTA([each(p) for p in PSRS[:count]]) for each in (model, WHITE)), seed=0
    )
    assert found.converged and found.ln_b == pytest.approx(
        exact(PSRS[:count]).ln_evidence, abs=4 * found.error
    )


def test_a_space_or_a_hash_in_a_name_leaves_the_chain_readable(tmp_path):
    pta = signal_base.PTA([red(parameter.Uniform(-15, -12)("my #1 amplitude"))(PSRS[0])])
    posterior = sample_posterior(pta, tmp_path / "post", seed=0, ess=20)
    core = Core(chaindir=str(tmp_path / "post"), burn=0)
    assert core.params[0] == "my%20%231%20amplitude"
    np.testing.assert_array_equal(np.sort(core.chain[:, 0]), np.sort(posterior.samples, axis=None))

    folder = shutil.copytree(tmp_path / "post", tmp_path / "damaged")
    (folder / "checkpoint.npz").unlink()
    with pytest.raises(FrankenError, match=r"checkpoint\.npz is missing"):
        sample_posterior(pta, folder, resume=True)
    assert (folder / "chain_1.txt").read_bytes() == (tmp_path / "post" / "chain_1.txt").read_bytes()


@parameter.function
def sinusoid(toas, log10_A, log10_f, phase):
    return 10**log10_A * np.sin(2 * np.pi * 10**log10_f * (toas - toas.mean()) + phase)


def with_line(highest):
    psr, uniform = make_pulsar(n_epochs=120), parameter.Uniform
    set_residuals(psr, psr.residuals + 6.5e-7 * np.sin(2 * np.pi * 1.5e-7 * (psr.toas - psr.toas.mean()) + 1))
    wave = sinusoid(
        log10_A=uniform(-11, -5)("a"), log10_f=uniform(-9, highest)("f"), phase=uniform(0, 2 * np.pi)("p")
    )
    return psr, signal_base.PTA([(WHITE + deterministic_signals.Deterministic(wave, name="line"))(psr)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_narrow_line_gets_the_share_of_the_posterior_that_quadrature_gives_it(seed):
    psr, pta = with_line(-6.6)
    inverse, log10_f = marginal_inverse(white_covariance(psr), psr.Mmat), np.linspace(-9, -6.6, 4000)
    waves = np.exp(2j * np.pi * 10 ** log10_f[:, None] * (psr.toas - psr.toas.mean()))
    amplitudes, weights = np.logspace(-11, -5, 150)[:, None], 0.0
    for phase in np.arange(24) * np.pi / 12:
        shapes = (waves * np.exp(1j * phase)).imag
        along, square = shapes @ inverse @ psr.residuals, (shapes @ inverse * shapes).sum(axis=1)
        weights += np.exp(amplitudes * along - 0.5 * amplitudes**2 * square).sum(axis=0)
    share = weights[abs(log10_f - np.log10(1.5e-7)) < 0.02].sum() / weights.sum()
    posterior = sample_posterior(pta, seed=seed)
    found = (abs(posterior.samples[..., 1] - np.log10(1.5e-7)) < 0.02).mean()
    assert share > 0.2 and posterior.converged
    assert found == pytest.approx(share, abs=0.005 + 4 * np.sqrt(share * (1 - share) / 400))


def test_a_frequency_that_cannot_be_searched_has_not_converged():
    with pytest.warns(FrankenWarning, match="narrow peaks in f"):
        assert not sample_posterior(with_line(-4.0)[1], seed=0, max_minutes=0).converged


def test_chains_start_when_dozens_of_backends_have_free_white_noise():
    psr = make_pulsar(n_epochs=120, backends=tuple(f"B{i}" for i in range(40)), pta="Ours", noise=False)
    with pytest.warns(FrankenWarning):
        posterior = sample_posterior(models.single_pulsar(psr, white_vary=True), seed=0, max_minutes=0)
    equads = posterior.samples[..., ["equad" in name for name in posterior.param_names]]
    assert equads.shape[-1] == 40 and ((equads >= -10) & (equads <= -4)).all()
