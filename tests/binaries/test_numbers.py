"""The waveform against `cw_delay`, and the statistics against dense linear algebra."""

import re
from functools import cache

import binary_arrays as binary
import jax
import numpy as np
import pytest
from enterprise.signals.utils import create_gw_antenna_pattern
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import logsumexp

from enterprise_franken import inference, models
from enterprise_franken.backend.plan import BandBasis
from enterprise_franken.detection import cw
from enterprise_franken.detection.cw import _products
from enterprise_franken.detection.cw._scan import _Trials
from enterprise_franken.detection.cw._source import SourcePrior

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")
RED, COMMON = [-13.2, -14.5, -13.6, -14.0], -13.5
CW_DELAY_NAMES = ("log10_fgw", "log10_mc", "cos_gwtheta", "gwphi", "log10_h", "cos_inc", "psi", "phase0")


@cache
def reduced(model):
    psrs = binary.array(source=binary.SOURCE | {"log10_h": -13.3})
    density = inference.density_of(inference.sampled_model(getattr(models, model)(psrs, **binary.OPTIONS)))
    space = cw.SearchSpace.of((2e-9, 3e-8), None, None, inference.span_of(psrs))
    pulsars = cw.PulsarsOnBasis(psrs, density, cw.Background(density), space.highest)
    inverse = binary.inverse_covariance(psrs, RED, COMMON, model == "hd")
    return psrs, space, pulsars, cw.NoiseDraw(pulsars, np.array([*RED, COMMON])), inverse


@given(st.integers(0, 2**32 - 1))
def test_the_waveform_on_the_basis_is_cw_delays(seed):
    (psrs, space, pulsars, *_), rng = reduced("hd"), np.random.default_rng(seed)
    prior = SourcePrior(space, pulsars.basis.nodes, pulsars.positions, pulsars.distances)
    source, distances, phases = rng.random(8), rng.normal(size=4), rng.uniform(0, 2 * np.pi, 4)
    source[1] **= 0.3  # Heavy binaries are the hard ones.
    at_nodes = (prior.coefficients(source, phases)[..., None] * prior.templates(source, distances)).sum(-2)
    values = dict(zip(CW_DELAY_NAMES, map(float, prior.parameters(source)), strict=True))
    for psr, nodes, *own in zip(psrs, at_nodes, distances, prior.orbital_phases(source, phases), strict=True):
        expected = binary.delay(psr, binary.middle(psrs), p_dist=own[0], p_phase=own[1], **values)
        found = pulsars.basis.at(psr.toas - binary.middle(psrs)) @ nodes
        # cw_delay loses digits where it subtracts the phases of a slow binary.
        size = 10 ** (values["log10_h"] - values["log10_fgw"]) / (2 * np.pi)
        assert found == pytest.approx(expected, abs=1e-3 * size)


@given(st.floats(0.02, 60), st.floats(0, 1), st.floats(0, 7))
def test_a_band_basis_holds_every_sinusoid_below_its_highest_frequency(cycles, share, phase):
    basis, times = BandBasis(2.0, 4.0, cycles / 2), np.linspace(-1, 1, 301)
    nodes, wave = (np.sin(np.pi * cycles * share * each + phase) for each in (basis.nodes, times))
    assert basis.at(times) @ nodes == pytest.approx(wave, abs=1e-6)


def maximised(templates, inverse, residuals):
    along = templates.T @ inverse @ residuals
    return along @ np.linalg.solve(templates.T @ inverse @ templates, along)


