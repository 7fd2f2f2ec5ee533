"""Neither the order of the pulsars nor the names of the signals may change a result."""

import numpy as np
import pytest
import red_arrays as red
from enterprise.signals import gp_signals, parameter, signal_base, utils, white_signals
from enterprise_extensions import blocks
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from hypothesis import example, given, settings
from hypothesis import strategies as st

import enterprise_franken as ef

pytestmark = pytest.mark.filterwarnings("ignore::enterprise_franken.FrankenWarning")
NAMES = red.names(4)
TRUTH = red.point(NAMES, log10_A=-13.3)
ORDERS = st.permutations(range(4)).filter(lambda order: order[0] != 0)


@pytest.fixture(scope="module")
def psrs():
    return [red.observe(name, TRUTH, seed=3)[0] for name in NAMES]


def array(psrs, *signals):
    total = gp_signals.TimingModel(use_svd=True) + white_signals.MeasurementNoise(
        efac=parameter.Constant(1.1)
    )
    for signal in signals:
        total += signal
    return signal_base.PTA([total(psr) for psr in psrs])


def common(**options):
    return blocks.common_red_noise_block(components=4, Tspan=red.SPAN, name="gw", **options)


def switched():
    """A common process with a dropout switch in the first pulsar alone."""
    return common(gamma_val=3.5, dropout=True, dropout_psr=NAMES[0])


def own_process(name, basis=utils.createfourierdesignmatrix_red):
    spectrum = utils.powerlaw(log10_A=parameter.Uniform(-17, -12), gamma=parameter.Uniform(1, 6))
    return gp_signals.BasisGP(spectrum, basis(nmodes=6, Tspan=red.SPAN), name=name)


def point_of(pta):
    """The switch is off there."""
    return {n: -13.4 if "log10_A" in n else 3.0 if "gamma" in n else 0.2 for n in pta.param_names}


def test_dropout_takes_each_pulsars_own_spectrum(psrs):
    pta = array(psrs, switched())
    point = point_of(pta)
    ratios = [array([p], switched()).get_lnlikelihood(point) - array([p]).get_lnlikelihood({}) for p in psrs]
    assert abs(ratios[0]) < 1e-6 and min(ratios[1:]) > 1
    found = ef.dropout_factors(pta, np.tile(list(point.values()), (8, 1)))
    np.testing.assert_allclose(found.ln_factor, ratios, atol=1e-5)


@pytest.mark.parametrize(
    ("psd", "bend"), [("broken_powerlaw", -7.8), ("broken_powerlaw", -10), ("turnover", -8.6)]
)
def test_a_bent_spectrum_is_searched_at_its_fixed_index(psrs, psd, bend):
    pta = array(psrs, common(psd=psd, gamma_val=3.0))
    point = {n: -13.4 if "log10_A" in n else bend if "log10_fb" in n else 2.0 for n in pta.param_names}
    point |= {"gw_kappa": 0.1} if psd == "broken_powerlaw" else {}
    found = ef.optimal_statistic(pta, point)
    assert found.gamma == 3
    expected = OptimalStatistic(psrs, pta=pta, gamma_common=3.0).compute_os(params=point)[3]
    assert found.amplitude2 == pytest.approx(expected, rel=1e-6, abs=0)


def test_indices_that_differ_between_pulsars_are_warned_of(psrs):
    pta = array(psrs, own_process("gw"))
    point = point_of(pta)
    assert ef.optimal_statistic(pta, point).gamma == pytest.approx(3)
    with pytest.warns(ef.FrankenWarning, match="differs between pulsars"):
        assert ef.optimal_statistic(pta, point | {f"{NAMES[0]}_gw_gamma": 2.0}).gamma == 13 / 3


def numbers(psrs, red_name="red_noise", dm_name="dm"):
    """What the public functions give, with any axis of pulsars in the order of their names."""
    by_name = np.argsort([psr.name for psr in psrs])
    dm = own_process(dm_name, utils.createfourierdesignmatrix_dm)
    pta = ef.accelerate(array(psrs, own_process(red_name), dm, switched()))
    point = point_of(pta)
    statistic = ef.optimal_statistic(pta, point)
    dropout = ef.dropout_factors(pta, np.tile(list(point.values()), (8, 1)))
    curve = ef.sensitivity_curve(psrs, point, pta=pta)
    correlated = ef.accelerate(array(psrs, common(orf="hd")))
    return {
        "likelihoods": [pta.get_lnlikelihood(point), correlated.get_lnlikelihood(point_of(correlated))],
        "statistic": [statistic.gamma, statistic.snr, statistic.amplitude2, statistic.p_value],
        "per frequency": statistic.per_frequency().power,
        "curve": statistic.curve(3).error,
        "shifts": statistic.phase_shifts(5).snr,
        "scrambles": statistic.sky_scrambles(match=0.9, tries=5).snr,
        "dropout": dropout.ln_factor[by_name][1:],
        "sensitivity": [curve.h_c, *curve.pulsar_h_c[by_name]],
    }


def assert_same(found, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-6, err_msg=name)


@pytest.fixture(scope="module")
def in_order(psrs):
    return numbers(psrs)


@settings(max_examples=3)
@given(order=ORDERS)
def test_no_statistic_depends_on_the_order(psrs, in_order, order):
    assert_same(numbers([psrs[i] for i in order]), in_order)


def test_no_statistic_depends_on_the_names(psrs, in_order):
    assert_same(numbers(psrs, "spin", "red_noise"), in_order)


def best_fit(psrs, name="red_noise"):
    fit = ef.fit_map(array(psrs, own_process(name), common(gamma_val=4.0)), red_noise_penalty=2, restarts=1)
    assert fit.converged
    return fit


def test_the_best_fit_depends_on_neither(psrs):
    fit = best_fit(psrs)
    assert "lower" in [side for name, side in fit.on_bound.items() if "log10_A" in name], "the penalty acts"
    for other in (best_fit([psrs[i] for i in (2, 0, 3, 1)]), best_fit(psrs, "spin")):
        assert other.lnposterior == pytest.approx(fit.lnposterior, abs=0.01)
        assert other.params["gw_log10_A"] == pytest.approx(fit.params["gw_log10_A"], abs=0.01)


@settings(max_examples=2)
@given(order=ORDERS)
@example(order=[3, 2, 1, 0])
def test_combining_does_not_depend_on_the_order(order):
    def combined(order):
        pairs = [red.observe(NAMES[i], TRUTH, seed=3, datasets=2) for i in order]
        releases = {"north": [pair[0] for pair in pairs], "south": [pair[1] for pair in pairs[::-1]]}
        return {psr.name: psr for psr in ef.combine(releases, progress=False)}

    one, other = combined(range(4)), combined(order)
    for name in NAMES:
        for field in ("toas", "residuals", "Mmat", "backend_flags", "pos"):
            np.testing.assert_array_equal(getattr(one[name], field), getattr(other[name], field))
        assert one[name].noisedict == other[name].noisedict
