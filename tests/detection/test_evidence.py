"""The analyses over noise draws, against dense linear algebra, simulation and quadrature."""

import numpy as np
import pytest
import red_arrays as red
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from enterprise_franken import FrankenError, accelerate, optimal_statistic
from enterprise_franken.detection import dropout_factors, hellings_downs, tension
from enterprise_franken.detection.statistic._pair_covariance import bins_between_zeros, pair_covariance
from enterprise_franken.detection.statistic._shuffles import independent_skies, shifted_snr

NAMES = red.names(6)
PARAMS = red.point(NAMES, log10_A=-13.3) | {f"{name}_red_noise_log10_A": -14.2 for name in NAMES}
PAIRS = np.triu_indices(len(NAMES), 1)
PHI = red.spectrum(red.COMMON_MODES, PARAMS["gw_log10_A"], PARAMS["gw_gamma"])
TEMPLATE = red.spectrum(red.COMMON_MODES, 0, PARAMS["gw_gamma"])


@pytest.fixture(scope="module")
def psrs():
    return [red.observe(name, PARAMS, seed=2)[0] for name in NAMES]


@pytest.fixture(scope="module")
def pta(psrs):
    return accelerate(red.stock_model(psrs, tm_marg=True))


@pytest.fixture(scope="module")
def result(pta):
    return optimal_statistic(pta, PARAMS)


@pytest.fixture(scope="module")
def over(pta):
    points = [red.point(NAMES, seed, log10_A=-13.5) for seed in range(60)]
    return optimal_statistic(pta, [[point[name] for name in pta.param_names] for point in points])


def dense_pairs(psrs, residuals, bases):
    """Each pair's correlation and its error, from residuals of shape (..., TOAs) for each pulsar."""
    filtered, response = [], []
    for psr, r, basis in zip(psrs, residuals, bases, strict=True):
        weighted = red.marginal_inverse(red.covariance(psr, PARAMS), psr.Mmat) @ basis * np.sqrt(TEMPLATE)
        filtered.append(r @ weighted)
        response.append((basis * np.sqrt(TEMPLATE)).T @ weighted)
    norm = np.einsum("aij,bji->ab", response, response)[PAIRS]
    return np.einsum("a...i,b...i->...ab", filtered, filtered)[..., *PAIRS] / norm, norm**-0.5


@pytest.fixture(scope="module")
def universes(psrs):
    """The pair correlations of 40,000 simulated Hellings-Downs backgrounds."""
    bases = [red.fourier(psr.toas, red.COMMON_MODES) for psr in psrs]
    cosines = np.clip([[a.pos @ b.pos for a in psrs] for b in psrs], -1, 1)
    gamma = hellings_downs(np.arccos(cosines)) * (1 - np.eye(len(psrs)))
    basis = linalg.block_diag(*bases)
    full = linalg.block_diag(*(red.covariance(psr, PARAMS) for psr in psrs))
    full += basis @ np.kron(gamma, np.diag(PHI)) @ basis.T
    residuals = np.random.default_rng(0).normal(size=(40_000, len(full))) @ np.linalg.cholesky(full).T
    return dense_pairs(psrs, np.split(residuals, len(psrs), axis=1), bases)[0]


def test_the_covariance_between_pairs_is_that_of_simulated_backgrounds(result, universes):
    error = result.pairs.error
    ours = pair_covariance(result._modes) * np.outer(error, error)
    np.testing.assert_allclose(ours, np.cov(universes / error, rowvar=False), atol=0.035)
    assert np.abs(ours - np.eye(len(ours))).max() > 0.25


def test_the_curve_is_the_least_squares_fit_with_the_simulated_covariance(result, universes):
    curve, pairs = result.curve(3), result.pairs
    groups = np.split(np.argsort(pairs.angle), np.cumsum(curve.count)[:-1])
    fits = [*zip(groups, hellings_downs(curve.angle), curve.correlation, curve.error, strict=True)]
    for group, height, value, error in [*fits, (slice(None), 1, curve.amplitude2, curve.amplitude2_error)]:
        shape = hellings_downs(pairs.angle[group])
        weights = np.linalg.solve(np.atleast_2d(np.cov(universes[:, group], rowvar=False)), shape)
        weights *= height / (weights @ shape)
        assert error == pytest.approx(np.std(universes[:, group] @ weights), rel=0.02, abs=0)
        assert value == pytest.approx(weights @ pairs.correlation[group], abs=0.05 * error)
    assert curve.amplitude2_error > 1.05 * result.amplitude2_error


