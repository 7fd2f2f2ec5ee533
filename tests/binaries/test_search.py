"""`search_cw` from start to finish, against brute force and injected binaries."""

import re

import binary_arrays as binary
import brute_force
import jax
import numpy as np
import pytest
from enterprise import constants
from red_arrays import COMMON_MODES, RED_MODES
from scipy.special import logsumexp, softmax

import enterprise_franken as ef
from enterprise_franken import FrankenError
from enterprise_franken.detection.cw import _candidate
from enterprise_franken.detection.cw._waveform import heaviest

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")
BAND = (1e-8, 1.25e-8)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frequencies": (1e-8, 1e-9)}, "takes a range in Hz"),
        ({"frequencies": "6 nHz"}, "takes a range in Hz"),
        ({"frequencies": (1, 100)}, "up to 200 cycles"),
        ({"position": (35.8, 43.0)}, "in radians"),
        ({"distance": 85}, "give its position too"),
        ({"position": (1, 1), "distance": float("nan")}, "distance takes"),
        ({"background": "none"}, "'hd' or 'curn'"),
        ({"also": ("monopole",)}, "one background and nothing else"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(keywords, message, monkeypatch):
    monkeypatch.setattr(ef.inference, "run_posterior", pytest.fail)
    with pytest.raises(FrankenError, match=message):
        ef.search_cw(binary.array(2), **binary.OPTIONS, **keywords)


def by_brute_force(psrs, rng, noise_draws=300, binaries=200):
    """Return random binaries from the prior, a grid of log10 h, and ln Λ of each binary at each strain."""
    points = brute_force.evenly([brute_force.AMPLITUDES] * (len(psrs) + 1), 13)
    own = np.stack([brute_force.power_laws(RED_MODES, each, 3.0) for each in points.T[:-1]], axis=1)
    gains = brute_force.array_gain(psrs, True, brute_force.power_laws(COMMON_MODES, points[:, -1], 4.0), own)
    tref, residuals = binary.middle(psrs), np.hstack([psr.residuals for psr in psrs])
    span, sources, products = 2 * (max(psr.toas.max() for psr in psrs) - tref), [], []
    for point in rng.choice(points, noise_draws, p=softmax(gains)):
        waves = []
        for _ in range(binaries):
            log10_f = rng.uniform(*np.log10(BAND))
            ends = [(6, float(heaviest(10**log10_f, span))), (-1, 1), (0, 2 * np.pi), (-1, 1)]
            values = [log10_f, *(rng.uniform(*each) for each in [*ends, (0, np.pi), (0, 2 * np.pi)])]
            source = dict(zip(binary.SOURCE, values, strict=True)) | {"log10_h": -14}
            own = [{"p_dist": rng.normal(), "p_phase": rng.uniform(0, np.pi)} for _ in psrs]
            waves.append(
                np.hstack([binary.delay(p, tref, **source, **o) for p, o in zip(psrs, own, strict=True)])
            )
            sources.append([*values, point[-1]])
        weighted = waves @ binary.inverse_covariance(psrs, point[:-1], point[-1])
        products.append([weighted @ residuals, (weighted * waves).sum(axis=1)])
    log10_h, (with_data, squares) = np.linspace(-18, -11, 281), np.hstack(products)[..., None]
    h = 10 ** (log10_h + 14)
    return np.array(sources), log10_h, h * (with_data - h * squares / 2)


@pytest.fixture(scope="module")
def faint():
    psrs = binary.array(3, source=binary.SOURCE | {"log10_h": -13.25}, n_epochs=30)
    noise = ef.sample_noise(psrs, seed=1, **binary.OPTIONS)
    return psrs, noise, ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)