@pytest.mark.parametrize("model", ["hd", "curn"])
def test_fe_and_fp_equal_dense_linear_algebra(model):
    psrs, space, pulsars, draw, inverse = reduced(model)
    fe, fp, _ = cw.f_statistics(pulsars, draw.products, space, draw.simulated(1, np.random.default_rng(0)))
    residuals, (cos_theta, phi) = np.hstack([psr.residuals for psr in psrs]), space.sky(cw.STATISTIC_CELLS)
    for row in range(0, len(space.grid), 5):
        phases = [2 * np.pi * space.grid[row] * psr.toas for psr in psrs]
        waves = [np.column_stack([np.sin(each), np.cos(each)]) for each in phases]
        assert fp[row] == pytest.approx(maximised(linalg.block_diag(*waves), inverse, residuals), rel=1e-5)
        for cell in (3, 100, 250):
            patterns = [create_gw_antenna_pattern(p.pos, np.arccos(cos_theta[cell]), phi[cell]) for p in psrs]
            templates = np.vstack([np.kron(f[:2], wave) for f, wave in zip(patterns, waves, strict=True)])
            assert fe[row, cell] == pytest.approx(maximised(templates, inverse, residuals), rel=1e-5)


def test_with_no_binary_the_simulated_fe_is_chi_squared():
    _, space, pulsars, draw, _ = reduced("hd")
    one_place = cw.SearchSpace.of(5e-9, (1.0, 0.2), None, space.span)
    simulated = draw.simulated(4000, np.random.default_rng(0))
    largest = cw.f_statistics(pulsars, draw.products, one_place, simulated)[2]
    assert stats.kstest(largest, stats.chi2(4).cdf).pvalue > 0.01
    # The tail is extrapolated from the 20 largest simulations, which fix its logarithm to 1 / √20.
    for observed, error in ((3.0, 0.015), (12.0, 0.12), (30.0, 0.23)):
        p_value, stated = cw.global_p_value(observed, 0.0, largest, one_place)
        assert stated == pytest.approx(error, rel=0.25)
        assert np.log(p_value) == pytest.approx(stats.chi2(4).logsf(observed), abs=3 * error)
    slope = stats.chi2(4).pdf(30.0) / stats.chi2(4).sf(30.0)
    stated = cw.global_p_value(30.0, 2.0, largest, one_place)[1]
    assert stated == pytest.approx(np.hypot(0.22, 2 * slope), rel=0.02)


@pytest.mark.parametrize(
    ("model", "log10_mc", "modes"),
    [("curn", 6.0, 0), ("hd", 6.0, 0), ("hd", 9.6, 0), ("hd", 6.0, 4), ("hd", 9.6, 1)],
)
@pytest.mark.slow
def test_the_scans_likelihood_ratio_is_the_dense_one_averaged_over_the_pulsar_terms(
    model, log10_mc, modes, monkeypatch
):
    """So many of the background's `modes` are marginalised, and the others drawn."""
    psrs, space, pulsars, draw, inverse = reduced(model)
    if modes:
        monkeypatch.setattr(_products, "_LEADING_MODES", modes)
        draw = cw.NoiseDraw(pulsars, np.array([*RED, COMMON]))
    rng, tref, frequency, strain = np.random.default_rng(1), binary.middle(psrs), 1.1e-8, 3e-14
    one_place = cw.SearchSpace.of(frequency, (2.0, 0.3), None, space.span)
    found = []
    for _ in range(40):
        trials = _Trials(
            pulsars, one_place, rng.random((48, 4, 7)), rng, np.zeros((48, 4)) if modes else None
        )
        trials.orientations[:] = np.reshape([0.6, 1.0, 2.5], (3, 1, 1))
        binaries = trials.binaries(frequency, log10_mc, draw.scatter(len(trials.phi), rng), False)
        found.append(cw.ln_ratios(draw.products, binaries, np.array([strain]))[0, :, 0])
    source = binary.SOURCE | {"log10_fgw": np.log10(frequency), "log10_mc": log10_mc}
    source |= {"cos_gwtheta": np.sin(0.3), "log10_h": np.log10(strain)}
    waves = np.hstack(
        [
            rng.choice(
                [binary.delay(psr, tref, p_phase=p, p_dist=rng.normal(), **source) for p in phases], 100_000
            )
            for psr in psrs
            for phases in [np.linspace(0, np.pi, 3000, endpoint=False)]
        ]
    )
    dense = (waves @ inverse * (np.hstack([psr.residuals for psr in psrs]) - waves / 2)).sum(axis=1)
    assert abs(logsumexp(dense) - np.log(len(dense))) > 0.5, "the binary is too weak to test anything"
    assert logsumexp(found) - np.log(np.size(found)) == pytest.approx(
        logsumexp(dense) - np.log(len(dense)), abs=0.1
    )


