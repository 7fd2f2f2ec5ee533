"""`extra`, `psd`, `priors`, `upper_limit`, `bayesephem`, `orf` and `also`, against stock enterprise."""

import logging

import numpy as np
import pytest
from enterprise.signals import deterministic_signals, gp_priors, gp_signals, parameter, signal_base, utils
from hypothesis import given, settings
from hypothesis import strategies as st
from physics import OPTIONS, array, bump, clock_error, lumpy, stock, wave
from red_arrays import COMMON_MODES, RED_MODES, SPAN

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning, models

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")
Uniform = parameter.Uniform
MODES = {"components": COMMON_MODES, "Tspan": SPAN}


@pytest.fixture(scope="module")
def psrs():
    return array()


def power_law(name, **more):
    return {"log10_A": Uniform(-18, -11)(f"{name}_log10_A"), "gamma": Uniform(0, 7)(f"{name}_gamma"), **more}


def uncorrelated(spectrum=None):
    return gp_signals.FourierBasisGP(spectrum or utils.powerlaw(**power_law("gw")), name="gw", **MODES)


def correlated(orf, name="gw"):
    return gp_signals.FourierBasisCommonGP(utils.powerlaw(**power_law(name)), orf, name=name, **MODES)


def assert_same(ours, theirs):
    assert ours.param_names == theirs.param_names
    np.random.seed(0)
    for _ in range(3):
        x = np.hstack([p.sample() for p in theirs.params])
        x = np.where(["log10_A" in name for name in ours.param_names], np.minimum(x, -13), x)
        assert ours.get_lnlikelihood(x) == pytest.approx(theirs.get_lnlikelihood(x), abs=1e-3)
        assert ours.get_lnprior(x) == pytest.approx(theirs.get_lnprior(x), abs=1e-9)


@pytest.mark.parametrize("signal", [wave(), clock_error(), wave() + clock_error()])
def test_an_extra_signal_is_that_of_stock_enterprise(psrs, signal):
    assert_same(models.curn(psrs, **OPTIONS, extra=signal), stock(psrs, uncorrelated() + signal))


def test_an_extra_signal_for_chosen_pulsars(psrs):
    signal, common = wave(), correlated(utils.hd_orf())
    theirs = stock(psrs, [common, common + signal, common + signal])
    for extra in (lambda psr: None if psr is psrs[0] else signal, {"J0[12]*": signal}):
        assert_same(models.hd(psrs, **OPTIONS, extra=extra), theirs)
    alone = models.single_pulsar(psrs[0], n_rnfreqs=RED_MODES, Tspan=SPAN, extra=signal)
    assert_same(alone, stock(psrs[:1], signal))


@pytest.mark.parametrize("psd", ["turnover", "broken_powerlaw"])
def test_a_stock_spectrum_is_that_of_enterprise_extensions(psrs, psd):
    from enterprise_extensions.blocks import common_red_noise_block

    common = common_red_noise_block(psd=psd, Tspan=SPAN, components=COMMON_MODES, name="gw")
    assert_same(models.curn(psrs, **OPTIONS, psd=psd), stock(psrs, common))


def test_the_users_spectrum_is_common_to_all_pulsars(psrs):
    ours = models.curn(psrs, **OPTIONS, psd=bump(log10_h=Uniform(-9, -6)))
    common = uncorrelated(bump(log10_h=Uniform(-9, -6)("gw_log10_h")))
    assert_same(ours, stock(psrs, common))


def test_a_single_pulsars_psd_is_its_red_noises(psrs):
    pta = models.single_pulsar(psrs[0], n_rnfreqs=3, psd="spectrum", upper_limit=True)
    assert [repr(p) for p in pta.params] == [
        repr(parameter.LinearExp(-10, -4, size=3)(f"{psrs[0].name}_red_noise_log10_rho"))
    ]


def test_other_correlations_and_further_processes(psrs):
    three = correlated(utils.hd_orf()) + correlated(utils.monopole_orf(), "monopole")
    three += correlated(utils.dipole_orf(), "dipole")
    assert_same(models.hd(psrs, **OPTIONS, also=("monopole", "dipole")), stock(psrs, three))
    dipole = correlated(utils.dipole_orf())
    for orf in ("dipole", utils.dipole_orf()):
        assert_same(models.hd(psrs, **OPTIONS, orf=orf), stock(psrs, dipole))


def test_bayesephem_is_that_of_stock_enterprise(psrs):
    signal = uncorrelated() + deterministic_signals.PhysicalEphemerisSignal()
    assert_same(models.curn(psrs, **OPTIONS, bayesephem=True), stock(psrs, signal))
    blind = array(1)[0]
    blind._planetssb[:, 4] = np.nan
    with pytest.raises(FrankenError, match=r"planets' positions.*J0000"):
        models.single_pulsar(blind, bayesephem=True)


def test_priors_take_a_range_a_value_or_a_parameter(psrs):
    priors = {
        "gw_log10_A": parameter.Normal(-14, 0.3),
        f"{psrs[1].name}_red_noise_gamma": 3.0,
        "*_gamma": (2, 6),
        f"{psrs[0].name}*efac": (0.5, 2),
    }
    ours, theirs = (
        models.hd(psrs, **OPTIONS, priors=priors),
        stock(psrs, correlated(utils.hd_orf())),
    )
    found = {p.name: repr(p).partition(":")[2] for p in ours.params}
    assert f"{psrs[1].name}_red_noise_gamma" not in found
    assert found["gw_gamma"] == found[f"{psrs[0].name}_red_noise_gamma"] == "Uniform(pmin=2.0, pmax=6.0)"
    assert found["gw_log10_A"] == "Normal(mu=-14, sigma=0.3)"
    np.random.seed(1)
    point = {p.name: p.sample() for p in ours.params}
    assert sum(name.endswith("efac") for name in point) == len(set(psrs[0].backend_flags))
    point |= {name: 1.1 for name in point if name.endswith("efac")}
    wanted = theirs.get_lnlikelihood(point | {f"{psrs[1].name}_red_noise_gamma": 3.0})
    assert ours.get_lnlikelihood(point) == pytest.approx(wanted, abs=1e-3)
    assert signal_base.LogLikelihood(ours)(point) == pytest.approx(wanted, abs=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-20, -15), st.floats(0.1, 4))
