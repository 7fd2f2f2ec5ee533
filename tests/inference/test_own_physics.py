"""The user's physics from stored noise, against quadrature with dense matrices."""

import re

import numpy as np
import pytest
from brute_force import Quadrature, evenly, hellings_downs, power_laws
from enterprise.signals import deterministic_signals, gp_signals, parameter, utils
from physics import FREQUENCY, OPTIONS, array, bump, clock_error, wave
from red_arrays import (
    COMMON_MODES,
    RED_MODES,
    SPAN,
    fourier,
    marginal_inverse,
    set_residuals,
    white_covariance,
)
from scipy import linalg
from scipy.special import logsumexp

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning, models
from enterprise_franken.inference._density import density_of, sampled_model

pytestmark = [
    pytest.mark.filterwarnings("error:The noise.*sampled again"),
    pytest.mark.filterwarnings("ignore:These datasets have EFACs"),
]
Uniform = parameter.Uniform
RED = np.arange(-19.9, -11, 0.2)
# With every index fixed, a pulsar's noise is one number.
FIXED = {"priors": {"*_red_noise_gamma": 3.0}, **OPTIONS}
ONE_BACKGROUND = {"gamma_common": 4.0, "log10_A_common": -13.5}


def with_wave(amplitude, frequency=FREQUENCY):
    psrs = array()
    for psr in psrs:
        set_residuals(psr, psr.residuals + amplitude * np.sin(2 * np.pi * frequency * psr.toas + 2))
    return psrs


@pytest.fixture(scope="module")
def stored():
    psrs = with_wave(4e-7)
    return psrs, ef.sample_noise(psrs, seed=1, **FIXED)


def ln_evidence(psr, common, delays=0.0):
    """Up to a constant, summed over a grid of red amplitudes. The arguments have a row for each point."""
    basis, inverse = fourier(psr.toas, RED_MODES), marginal_inverse(white_covariance(psr), psr.Mmat)
    left = np.atleast_2d(psr.residuals - delays)
    filtered, common = left @ inverse @ basis, np.pad(common, ((0, 0), (0, 2 * RED_MODES - common.shape[1])))
    values = []
    for phi in common + power_laws(RED_MODES, RED, 3.0)[:, None]:
        inner = basis.T @ inverse @ basis + np.eye(phi.shape[1]) / phi[..., None]
        solved = (np.linalg.inv(inner) @ filtered[..., None])[..., 0]
        values.append(
            0.5 * ((solved * filtered).sum(axis=1) - np.linalg.slogdet(inner)[1] - np.log(phi).sum(axis=1))
        )
    return logsumexp(values, axis=0) - 0.5 * (left @ inverse * left).sum(axis=1)


def assert_matches(posterior, names, points, ln_weights):
    class Shared:
        converged, param_names, quantiles, ess = (
            posterior.converged,
            names,
            posterior.quantiles,
            posterior.ess,
        )

    assert posterior._draws.noise, "it was not sampled in two stages"
    Quadrature(points, ln_weights).assert_matches(Shared)


BACKGROUND = power_laws(COMMON_MODES, -13.5, 4.0)


def waves(psrs, x, frequency=FREQUENCY):
    each = (10 ** x[:, :1] * np.sin(2 * np.pi * frequency * psr.toas + x[:, 1:2]) for psr in psrs)
    return sum(ln_evidence(psr, BACKGROUND, delays) for psr, delays in zip(psrs, each, strict=True))


@pytest.mark.parametrize(
    "keywords",
    [
        {"bayesephem": True, "also": ("monopole", "dipole")},
        {"extra": wave(frequency=Uniform(0.5 * FREQUENCY, 2 * FREQUENCY)("wave_frequency"))},
        {"extra": {"J0[12]*": [clock_error(), wave()]}, "psd": "turnover", "white_vary": "efac"},
    ],
)
def test_the_two_stages_have_the_whole_likelihood(keywords):
    pta = models.hd(array(), **OPTIONS, **keywords)
    split = density_of(sampled_model(pta)).split
    for x in sampled_model(pta).context.draw(3):
        x = np.where(["log10_A" in name for name in pta.param_names], np.minimum(x, -13), x)
        assert split(x) == pytest.approx(pta.get_lnlikelihood(x), abs=1e-4)