def test_the_curve_over_draws_has_one_index_and_adds_their_scatter(over):
    curve = over.curve(3, gamma=3.0, draws=len(over))
    each = [over[i].curve(3, gamma=3.0) for i in range(len(over))]
    values, errors = (np.array([getattr(one, name) for one in each]) for name in ("correlation", "error"))
    np.testing.assert_allclose(curve.correlation, values.mean(axis=0))
    np.testing.assert_allclose(curve.error**2, np.mean(errors**2, axis=0) + values.var(axis=0))


@given(st.lists(st.floats(0.01, np.pi), min_size=1, max_size=60), st.integers(1, 20))
def test_bins_hold_every_pair_once_and_one_sign_of_the_curve(angles, bins):
    angle = np.array(angles)
    groups = bins_between_zeros(angle, np.ones(angle.size, dtype=bool), bins)
    assert sorted(np.concatenate(groups)) == list(range(angle.size))
    assert all(len(set(np.sign(hellings_downs(angle[group])))) == 1 for group in groups)
    assert min(bins, angle.size) <= len(groups) <= max(bins, 3)


def test_components_against_weighted_least_squares(result, universes):
    pairs, found = result.pairs, result.components()
    design = np.array([hellings_downs(pairs.angle), np.ones(pairs.angle.size), np.cos(pairs.angle)]).T

    def snr_weights(kept):
        solver = np.linalg.pinv((design / pairs.error[:, None])[kept])
        return solver / np.linalg.norm(solver, axis=1, keepdims=True) / pairs.error[kept]

    weights = snr_weights(slice(None))
    snr = weights @ pairs.correlation
    np.testing.assert_allclose(found.snr, snr)
    np.testing.assert_allclose(found.snr_in_background, snr / np.std(universes @ weights.T, axis=0), 0.02)
    for a in range(len(NAMES)):
        own = (PAIRS[0] == a) | (PAIRS[1] == a)
        np.testing.assert_allclose(found.shares[a], weights[:, own] @ pairs.correlation[own] / 2)
        np.testing.assert_allclose(found.snr_without[a], snr_weights(~own) @ pairs.correlation[~own])


def test_shares_over_draws_add_up_to_the_mean_snr(over):
    assert over.components("hd").shares.sum() == pytest.approx(over.snr.mean())


def test_a_phase_shift_is_a_shifted_fourier_basis(psrs, result):
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (len(psrs), red.COMMON_MODES))
    bases = []
    for psr, shift in zip(psrs, phases, strict=True):
        phase = 2 * np.pi * np.outer(psr.toas, np.arange(1, red.COMMON_MODES + 1)) / red.SPAN - shift
        bases.append(np.stack([np.sin(phase), np.cos(phase)], axis=-1).reshape(len(phase), -1))
    rho, sigma = dense_pairs(psrs, [psr.residuals for psr in psrs], bases)
    gamma = hellings_downs(result.pairs.angle) / sigma
    expected = gamma @ (rho / sigma) / np.linalg.norm(gamma)
    assert shifted_snr(result._modes, "hd", phases[None])[0] == pytest.approx(expected, abs=1e-7)


def test_phase_shifts_count_those_above_their_own_draw(over):
    shifts = over.phase_shifts(600, seed=1)
    assert shifts.exceeding == np.sum(shifts.snr.reshape(60, 10) >= over.snr[:, None])
    assert abs(shifts.snr.mean()) < 4 * shifts.snr.std() / np.sqrt(600)
    assert over.phase_shifts(7).snr.size == 7


def test_kept_skies_are_uncorrelated_under_the_null(result):
    pairs = result.pairs
    skies = independent_skies(
        result._stacked, "hd", match=0.2, tries=3000, rng=np.random.default_rng(0), ranks=result._ranks
    )
    assert 3 <= len(skies) < 40
    noise = np.random.default_rng(1).normal(size=(pairs.angle.size, 100_000))
    matches = np.corrcoef(np.vstack([hellings_downs(pairs.angle), skies]) / pairs.error @ noise)
    assert np.abs(matches - np.eye(len(matches))).max() < 0.215
    scrambles = result.sky_scrambles(match=0.2, tries=3000)
    expected = skies @ (pairs.correlation / pairs.error**2) / np.linalg.norm(skies / pairs.error, axis=1)
    np.testing.assert_allclose(scrambles.snr, expected)
    assert scrambles.p_value == (1 + np.sum(expected >= result.snr)) / (1 + len(skies))


