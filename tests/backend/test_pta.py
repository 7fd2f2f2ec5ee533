"""The accelerated PTA behaves as enterprise's."""

import cloudpickle
import jax
import numpy as np
import pytest
from enterprise.signals import gp_signals, parameter, signal_base, utils
from enterprise_extensions import blocks
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from enterprise_extensions.hypermodel import HyperModel
from families import FIXED, SPAN, build, common, draw, family, fresh_value, own_spectrum, pulsars, red

from enterprise_franken import FrankenError, FrankenWarning, JaxLikelihood, accelerate

EFAC = "J0000+0000_L_GUPPI_efac"


def _hd(constants=None, **options):
    pta = build(FIXED + red() + common(orf="hd", gamma_val=13 / 3), pulsars(3), **options)
    pta.set_default_params(constants or {})
    return pta


def test_dictionaries_lists_and_vectors_agree():
    stock = family("free spectra")
    fast, x = accelerate(stock), draw(stock, 0)
    forms = [x, list(x), stock.map_params(x), dict(zip(stock.param_names, x, strict=True))]
    assert [fast.get_lnlikelihood(form) for form in forms] == pytest.approx(
        [fresh_value(stock, x)] * 4, abs=1e-3
    )
    assert [fast.get_lnprior(form) for form in forms] == pytest.approx([stock.get_lnprior(x)] * 4)


def test_wrong_parameters_are_named():
    fast = accelerate(_hd())
    for function in (fast.get_lnlikelihood, fast.get_lnprior, fast.lnlikelihood_jax):
        with pytest.raises(FrankenError, match=r"7 free parameters.*shape \(6,\)"):
            function(np.zeros(6))
    with pytest.raises(FrankenError, match=r"No value for the free parameters gw_log10_A\."):
        fast.get_lnlikelihood(dict.fromkeys(fast.param_names[:-1], 1.0))
    with pytest.raises(FrankenError, match="needs an enterprise PTA, not a list"):
        accelerate(pulsars())
    with pytest.raises(FrankenError, match="no 'tpu' device"):
        accelerate(fast, device="tpu")


@pytest.mark.parametrize("change", [{EFAC: 2.0}, {"gw_gamma": 2.0}], ids=["white", "common"])
def test_constants_can_change_after_acceleration_and_the_original_keeps_its_own(change):
    stock = _hd()
    fast, x = accelerate(stock, device="cpu"), draw(stock, 1)
    x[-1] = -13.0
    before, after = fresh_value(_hd(), x), fresh_value(_hd(change), x)
    assert abs(before - after) > 0.1
    assert fast.get_lnlikelihood({**stock.map_params(x), **change}) == pytest.approx(after, abs=1e-3)
    assert fast.get_lnlikelihood(x) == pytest.approx(before, abs=1e-3)
    fast.set_default_params(change)
    assert fast.get_lnlikelihood(x) == pytest.approx(after, abs=1e-3)
    assert float(fast.lnlikelihood_jax(x)) == pytest.approx(after, abs=1e-3)
    assert signal_base.LogLikelihood(fast)(x) == pytest.approx(after, abs=1e-3)
    assert fresh_value(stock, x) == before


def test_a_constant_set_on_one_pulsar_is_noticed():
    fast, x = accelerate(_hd()), draw(_hd(), 1)
    fast.get_lnlikelihood(x)
    fast["J0000+0000"].set_default_params({EFAC: 2.0})
    assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(_hd({EFAC: 2.0}), x), abs=1e-3)


def test_the_hook_gives_the_same_values_and_follows_constants():
    hooked, x = _hd(lnlikelihood=JaxLikelihood), draw(_hd(), 2)
    assert hooked.get_lnlikelihood(x, phiinv_method="sparse") == pytest.approx(
        fresh_value(_hd(), x), abs=1e-3
    )
    hooked.set_default_params({EFAC: 2.0})
    assert hooked.get_lnlikelihood(x) == pytest.approx(fresh_value(_hd({EFAC: 2.0}), x), abs=1e-3)


def test_an_unset_constant_is_named_at_once():
    with pytest.warns(FrankenWarning, match="J0000\\+0000_L_GUPPI_efac"):
        fast = accelerate(_hd({EFAC: None}))
    with pytest.raises(FrankenError, match="J0000\\+0000_L_GUPPI_efac"):
        fast.get_lnlikelihood(draw(fast, 0))


@pytest.mark.parametrize(
    "orf", ["param_hd", "bin_orf", "legendre_orf", "spline_orf", "chebyshev_orf", "zero_diag_hd"]
)
def test_parametrised_correlations_equal_enterprise_or_are_minus_infinity(orf):
    stock = build(FIXED + red(logmin=-15, logmax=-13) + common(orf=orf, logmin=-16, logmax=-12), pulsars(3))
    fast, outcomes = accelerate(stock), set()
    for seed in range(25):
        x = draw(stock, seed)
        phi = stock.get_phi(stock.map_params(x))
        scale = np.diag(phi) ** -0.5
        definite = np.linalg.eigvalsh(phi * scale * scale[:, None])[0] > 0
        outcomes.add(definite)
        expected = fresh_value(stock, x) if definite else -np.inf
        assert fast.get_lnlikelihood(x) == pytest.approx(expected, abs=1e-3)
        assert float(fast.lnlikelihood_jax(x)) == pytest.approx(expected, abs=1e-3)
    assert outcomes == {True, False}
    assert "callback" not in fast.backend_summary()


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_undefined_points_are_minus_infinity_and_do_not_spoil_the_next(value):
    stock = family("t-process")
    fast, x = accelerate(stock), draw(stock, 0)
    bad = np.where(["alphas" in name for name in stock.param_names], value, x)
    assert fast.get_lnlikelihood(bad) == -np.inf
    assert fast.lnlikelihood_jax(bad) == -np.inf
    assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)