def test_marginalising_the_leading_modes_keeps_the_mean_and_narrows_its_scatter():
    """The pulsars have no red noise, so the terms between them change ln Λ by 0.2."""
    (psrs, space, pulsars, *_), rng, red = reduced("hd"), np.random.default_rng(2), [-15.0] * 4
    draw, inverse = (
        cw.NoiseDraw(pulsars, np.array([*red, COMMON])),
        binary.inverse_covariance(psrs, red, COMMON),
    )
    one_place, phases = cw.SearchSpace.of(1.1e-8, (2.0, 0.3), None, space.span), np.arange(12) * np.pi / 12
    source = binary.SOURCE | {"log10_fgw": np.log10(1.1e-8), "log10_mc": 6.0, "cos_gwtheta": np.sin(0.3)}
    each = [
        [binary.delay(psr, binary.middle(psrs), p_phase=p, log10_h=-13.1, **source) for p in phases]
        for psr in psrs
    ]
    waves = np.hstack([np.array(own)[i.ravel()] for own, i in zip(each, np.indices([12] * 4), strict=True)])
    dense = (waves @ inverse * (np.hstack([psr.residuals for psr in psrs]) - waves / 2)).sum(axis=1)

    def ln_ratios(ln_weights):
        trials = _Trials(pulsars, one_place, rng.random((2000, 2, 7)), rng, ln_weights)
        trials.orientations[:] = np.reshape([0.6, 1.0, 2.5], (3, 1, 1))
        binaries = trials.binaries(1.1e-8, 6.0, draw.scatter(2000, rng), False)
        return cw.ln_ratios(draw.products, binaries, np.array([10**-13.1]))[0]

    found = ln_ratios(np.zeros((2000, 2)))
    assert logsumexp(found, b=1 / 2000) == pytest.approx(logsumexp(dense, b=1 / len(dense)), abs=0.04)
    assert found.std() < ln_ratios(None).std() / 4


def test_importance_sampling_keeps_the_mean_over_the_prior_and_narrows_its_scatter():
    def peak(units):  # a von Mises density in each coordinate, whose mean over the prior is 1
        return np.prod(2 * np.pi * shape.pdf(2 * np.pi * (units - 0.3)), axis=-1)

    def means(centres):
        focus = cw.Focus(centres)
        chosen = [focus.binaries(place, rng) for _ in range(60) for place in focus.places(16, rng)]
        return np.array([[np.exp(w).sum(), (np.exp(w) * peak(units)).sum()] for units, w in chosen])

    rng, shape = np.random.default_rng(0), stats.vonmises([1, 2, 10, 20, 5, 4, 4])
    focused = means(0.3 + shape.rvs((cw.KERNELS, 7), rng) / (2 * np.pi))
    blind = means(rng.random((cw.KERNELS, 7)))
    for found in (focused, blind):
        assert (abs(found.mean(axis=0) - 1) < 3 * stats.sem(found)).all()
    assert focused[:, 1].std() < blind[:, 1].std() / 3


def test_the_scan_lowers_for_cuda_and_gives_numpys_values():
    (_, space, pulsars, draw, _), rng = reduced("hd"), np.random.default_rng(0)
    binaries = _Trials(pulsars, space, rng.random((48, 4, 7)), rng, rng.normal(size=(48, 4)))
    binaries = binaries.binaries(2e-8, 9.3, draw.scatter(48, rng), True)
    arguments = draw.products, binaries, np.array([1e-14, 1e-13])
    text = jax.export.export(jax.jit(cw.ln_ratios), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.findall(r"custom_call", text)
    expected = cw.ln_ratios(*arguments)
    assert np.asarray(jax.jit(cw.ln_ratios)(*arguments)) == pytest.approx(expected, rel=1e-4, abs=1e-4)
