"""Timing-model blocks and ECORR against dense linear algebra."""

import jax
import numpy as np
import pytest
from enterprise.signals import gp_signals, parameter, signal_base, white_signals
from enterprise.signals.selections import Selection
from enterprise_extensions import blocks
from families import BACKEND, TIMING, dense_value, draw, fresh_value
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from synthetic import make_pulsar

from enterprise_franken import FrankenWarning, accelerate
from enterprise_franken.backend.plan._blocks import find_blocks
from enterprise_franken.backend.runtime import lean_jit

EFAC = white_signals.MeasurementNoise(efac=parameter.Constant(1.0))


def _same_epoch(psr, mask):
    together = (np.abs(psr.toas[:, None] - psr.toas) < 1) & mask & mask[:, None]
    return together & (together.sum(axis=1) > 1)


@given(st.lists(st.integers(0, 3), min_size=6, max_size=30), st.integers(0, 1000))
def test_blocks_are_found_whatever_the_order_of_rows_and_columns(owners, seed):
    rng = np.random.default_rng(seed)
    owners, column_owners = np.array(owners), rng.permutation(np.repeat(np.arange(5), 2))
    design = rng.normal(size=(len(owners), 10)) * (owners[:, None] == column_owners)
    found = find_blocks(design, sparse.csr_array((len(owners), 0)))
    expected = {
        (tuple(np.flatnonzero(owners == o)), tuple(np.flatnonzero(column_owners == o))) for o in owners
    }
    assert {(tuple(block.rows), tuple(block.columns)) for block in found} == expected


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(-8, -5), st.floats(-8, -5), st.booleans())
def test_overlapping_interleaved_kernel_ecorr_is_exact(seed, by_band, overall, free):
    psr = make_pulsar(seed=seed, n_epochs=12, n_channels=5)
    # Bands alternate within an epoch, one holds single TOAs, and ECORR joins the two timing-model blocks.
    band = np.array(list("ababc"))[np.arange(60) % 5]
    psr._flags["f"] = band[np.argsort(psr._isort)]
    in_a = (psr._flags["f"] == "a")[:, None]
    psr._designmatrix = np.hstack([psr._designmatrix * in_a, psr._designmatrix * ~in_a])
    ecorr = parameter.Uniform(-9, -4) if free else parameter.Constant(-7.0)
    signals = TIMING + EFAC + white_signals.EcorrKernelNoise(ecorr, selection=BACKEND)
    signals += white_signals.EcorrKernelNoise(ecorr, name="overall")
    params = {f"{psr.name}_{b}_log10_ecorr": by_band for b in "abc"} | {f"{psr.name}_log10_ecorr": overall}

    covariance = np.diag(psr.toaerrs**2) + 100**overall * _same_epoch(psr, band != "")
    covariance += sum(100**by_band * _same_epoch(psr, band == b) for b in "abc")
    fast = accelerate(signal_base.PTA([signals(psr)]))
    assert fast.get_lnlikelihood(params) == pytest.approx(dense_value(psr, covariance), abs=1e-6)


def _with_dmx(seed, keep=slice(None)):
    """24 windows over most of the span. The edge at TOA 202 cuts an ECORR epoch in two."""
    psr = make_pulsar(seed=seed, n_epochs=80, n_channels=3)
    window = np.searchsorted([*range(0, 207, 9), 202, 216], np.argsort(psr._isort), side="right")
    dmx = (window[:, None] == np.arange(1, 25)) / psr._ssbfreqs[:, None] ** 2
    psr._designmatrix = np.hstack([psr._designmatrix[:, keep], dmx])
    return psr


@pytest.mark.parametrize("others", ["independent", "dependent", "none"])
@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(0.1, 10), st.floats(-8, -5))
@pytest.mark.slow
def test_dmx_windows_under_free_white_noise_are_exact(others, seed, efac, ecorr):
    psr = _with_dmx(seed, slice(0 if others == "none" else None))
    if others == "dependent":
        psr._designmatrix = np.column_stack([psr._designmatrix, psr._designmatrix[:, -4:-2].sum(axis=1)])
    signals = TIMING + white_signals.MeasurementNoise(efac=parameter.Uniform(0.1, 10), selection=BACKEND)
    fast = accelerate(signal_base.PTA([(signals + white_signals.EcorrKernelNoise())(psr)]))
    params = {"L_GUPPI_efac": efac, "S_GUPPI_efac": 1.0, "log10_ecorr": ecorr}

    errors = psr.toaerrs * np.where(psr.backend_flags == "L_GUPPI", efac, 1.0)
    covariance = np.diag(errors**2) + 100**ecorr * _same_epoch(psr, errors > 0)
    value = fast.get_lnlikelihood({f"{psr.name}_{key}": value for key, value in params.items()})
    assert value == pytest.approx(dense_value(psr, covariance), abs=1e-6)