def test_an_upper_limits_prior_is_uniform_in_the_amplitude(psrs, low, width):
    pta = models.curn(psrs[:1], **OPTIONS, upper_limit=True, priors={"gw_log10_A": (low, low + width)})
    value, rest = low + width / 3, np.log(1 / 7 / 7 / 9)
    density = np.log(10) * 10**value / (10 ** (low + width) - 10**low)
    assert pta.get_lnprior([3, -14, 3, value]) == pytest.approx(rest + np.log(density))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"priors": {"gw_log10A": (-16, -14)}}, "matches no parameter. The nearest: gw_log10_A"),
        ({"priors": {"*_rednoise_gamma": 3}}, "nearest: J0.00.0000_red_noise_gamma"),
        ({"priors": {"gw_gamma": (6, 2)}}, "must rise"),
        ({"priors": {"gw_gamma": (2, np.inf)}}, "finite"),
        ({"priors": {"gw_gamma": "flat"}}, "takes a range"),
        ({"priors": {"gw_gamma": True}}, "finite number"),
        ({"priors": {"gw_log10_A": (1e-16, 1e-14)}}, "mean -16 to -14"),
        ({"priors": {"gw_log10_rho_1": (-9, -5)}, "psd": "spectrum"}, "part of the vector"),
        ({"priors": [("gw_gamma", 3)]}, "dictionary"),
        ({"upper_limit": True, "log10_A_common": -14}, "no free amplitude"),
        ({"upper_limit": True, "priors": {"gw_log10_A": parameter.Normal(-14, 1)}}, "two bounds"),
        ({"upper_limit": "gw_A"}, "nearest"),
        ({"psd": "turnovr"}, "nearest is turnover"),
        ({"psd": bump}, "called with its parameters"),
        ({"psd": parameter.Function(lambda f: f[::2])}, "each of the 8 entries"),
        ({"psd": bump(log10_h=-7), "gamma_common": 3}, "leave out gamma_common"),
        ({"extra": {"J0100+000": wave()}}, r"matches no pulsar. The nearest: J0100\+0000"),
        ({"extra": bump(log10_h=-7)}, "Make it a signal"),
        ({"extra": lambda psr: psr.nothing}, "failed for J0000.0000: AttributeError"),
        ({"extra": 3}, "enterprise signal"),
        ({"extra": uncorrelated()}, "Two signals are called"),
        ({"extra": "absent.py:wave"}, "cannot read absent.py"),
        ({"orf": "crn"}, "use curn"),
        ({"orf": "dipol"}, "nearest is dipole"),
        ({"also": ("hd",)}, "repeats orf"),
        ({"also": ("dipole", "dipole")}, "name of its own"),
        ({"bayesephem": "DE440"}, "setIII"),
    ],
)
def test_bad_physics_is_refused(psrs, keywords, message):
    with pytest.raises(FrankenError, match=message):
        models.hd(psrs, **OPTIONS, **keywords)


@pytest.mark.parametrize("keywords", [{"extra": lambda psr: None}, {"priors": {"gw_gamma": (0, 7)}}])
def test_physics_that_changes_nothing_gets_a_warning(psrs, keywords):
    with pytest.warns(FrankenWarning, match=r"adds no signal|that prior already"):
        models.curn(psrs, **OPTIONS, **keywords)


def test_a_function_that_jax_cannot_trace_is_right_and_named(psrs, caplog):
    spectrum = lumpy(log10_A=Uniform(-15, -13)("gw_log10_A"))
    pta, theirs = (
        models.curn(psrs, **OPTIONS, psd=spectrum),
        stock(psrs, uncorrelated(spectrum)),
    )
    assert_same(pta, theirs)
    with (
        caplog.at_level(logging.WARNING, "enterprise_franken"),
        pytest.warns(FrankenWarning, match="Not conv"),
    ):
        ef.sample_posterior(pta, seed=0, max_minutes=0)
    assert caplog.text.count("cannot trace the function lumpy") == 1
    x = np.array([3, -14] * 3 + [-13.5])
    assert float(pta.lnlikelihood_jax(x)) == pytest.approx(theirs.get_lnlikelihood(x), abs=1e-3)


def test_a_file_gives_the_python_objects(psrs, tmp_path):
    file = tmp_path / "my: physics.py"
    file.write_text("from physics import wave\nextra = wave()\nnarrow = {'gw_gamma': (3, 4)}\n")
    ours = models.curn(psrs, **OPTIONS, extra=str(file), priors=f"{file}:narrow")
    common = (
        uncorrelated(gp_priors.powerlaw(**power_law("gw") | {"gamma": Uniform(3, 4)("gw_gamma")})) + wave()
    )
    assert_same(ours, stock(psrs, common))
    with pytest.raises(FrankenError, match=r"defines no 'narow'. The nearest: narrow"):
        models.curn(psrs, priors=f"{file}:narow")
    file.write_text("1 / 0")
    with pytest.raises(FrankenError, match="failed: ZeroDivisionError"):
        models.curn(psrs, extra=str(file))