def test_the_estimated_p_value_is_the_mean_of_all_draws(over):
    exact = np.mean([over[i].p_value for i in range(len(over))])
    assert over.significance(nulls=len(over)).p_value == pytest.approx(exact, rel=1e-3)
    estimates = [over.significance(nulls=6, seed=seed) for seed in range(8)]
    assert np.mean([each.p_value for each in estimates]) == pytest.approx(exact, rel=0.02)
    assert all(abs(each.p_value / exact - 1) < 3 * each.relative_error for each in estimates)


def test_tension_of_gaussians_is_their_distance():
    rng = np.random.default_rng(0)
    covariance, shift = np.array([[0.04, -0.09], [-0.09, 0.25]]), np.array([0.1, 0.35])
    one, other = rng.multivariate_normal([-14.5, 4], covariance, (2, 20_000))
    p_value = stats.chi2(2).sf(shift @ np.linalg.solve(2 * covariance, shift))
    found = tension(one, other + shift)
    assert found.sigma == pytest.approx(stats.norm.isf(p_value / 2), abs=0.12)
    assert not found.is_limit
    assert tension(one, other + 10 * shift).is_limit


def ln_likelihoods(psr, spectra):
    """Dense ln likelihoods for spectra of shape (..., red modes), but for a constant."""
    basis, inverse = (
        red.fourier(psr.toas, red.RED_MODES),
        red.marginal_inverse(red.white_covariance(psr), psr.Mmat),
    )
    root = np.sqrt(spectra)
    inner = np.eye(basis.shape[1]) + root[..., None] * (basis.T @ inverse @ basis) * root[..., None, :]
    data = root * (basis.T @ inverse @ psr.residuals)
    quadratic = np.sum(data * np.linalg.solve(inner, data[..., None])[..., 0], axis=-1)
    return 0.5 * (quadratic - np.linalg.slogdet(inner)[1])


@pytest.mark.slow
def test_dropout_factors_against_quadrature():
    quiet = PARAMS | {"gw_log10_A": -18, f"{NAMES[3]}_red_noise_log10_A": -18}
    psrs = [red.observe(name, PARAMS if name != NAMES[3] else quiet, seed=5)[0] for name in NAMES[:4]]
    amplitudes = np.arange(-17.95, -11, 0.1)
    grid = np.array([(a, g) for a in np.arange(-19.925, -11, 0.15) for g in np.arange(0.25, 7, 0.5)])
    own = np.array([red.spectrum(red.RED_MODES, *point) for point in grid])
    common = np.array([np.pad(red.spectrum(red.COMMON_MODES, a, 4.0), (0, 8)) for a in amplitudes])
    with_it = np.array([ln_likelihoods(psr, common[:, None] + own) for psr in psrs])
    marginal = special.logsumexp(with_it, axis=-1)
    total = marginal.sum(axis=0)
    without = special.logsumexp([ln_likelihoods(psr, own) for psr in psrs], axis=-1)
    expected = special.logsumexp(total) - special.logsumexp(total - marginal, axis=1) - without

    rng = np.random.default_rng(0)
    index = rng.choice(amplitudes.size, 400, p=special.softmax(total))
    columns = {"gw_log10_A": amplitudes[index]}
    for psr, logs in zip(psrs, with_it, strict=True):
        drawn = grid[np.argmax(logs[index] + rng.gumbel(size=(400, len(grid))), axis=1)].T
        columns |= {f"{psr.name}_red_noise_log10_A": drawn[0], f"{psr.name}_red_noise_gamma": drawn[1]}
    pta = accelerate(red.stock_model(psrs, tm_marg=True, gamma=4.0))
    found = dropout_factors(pta, np.array([columns[name] for name in pta.param_names]).T)
    assert expected.max() > 1 and expected.min() < -1
    assert found.reliable.sum() >= 3
    assert np.all((np.abs(found.ln_factor - expected) < 3 * found.error)[found.reliable])


def test_bad_arguments_are_named(over, pta):
    for call, message in [
        (lambda: over.curve(0), "bins"),
        (lambda: over.curve(gamma=np.nan), "gamma"),
        (lambda: over.curve(draws=0), "draws"),
        (lambda: over.phase_shifts(0), "count"),
        (lambda: over.sky_scrambles(match=0), "match"),
        (lambda: over.significance(nulls=1), "nulls"),
        (lambda: dropout_factors(pta, over.samples[:2]), "at least 4 draws"),
        (lambda: tension(np.ones((9, 2)), np.ones((9, 2))), "do not vary"),
    ]:
        with pytest.raises(FrankenError, match=message):
            call()