@pytest.mark.parametrize("white_vary", [False, True])
def test_dmx_windows_with_a_free_basis_have_enterprises_value_and_slope(white_vary):
    psr = _with_dmx(0)
    signals = TIMING + blocks.white_noise_block(vary=white_vary, inc_ecorr=True)
    stock = signal_base.PTA([(signals + blocks.chromatic_noise_block("diag", idx=None, components=4))(psr)])
    stock.set_default_params(psr.noisedict)
    fast, x = accelerate(stock), draw(stock, 0)
    value, gradient = lean_jit(jax.value_and_grad(fast.lnlikelihood_jax), cpu=True)(x)
    assert value == pytest.approx(fresh_value(stock, x), abs=1e-5)
    slopes = [(fresh_value(stock, x + h) - fresh_value(stock, x - h)) / 2e-4 for h in 1e-4 * np.eye(len(x))]
    assert gradient == pytest.approx(np.array(slopes), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("efac", [parameter.Constant(1.3), parameter.Uniform(0.5, 2)], ids=["fixed", "free"])
def test_zero_and_dependent_design_columns(efac):
    psr = make_pulsar()
    design = psr._designmatrix
    psr._designmatrix = np.column_stack([0 * design[:, 0], design, design[:, 1] - 3 * design[:, 3]])
    fast = accelerate(signal_base.PTA([(TIMING + white_signals.MeasurementNoise(efac=efac))(psr)]))
    expected = dense_value(psr, np.diag((1.3 * psr.toaerrs) ** 2))
    assert fast.get_lnlikelihood({f"{psr.name}_efac": 1.3}) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scale", [1.0, 1e-27], ids=["repeated column", "column too small for a flat prior"])
def test_odd_design_columns_are_taken_as_enterprise_takes_them(scale):
    psr = make_pulsar()
    extra = psr._designmatrix[:, 1] if scale == 1 else scale * np.cos(np.arange(60))
    psr._designmatrix = np.column_stack([psr._designmatrix, extra])
    stock = signal_base.PTA([(gp_signals.TimingModel(normed=False) + EFAC)(psr)])
    assert accelerate(stock).get_lnlikelihood([]) == pytest.approx(fresh_value(stock, []), abs=1e-6)


@pytest.mark.parametrize("efac", [parameter.Constant(1.0), parameter.Uniform(0.5, 2)], ids=["fixed", "free"])
def test_toas_with_no_white_noise_are_named(efac):
    low = Selection(lambda freqs: {"low": freqs < 1200})
    fast = accelerate(
        signal_base.PTA([(TIMING + white_signals.MeasurementNoise(efac, selection=low))(make_pulsar())])
    )
    with pytest.warns(FrankenWarning, match=r"J0001\+0001: .* 30 TOAs is not positive \(backends: S_GUPPI\)"):
        assert fast.get_lnlikelihood(np.ones(len(fast.params))) == -np.inf


@pytest.mark.parametrize("kind", [white_signals.EcorrKernelNoise, gp_signals.EcorrBasisModel])
@pytest.mark.parametrize("ecorr", [parameter.Constant(), parameter.Uniform(-9, -4)], ids=["fixed", "free"])
def test_an_ecorr_of_minus_infinity_means_none(kind, ecorr):
    psr = make_pulsar()
    stock = signal_base.PTA([(TIMING + EFAC + kind(log10_ecorr=ecorr, name=""))(psr)])
    stock.set_default_params({f"{psr.name}_log10_ecorr": -np.inf})
    value = accelerate(stock).get_lnlikelihood(np.full(len(stock.params), -np.inf))
    assert value == pytest.approx(dense_value(psr, np.diag(psr.toaerrs**2)), abs=1e-6)