def test_priors_of_every_kind_inside_and_outside():
    mean = parameter.Uniform(-15, -13)("mean")
    for level, knee in [
        (parameter.Normal(-14, 0.5), parameter.TruncNormal(1, 1, 0.1, 2)),
        (parameter.Normal(mean, 0.5), parameter.LinearExp(0.1, 2)),
    ]:
        stock = build(
            FIXED + gp_signals.FourierBasisGP(own_spectrum(log10_level=level, knee=knee)), pulsars(1)
        )
        fast = accelerate(stock)
        for knee_value in (0.5, 2.0, 2.5):
            x = np.array([knee_value, -14.2, -13.5][: len(stock.param_names)])
            with np.errstate(divide="ignore"):
                expected = stock.get_lnprior(x)
            assert [fast.get_lnprior(x), float(fast.lnprior_jax(x))] == pytest.approx([expected] * 2)


def test_acceleration_leaves_the_global_random_stream_alone():
    stock = family("t-process")
    x = draw(stock, 0)
    state = np.random.get_state()[1:3]
    accelerate(stock).get_lnlikelihood(x)
    np.testing.assert_equal(np.random.get_state()[1:3], state)


class _Tempered(signal_base.LogLikelihood):
    def __call__(self, xs):
        return super().__call__(xs) / 2


class _Inflated(signal_base.PTA):
    def get_logsignalprior(self, params):
        return [7.0]


def _unsupported(kind):
    if kind == "FFTBasisGP":
        spectrum = utils.powerlaw(log10_A=parameter.Uniform(-15, -13), gamma=parameter.Uniform(1, 4))
        return build(FIXED + gp_signals.FFTBasisGP(spectrum, components=3), pulsars(2))
    if kind == "likelihood class":
        return build(FIXED + red(), pulsars(2), lnlikelihood=_Tempered)
    if kind == "other frequencies":
        return build(
            FIXED + red() + blocks.common_red_noise_block(orf="hd", components=1, logmin=-16, logmax=-15),
            pulsars(2),
        )
    return _Inflated(build(FIXED + red(), pulsars(2)).pulsarmodels)


@pytest.mark.parametrize(
    "kind", ["FFTBasisGP", "likelihood class", "other frequencies", "get_logsignalprior"]
)
def test_what_cannot_be_compiled_falls_back_and_says_so(kind):
    stock = _unsupported(kind)
    fast, points = accelerate(stock), [draw(stock, seed) for seed in (0, 1, 0)]
    with pytest.warns(FrankenWarning, match=f"fell back to enterprise.*{kind}"):
        values = [fast.get_lnlikelihood(x) for x in points]
    assert values == pytest.approx([fresh_value(stock, x) for x in points], abs=1e-9)
    assert float(jax.jit(fast.lnlikelihood_jax)(points[1])) == pytest.approx(values[1], abs=1e-9)
    assert kind in fast.backend_summary()


def test_hypermodel_and_stock_optimal_statistic():
    psrs = pulsars(3)
    base = gp_signals.TimingModel() + blocks.white_noise_block(inc_ecorr=True) + red()
    stock = {0: build(base + common(), psrs), 1: build(base + common(orf="hd", psd="spectrum"), psrs)}
    fast = {key: accelerate(pta) for key, pta in stock.items()}
    slow_mixture, fast_mixture = HyperModel(stock), HyperModel(fast)
    for choice in (0, 1):
        np.random.seed(choice)
        x = np.append(slow_mixture.initial_sample()[:-1], choice)
        assert fast_mixture.get_lnlikelihood(x) == pytest.approx(slow_mixture.get_lnlikelihood(x), abs=1e-3)
        assert fast_mixture.get_lnprior(x) == pytest.approx(slow_mixture.get_lnprior(x))
    params = stock[0].map_params(draw(stock[0], 5))
    results = [OptimalStatistic(psrs, pta=pta[0]).compute_os(params)[3:] for pta in (fast, stock)]
    np.testing.assert_allclose(*results, rtol=1e-12)


@pytest.mark.parametrize("device", [None, "cpu"])
def test_it_can_be_sent_to_another_process(device):
    signals = FIXED + blocks.red_noise_block(Tspan=SPAN, components=3)
    fast = accelerate(build(signals, pulsars(1)), device=device)
    x = draw(fast, 0)
    value = fast.get_lnlikelihood(x)
    assert cloudpickle.loads(cloudpickle.dumps(fast)).get_lnlikelihood(x) == pytest.approx(value, abs=1e-9)
