"""`search_cw` from start to finish, against brute force and injected binaries."""

import re
import warnings
from types import SimpleNamespace

import binary_arrays as binary
import brute_force
import jax
import numpy as np
import pytest
from enterprise import constants
from red_arrays import COMMON_MODES, RED_MODES
from scipy.special import logsumexp, softmax

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning
from enterprise_franken.detection import cw
from enterprise_franken.detection.cw import _candidate
from enterprise_franken.detection.cw._waveform import heaviest
from enterprise_franken.search.binaries import _follow_up, _scanning, _search
from enterprise_franken.search.binaries._checkpoints import Checkpoints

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


def binaries_from_the_prior(psrs, rng, count, ranges):
    """Return their parameters, in the order of `SOURCE`, and their residuals at a strain of 1e-14."""
    tref, sources, waves = binary.middle(psrs), [], []
    span = 2 * (max(psr.toas.max() for psr in psrs) - tref)
    for log10_f in rng.uniform(*ranges.get("log10_fgw", np.log10(BAND)), count):
        ends = [(6, float(heaviest(10**log10_f, span))), (-1, 1), (0, 2 * np.pi), (-1, 1), (0, np.pi)]
        ends = dict(zip(list(binary.SOURCE)[1:], [*ends, (0, 2 * np.pi)], strict=True))
        sources.append([log10_f, *(rng.uniform(*ranges.get(name, ends[name])) for name in ends)])
        source = dict(zip(binary.SOURCE, sources[-1], strict=True)) | {"log10_h": -14}
        terms = [source | {"p_dist": rng.normal(), "p_phase": rng.uniform(0, np.pi)} for _ in psrs]
        waves.append(
            np.hstack([binary.delay(psr, tref, **own) for psr, own in zip(psrs, terms, strict=True)])
        )
    return np.array(sources), np.array(waves)


def by_brute_force(psrs, rng, tempering, **ranges):
    """Return ln B, and each parameter's values with their posterior weights, from sums over the prior.

    The noise is drawn from its prior times its likelihood to the power `tempering`, and then weighted.
    `ranges` narrow the binary's prior.
    """
    (sources, waves), log10_h = (
        binaries_from_the_prior(psrs, rng, 12_000, ranges),
        np.arange(-17.975, -11, 0.05),
    )
    points = brute_force.evenly([brute_force.AMPLITUDES] * (len(psrs) + 1), 13)
    own = np.stack([brute_force.power_laws(RED_MODES, each, 3.0) for each in points.T[:-1]], axis=1)
    gains = brute_force.array_gain(psrs, True, brute_force.power_laws(COMMON_MODES, points[:, -1], 4.0), own)
    chosen = rng.choice(len(points), 640, p=softmax(tempering * gains))
    points, gains = points[chosen], (1 - tempering) * gains[chosen]
    residuals, h = np.hstack([psr.residuals for psr in psrs]), 10 ** (log10_h + 14)
    joint, of_points = np.zeros((len(sources), len(h))), []
    for number, (point, ln_weight) in enumerate(zip(points, gains - logsumexp(gains), strict=True)):
        some = slice(number % 8, None, 8)
        weighted = waves[some] @ binary.inverse_covariance(psrs, point[:-1], point[-1])
        with_data, squares = (weighted @ residuals)[:, None], np.vecdot(weighted, waves[some])[:, None]
        weights = np.exp(np.maximum(ln_weight + h * (with_data - h * squares / 2), -100))
        joint[some] += weights
        of_points.append(weights.sum())
    columns = {"cw_log10_fgw": 0, "cw_log10_Mc": 1, "cw_costheta": 2, "cw_phi": 3}
    marginals = {name: (sources[:, column], joint.sum(axis=1)) for name, column in columns.items()}
    marginals |= {"cw_log10_h": (log10_h, joint.sum(axis=0)), "gw_log10_A": (points[:, -1], of_points)}
    return (
        np.log(8 * joint.mean()),
        {k: (x, np.divide(w, joint.sum())) for k, (x, w) in marginals.items()},
        joint,
    )