def test_bayesephem_of_real_pulsars_needs_no_toas_in_the_second_stage(data):
    """At zero, enterprise's delay is rounding on real data, and exactly nothing on simulated data."""
    psrs = ef.combine({"ng15": [data / "ng15" / f"{name}.hdf5" for name in ("J0437-4715", "J0557+1551")]})
    pta = models.curn(psrs, n_gwbfreqs=4, bayesephem=True)
    split, x = density_of(sampled_model(pta)).split, sampled_model(pta).context.draw(1)[0]
    assert [(delay.size, delay.projected) for delay in split.common.delays] == [(11, [])]
    assert split(x) == pytest.approx(pta.get_lnlikelihood(x), abs=1e-4)


def test_the_users_spectrum(stored):
    psrs, noise = stored
    pta, x = models.curn(psrs, **FIXED, psd=bump(log10_h=Uniform(-8, -5))), evenly([(-8, -5)], 11)
    common = bump(np.repeat(np.arange(1, 1 + COMMON_MODES) / SPAN, 2), log10_h=x)
    ln_weights = sum(ln_evidence(psr, common) for psr in psrs)
    assert_matches(ef.sample_posterior(pta, noise=noise, seed=0), ["gw_log10_h"], x, ln_weights)


@pytest.mark.slow
def test_a_wave_that_all_pulsars_share_and_its_bayes_factor(stored):
    psrs, noise = stored
    pta, plain = (models.curn(psrs, **FIXED, **ONE_BACKGROUND, extra=extra) for extra in (wave(), None))
    x = evenly([(-9, -5), (0, 6.2832)], 15)
    exact = Quadrature(x, waves(psrs, x))
    found = ef.bayes_factor(pta, plain, noise=noise, seed=0)
    assert_matches(found.posteriors[0], ["wave_log10_a", "wave_phase"], x, exact.ln_weights)
    wanted = exact.ln_evidence - waves(psrs, np.array([[-np.inf, 0]]))[0]
    assert found.converged and abs(found.ln_b - wanted) < 4 * found.error


@pytest.mark.slow
def test_a_loud_wave_of_unknown_frequency_that_the_stored_noise_has_absorbed():
    psrs, bounds = with_wave(3e-6), [(-5.7, -5.35), (0, 6.2832), (0.97 * FREQUENCY, 1.03 * FREQUENCY)]
    # Time is counted from the middle of the data, where the phase does not depend on the frequency.
    middle = np.mean([psr.toas.mean() for psr in psrs])

    @parameter.function
    def centred(toas, log10_a=-7, phase=0, frequency=FREQUENCY):
        return 10**log10_a * np.sin(2 * np.pi * frequency * (toas - middle) + phase)

    ranges = {"log10_a": (-9, -5), "phase": bounds[1], "frequency": (0.5 * FREQUENCY, 3 * FREQUENCY)}
    free = {key: Uniform(*each)(f"wave_{key}") for key, each in ranges.items()}
    pta = models.curn(
        psrs,
        **FIXED,
        **ONE_BACKGROUND,
        extra=deterministic_signals.Deterministic(centred(**free), name="wave"),
    )
    posterior = ef.sample_posterior(pta, noise=ef.sample_noise(psrs, seed=1, **FIXED), seed=0)
    phase = (2 * np.pi * FREQUENCY * middle + 2) % (2 * np.pi)
    x = evenly([bounds[0], (max(phase - 0.5, 0), min(phase + 0.5, 6.2832)), bounds[2]], 15)
    delays = (centred(psr.toas, *x.T[..., None]) for psr in psrs)
    ln_weights = sum(ln_evidence(psr, BACKGROUND, each) for psr, each in zip(psrs, delays, strict=True))
    assert_matches(posterior, [f"wave_{key}" for key in ranges], x, ln_weights)