@pytest.mark.slow
def test_the_bayes_factor_the_limit_and_the_posterior_equal_brute_force(faint):
    psrs, _, found = faint
    sources, log10_h, ln_ratios = by_brute_force(psrs, np.random.default_rng(0))
    assert found.converged
    ln_b = logsumexp(ln_ratios) - np.log(ln_ratios.size)
    assert ln_b > 0.5, "the binary is too weak to test anything"
    assert found.ln_b == pytest.approx(ln_b, abs=3 * np.hypot(found.ln_b_error, 0.05))

    edges = found.entries["limits"]["edges"]
    weights = softmax(logsumexp(ln_ratios[10 ** sources[:, 0] < edges[1]], axis=0) + np.log(10) * log10_h)
    limit = np.interp(0.95, weights.cumsum() - weights / 2, log10_h)
    assert np.log10(found.upper_limit(BAND[0])) == pytest.approx(limit, abs=0.06)

    levels, of_sources = np.array([0.25, 0.5, 0.75]), softmax(logsumexp(ln_ratios, axis=1))
    names = {"cw_log10_fgw": 0, "cw_log10_Mc": 1, "cw_costheta": 2, "cw_phi": 3, "gw_log10_A": -1}
    marginals = {name: (sources[:, column], of_sources) for name, column in names.items()}
    marginals["cw_log10_h"] = log10_h, softmax(logsumexp(ln_ratios, axis=0))
    for name, (values, weights) in marginals.items():
        below = (values < found.posterior.quantiles(name, levels)[:, None]) @ weights
        error = 0.5 * np.sqrt(1 / found.posterior.ess[name] + (of_sources**2).sum() + 1 / 300)
        assert below == pytest.approx(levels, abs=3.5 * error), name


@pytest.mark.slow
def test_thermodynamic_integration_gives_the_scans_bayes_factor(faint, monkeypatch):
    psrs, noise, scanned = faint
    monkeypatch.setattr("enterprise_franken.search.binaries._follow_up.LN_B_ERROR", 0)
    found = ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)
    assert found.ln_b != scanned.ln_b and found.ln_b_error < 0.3
    assert found.ln_b == pytest.approx(scanned.ln_b, abs=3 * np.hypot(found.ln_b_error, scanned.ln_b_error))


@pytest.mark.slow
def test_the_result_answers_only_within_the_search(faint):
    found, frequency = faint[2], 1.1e-8
    mass = (1e9 * constants.Tsun) ** (5 / 3)
    metres = 2 * constants.c * mass * (np.pi * frequency) ** (2 / 3) / found.upper_limit(frequency)
    assert found.excluded_distance(frequency) == pytest.approx(metres / constants.Mpc)
    for arguments in [(11.0,), (frequency, (10.0, 45.0))]:
        with pytest.raises(FrankenError, match=r"The search covers|in radians"):
            found.upper_limit(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("log10_mc", [8.0, 9.4], ids=["slow", "fast"])
def test_a_loud_binary_is_found_where_it_was_put(log10_mc):
    source = binary.SOURCE | {"log10_fgw": -7.7, "log10_mc": log10_mc, "log10_h": -12.9}
    psrs = binary.array(8, source=source)
    found = ef.search_cw(psrs[::-1], frequencies=(5e-9, 3e-8), seed=1, **binary.OPTIONS)
    assert found.converged and found.ln_b > 10 and found.p_value < 1e-3
    names = {"log10_fgw": "log10_fgw", "log10_Mc": "log10_mc", "costheta": "cos_gwtheta", "phi": "gwphi"}
    for ours, theirs in (names | {"log10_h": "log10_h"}).items():
        low, high = found.posterior.quantiles(f"cw_{ours}", (0.002, 0.998))
        assert low < source[theirs] < high, ours
    assert found.best.frequency == pytest.approx(10**-7.7, rel=0.03)
    assert found.upper_limit(found.best.frequency) > 10**-12.9


@pytest.mark.slow
def test_a_known_galaxy_gets_a_limit_on_its_chirp_mass(faint):
    psrs, noise, _ = faint
    place = {"frequencies": 3e-8, "position": (0.6, 0.75), "noise": noise, "seed": 1}
    anywhere, near = ef.search_cw(psrs, **place), ef.search_cw(psrs, **place, distance=5.0)
    assert not {"cw_phi", "cw_log10_fgw"} & set(near.posterior.param_names)
    # A prior that is uniform in the mass is uniform in h^{3/5}, so its limit is a little lower.
    mass = 10 ** near.entries["limits"]["log10_Mc"][0]
    assert 3 < anywhere.excluded_distance(3e-8, mass) < 5


@pytest.mark.slow
def test_the_candidates_sweep_lowers_for_cuda(faint, monkeypatch):
    class LoweredError(Exception):
        pass

    def lower(function, *arrays):
        raise LoweredError(jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module())

    monkeypatch.setattr(_candidate, "on_cpu", lambda _: False)
    monkeypatch.setattr(_candidate, "Compiler", lambda _: lower)
    with pytest.raises(LoweredError) as raised:
        ef.search_cw(faint[0], frequencies=1e-8, noise=faint[1], seed=1)
    calls = set(re.findall(r"custom_call @(\w+)", str(raised.value)))
    assert calls and all(call.startswith(("cusolver", "cublas")) for call in calls)