def searched(count, log10_h, **layout):
    psrs = binary.array(count, source=binary.SOURCE | {"log10_h": log10_h}, **layout)
    noise = ef.sample_noise(psrs, seed=1, **binary.OPTIONS)
    return psrs, noise, ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)


@pytest.fixture(scope="module")
def faint():
    return searched(6, -13.7, n_epochs=20, n_channels=2)


def assert_equals_brute_force(psrs, found, tempering):
    """Return the limit in the lower half of `BAND` too."""
    ln_b, marginals, joint = by_brute_force(psrs, np.random.default_rng(0), tempering)
    worth = 1 / sum((marginals[name][1] ** 2).sum() for name in ("cw_phi", "gw_log10_A"))
    assert found.posterior.converged and found.ln_b_error < 0.6 and worth > 15
    assert found.ln_b == pytest.approx(ln_b, abs=3 * np.hypot(found.ln_b_error, worth**-0.5))
    levels = np.array([0.25, 0.5, 0.75])
    for name, (values, weights) in marginals.items():
        order = np.argsort(values)
        sums = np.cumsum(weights[order]) - weights[order] / 2
        below = np.interp(found.posterior.quantiles(name, levels), values[order], sums)
        assert below == pytest.approx(levels, abs=1.75 * np.sqrt(1 / found.posterior.ess[name] + 1 / worth))
    log10_h, in_band = marginals["cw_log10_h"][0], marginals["cw_log10_fgw"][0] < np.log10(BAND).mean()
    weights = softmax(np.log(joint[in_band].sum(axis=0)) + np.log(10) * log10_h)
    limit = np.interp(0.95, weights.cumsum() - weights / 2, log10_h)
    return limit


@pytest.mark.slow
def test_the_bayes_factor_the_posterior_and_the_limit_equal_brute_force(faint):
    psrs, _, found = faint
    limit = assert_equals_brute_force(psrs, found, 1)
    assert found.converged
    assert np.log10(found.upper_limit(BAND[0])) == pytest.approx(limit, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("integrated", [False, True], ids=["Savage-Dickey", "thermodynamic integration"])
def test_a_binary_that_passes_for_red_noise_still_gets_its_bayes_factor(integrated, monkeypatch):
    """Averaged over the noise that was sampled with no binary, this one has ln B = 0.3."""
    if integrated:
        monkeypatch.setattr(cw, "savage_dickey", lambda *_: (np.inf, np.inf))
    psrs, _, found = searched(3, -13.25, n_epochs=30)
    assert_equals_brute_force(psrs, found, 0.15)
    assert found.ln_b > 1


@pytest.mark.slow
@pytest.mark.parametrize("ln_b", [-5.0, 8.0], ids=["a minor mode", "a mode that the chains missed"])
def test_the_chains_answer_for_loud_binaries_and_the_scan_for_faint_ones(faint, ln_b, monkeypatch):
    """Chains can keep to one mode, and their Bayes factor is then that mode's alone."""
    psrs, noise, plain = faint
    monkeypatch.setattr(cw, "savage_dickey", lambda *_: (np.inf, np.inf))
    monkeypatch.setattr(cw, "ln_b_of", lambda _: (ln_b, 0.3))
    with warnings.catch_warnings(action="ignore"):
        found = ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)
    if ln_b < 0:
        assert found.ln_b == plain.ln_b and found.converged
    else:
        assert found.ln_b > 5 and "do not cross" in found.entries["doubts"][-1]


@pytest.mark.parametrize(
    ("scan_error", "chains", "integrates"),
    [
        (0.25, (2.6, 0.33), False),
        (0.9, (3.0, 0.33), False),
        (0.9, (3.0, 0.6), True),
        (0.25, (5.0, 0.4), True),
    ],
    ids=["the scan will do", "the chains will do", "both are rough", "the scan is too low"],
)
def test_the_long_integral_is_made_only_where_it_can_help(scan_error, chains, integrates, monkeypatch):
    """The scan has ln B = 3 here, all of it from the candidate's band."""
    averages = SimpleNamespace(ln_b=lambda *_: (3.0, scan_error), ln_b_below=lambda *_: -5.0)
    scan = SimpleNamespace(averages=averages, window=[True], invisible=1e-16, faint=1e-15)
    candidate, made = SimpleNamespace(shares_below=lambda _: np.zeros(8)), []
    monkeypatch.setattr(cw, "savage_dickey", lambda *_: chains)
    monkeypatch.setattr(cw, "ln_b_of", lambda _: made.append(True) or (4.0, 0.35))
    space, pool = SimpleNamespace(shares=np.ones(1)), SimpleNamespace(say=print)
    _follow_up._from_chains(candidate, scan, space, pool, Checkpoints())
    assert bool(made) == integrates