@pytest.mark.slow
def test_a_linear_delay_beside_hellings_downs_and_a_monopole_in_some_pulsars():
    psrs = array()
    shapes = [np.sin(2 * np.pi * 2.5 * psr.toas / SPAN) * psr.pos[0] for psr in psrs]

    @parameter.function
    def error(toas, pos, size=0):
        return size * np.sin(2 * np.pi * 2.5 * toas / SPAN) * pos[0]

    delay = deterministic_signals.Deterministic(error(size=Uniform(-3e-6, 3e-6)("size")), name="error")
    options = {**OPTIONS, "priors": {"*_red_noise_gamma": 3.0, "*_red_noise_log10_A": (-15, -12.5)}}
    noise = ef.sample_noise(psrs, seed=1, **options)
    options["priors"] |= {"gw_log10_A": (-15, -12.5)}
    pta = models.hd(psrs, **options, gamma_common=4.0, extra=[delay, {"J0[12]*": clock_error()}])
    posterior = ef.sample_posterior(pta, noise=noise, seed=0)

    x = evenly([(-15, -12.5)] * 5 + [(-3e-6, 3e-6)], 14)
    clock = np.pad(np.ones((2, 2)) + 1e-5 * np.eye(2), (1, 0))
    parts = [(np.diag(np.eye(3)[i]), RED_MODES, 3.0) for i in range(3)]
    parts += [(hellings_downs(psrs), COMMON_MODES, 4.0), (clock, 6, 2.0)]
    inverses = [marginal_inverse(white_covariance(psr), psr.Mmat) for psr in psrs]
    bases = [fourier(psr.toas, RED_MODES) for psr in psrs]
    weight = linalg.block_diag(
        *(basis.T @ inverse @ basis for basis, inverse in zip(bases, inverses, strict=True))
    )
    ln_weights = []
    for point in x:
        prior = sum(
            np.kron(orf, np.diag(np.pad(power_laws(modes, a, gamma)[0], (0, 2 * (RED_MODES - modes)))))
            for (orf, modes, gamma), a in zip(parts, point, strict=False)
        )
        left = [psr.residuals - point[-1] * shape for psr, shape in zip(psrs, shapes, strict=True)]
        filtered = np.hstack([b.T @ i @ r for b, i, r in zip(bases, inverses, left, strict=True)])
        inner = np.eye(len(prior)) + prior @ weight
        squares = filtered @ np.linalg.solve(inner, prior @ filtered) - sum(
            r @ i @ r for r, i in zip(left, inverses, strict=True)
        )
        ln_weights.append(0.5 * (squares - np.linalg.slogdet(inner)[1]))
    assert_matches(posterior, ["gw_log10_A", "clock_log10_A", "size"], x[:, 3:], np.array(ln_weights))


@pytest.mark.slow
def test_one_line_says_which_noise_is_sampled_again_and_why(stored):
    psrs, noise = stored
    own = gp_signals.FourierBasisGP(
        utils.powerlaw(log10_A=Uniform(-18, -12), gamma=1.0), components=12, name="more"
    )
    spline = {
        "orf": parameter.Function(lambda pos1, pos2, a: 1.0 if (pos1 == pos2).all() else a, a=Uniform(0, 1))
    }
    for keywords, line in [
        (
            {"extra": {psrs[1].name: own}},
            r"noise of J0100\+0000 is sampled again, because extra= .*more_log10_A",
        ),
        ({"upper_limit": "J02*log10_A"}, r"noise of J0200\+0000 is sampled again, because upper_limit= "),
        (spline, "sampled again together with all else.*correlations of gw are free"),
    ]:
        with pytest.warns(FrankenWarning) as said:
            ef.sample_posterior(models.hd(psrs, **FIXED, **keywords), noise=noise, seed=0, max_minutes=0)
        assert sum(bool(re.search(line, str(each.message))) for each in said) == 1
    with pytest.raises(FrankenError, match="is not of this model"):
        ef.sample_posterior(models.curn(psrs, **OPTIONS, extra=wave()), noise=noise)