@pytest.mark.slow
def test_chains_that_keep_to_a_minor_loud_mode_start_again_among_faint_binaries(faint, monkeypatch):
    psrs, noise, plain = faint
    converge, started = _candidate.Candidate.converge, []

    def stuck_at_first(candidate, save):
        started.append(candidate.prior.parameters(candidate.chains.source)[cw.STRAIN])
        converge(candidate, save)
        if len(started) == 1:
            candidate.state["draws_source"][..., cw.STRAIN] = 0.7  # which is log10 h = -13.1

    monkeypatch.setattr(_candidate.Candidate, "converge", stuck_at_first)
    monkeypatch.setattr(cw, "ln_b_of", lambda _: (-5.0, 0.3))
    found = ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)
    assert len(started) == 2 and started[1].max() < started[0].min()
    assert found.converged and found.ln_b == plain.ln_b
    medians = [each.posterior.quantiles("cw_log10_h", [0.5])[0] for each in (found, plain)]
    assert medians[0] == pytest.approx(medians[1], abs=0.5)


@pytest.mark.slow
def test_noise_draws_that_do_not_suit_a_candidate_are_sampled_again_and_ln_b_is_doubted(faint, monkeypatch):
    psrs, noise, _ = faint
    monkeypatch.setattr(_candidate.Candidate, "unsuited", lambda _: [psrs[0].name])
    with pytest.warns(FrankenWarning) as warned:
        found = ef.search_cw(psrs, frequencies=BAND, noise=noise, seed=1)
    assert not found.converged and found.entries["candidate"]["resampled"] == [psrs[0].name]
    assert any("ln B may be too low" in (said := str(w.message)) and psrs[0].name in said for w in warned)


@pytest.mark.slow
def test_a_limit_that_stays_rough_gets_more_draws_and_then_a_warning(faint, monkeypatch):
    psrs, noise, _ = faint
    for name, value in {"_LIMIT_ERROR": 0, "_MOST_BLOCKS": 5, "_MOST_IN_DOUBT": 7}.items():
        monkeypatch.setattr(_scanning, name, value)
    assert ef.search_cw(psrs, frequencies=1e-8, noise=noise, seed=1).entries["noise_draws"] == 5 * cw.GROUPS
    for module in (_scanning, _search):
        monkeypatch.setattr(module, "DOUBTFUL_LIMIT", 1e-4)
    with pytest.warns(FrankenWarning, match="the limits at 10 nHz have errors over"):
        found = ef.search_cw(psrs, frequencies=1e-8, noise=noise, seed=1)
    assert found.entries["noise_draws"] == 7 * cw.GROUPS and not found.converged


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
@pytest.mark.parametrize(("log10_mc", "log10_h"), [(8.0, -12.5), (9.4, -12.8)], ids=["slow", "fast"])
def test_a_loud_binary_is_found_where_it_was_put(log10_mc, log10_h):
    source = binary.SOURCE | {"log10_fgw": -7.7, "log10_mc": log10_mc, "log10_h": log10_h}
    psrs = binary.array(14, source=source, n_epochs=30)
    found = ef.search_cw(psrs[::-1], frequencies=(1e-8, 2.6e-8), seed=1, **binary.OPTIONS)
    assert found.posterior.converged and found.ln_b > 10 and found.p_value < 1e-3
    names = {"log10_fgw": "log10_fgw", "log10_Mc": "log10_mc", "costheta": "cos_gwtheta", "phi": "gwphi"}
    for ours, theirs in (names | {"log10_h": "log10_h"}).items():
        low, high = found.posterior.quantiles(f"cw_{ours}", (0.002, 0.998))
        assert low < source[theirs] < high, ours
    assert found.best.frequency == pytest.approx(10**-7.7, rel=0.03)
    assert found.upper_limit(found.best.frequency) > 10**log10_h


@pytest.mark.slow
def test_a_known_galaxy_gets_a_limit_on_its_chirp_mass(faint):
    psrs, noise, _ = faint
    found = ef.search_cw(psrs, frequencies=3e-8, position=(0.6, 0.75), distance=5.0, noise=noise, seed=1)
    assert not {"cw_phi", "cw_log10_fgw"} & set(found.posterior.param_names)
    mass, strain = (10 ** found.posterior.to_core().get_param(name) for name in ("cw_log10_Mc", "cw_log10_h"))
    seconds = 5 * constants.Mpc / constants.c
    expected = 2 * (mass * constants.Tsun) ** (5 / 3) * (np.pi * 3e-8) ** (2 / 3) / seconds
    np.testing.assert_allclose(strain, expected, rtol=1e-9)
    # The scan gives the limit, and the chains are another way to it.
    of_chains = np.quantile(mass, 0.95, weights=mass, method="inverted_cdf")
    assert found.entries["limits"]["log10_Mc"][0] == pytest.approx(np.log10(of_chains), abs=0.1)


@pytest.mark.slow
def test_a_loud_binary_in_a_known_galaxy_gets_its_bayes_factor_and_mass(monkeypatch):
    """The chains find ln B by moving the galaxy away, as they must if they never visit faint binaries."""
    monkeypatch.setattr(cw, "savage_dickey", lambda *_: (np.inf, np.inf))
    psrs = binary.array(3, source=binary.SOURCE | {"log10_h": -13.2}, n_epochs=30)
    frequency, position, distance = 10 ** binary.SOURCE["log10_fgw"], (2.0, np.arcsin(0.3)), 0.7
    found = ef.search_cw(
        psrs, frequencies=frequency, position=position, distance=distance, seed=1, **binary.OPTIONS
    )
    known = {name: (binary.SOURCE[name],) * 2 for name in ("log10_fgw", "cos_gwtheta", "gwphi")}
    _, marginals, joint = by_brute_force(psrs, np.random.default_rng(0), 0.15, log10_mc=(8, 9.1), **known)
    log10_mc, seconds = marginals["cw_log10_Mc"][0], distance * constants.Mpc / constants.c
    strains = 2 * (10**log10_mc * constants.Tsun) ** (5 / 3) * (np.pi * frequency) ** (2 / 3) / seconds
    nearest = abs(marginals["cw_log10_h"][0] - np.log10(strains[:, None])).argmin(axis=1)
    ratios = 8 * joint[np.arange(len(joint)), nearest]
    # Lighter binaries are invisible, and heavier ones excluded.
    ln_b = np.log((2 + 1.1 * ratios.mean()) / (heaviest(frequency, ef.inference.span_of(psrs)) - 6))
    worth, limit = ratios.sum() ** 2 / (ratios**2).sum(), found.entries["limits"]["log10_Mc"][0]
    assert found.converged and found.ln_b > 2 and worth > 15
    assert found.ln_b == pytest.approx(ln_b, abs=3 * np.hypot(found.ln_b_error, worth**-0.5))
    expected = np.quantile(log10_mc, 0.95, weights=ratios * 10**log10_mc, method="inverted_cdf")
    assert limit == pytest.approx(expected, abs=0.06) and f"chirp mass: {10**limit:.3g}" in repr(found)


@pytest.mark.slow
def test_the_candidates_sweep_lowers_for_cuda(faint, monkeypatch):
    class LoweredError(Exception):
        pass

    def lower(_, function, *arrays):
        raise LoweredError(jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module())

    monkeypatch.setattr(_candidate, "on_cpu", lambda _: False)
    monkeypatch.setattr(_candidate.Compiler, "__call__", lower)
    with pytest.raises(LoweredError) as raised:
        ef.search_cw(faint[0], frequencies=1e-8, noise=faint[1], seed=1)
    calls = set(re.findall(r"custom_call @(\w+)", str(raised.value)))
    assert calls and all(call.startswith(("cusolver", "cublas")) for call in calls)
