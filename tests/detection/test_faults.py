"""`check` on small arrays. Most tests give it the true noise, which saves the sampling."""

import faulty_arrays as faulty
import numpy as np
import pytest
import red_arrays as red
from enterprise.signals import utils
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats
from synthetic import DAY

import enterprise_franken as ef
from enterprise_franken.detection import find_faults
from enterprise_franken.detection.checks.faults import _check, _greedy
from enterprise_franken.detection.checks.faults._templates import RunningSums, Templates, distinct
from enterprise_franken.pulsar import apply_edits

NAMES = red.names(4)
PARAMS = red.point(NAMES, log10_A=-14)


@pytest.fixture
def psrs():
    return faulty.simulate(NAMES, PARAMS, seed=1)


def search(psrs, *points):
    pta = ef.models.curn(psrs, **faulty.OPTIONS)
    return find_faults(
        psrs, pta, np.array([[x[name] for name in pta.param_names] for x in points or [PARAMS]])
    )


def weights(psr, params=PARAMS):
    return red.marginal_inverse(red.covariance(psr, params), psr.Mmat)


@pytest.mark.parametrize("scale", [1, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "owner", "count", "where", "how"),
    [
        ("step", "dataset north, telescope ash, in 4", 4, ("A", 55500), {}),
        ("step", "backend A_S, in J0000+0000", 1, ("A_S", 56000), {}),
        ("drift", "telescope birch", 4, ("B", 55000, 56000), {"drift": True}),
        ("stretch", "telescope ash, in 4", 4, ("A", 55500, 55900), {"index": 2}),
        ("stretch", "all datasets, in J0000+0000", 1, ("", 55500, 55700), {}),
    ],
)
def test_one_fault_gives_one_finding(psrs, kind, owner, count, where, how, scale):
    faulty.add(psrs[:count], size := 3e-6 * scale, *where, **how)
    (found,) = search(psrs).findings
    assert (found.kind, found.pulsars, found.chromatic_index) == (
        kind,
        tuple(NAMES[:count]),
        how.get("index", 0),
    )
    assert owner in found.owners[0] and ("itself" in found.selection) == ("all datasets" in owner)
    assert [found.mjd, found.end_mjd][: len(where) - 1] == pytest.approx(where[1:], abs=90)
    assert found.size == pytest.approx(size, abs=4 * found.error) and found.error < 4e-7


def test_a_step_between_two_pulsars_of_one_session_gives_one_finding():
    psrs = ef.combine(ef.simulate(n_pulsars=3, years=10, gw_log10_A=None, red_log10_A=None).releases)
    own = [psr.flags["dataset"] == "pta1" for psr in psrs]
    times = [psr.toas[rows][60] for psr, rows in zip(psrs, own, strict=True)]
    assert len({time // DAY for time in times}) == 1
    for psr, rows in zip(psrs, own, strict=True):
        psr.residuals = psr.residuals + 2e-6 * rows * (psr.toas > min(times))
    result = search(psrs, red.point([psr.name for psr in psrs], log10_A=-15))
    (found,) = result.findings
    assert found.kind == "step" and min(times) < found.edits[0].mjd[0] * DAY < sorted(times)[1]


def test_two_steps_in_one_telescope_give_two_findings(psrs):
    faulty.add(psrs, 2e-6, "A", 55500)
    faulty.add(psrs, 2e-6, "A", 56000)
    found = sorted(search(psrs).findings, key=lambda each: each.mjd)
    assert [each.kind for each in found] == ["step", "step"]
    assert [each.mjd for each in found] == pytest.approx([55500, 56000], abs=30)


def test_size_and_error_equal_dense_least_squares_with_a_correlated_background(monkeypatch):
    """One telescope times pulsars that lie close together, where the background mimics its clock."""
    near = {name: (1.0 + 0.05 * i, 0.3) for i, name in enumerate(NAMES)}
    for module in ("synthetic", "faulty_arrays"):
        monkeypatch.setattr(f"{module}.sky_position", near.get)
    params = PARAMS | {"gw_log10_A": -13.0} | {f"{name}_red_noise_log10_A": -20 for name in NAMES}
    psrs = faulty.simulate(NAMES, params, seed=2, systems={"only": {"A_L": "ash"}})
    assert search(psrs, params).findings == []
    faulty.add(psrs, 3e-5, "A", 55000, 56000, drift=True)
    (found,) = search(psrs, params).findings
    templates = [faulty.template(p, "A", found.mjd, found.end_mjd, drift=True) for p in psrs]
    filters = [weights(p, params) @ t for p, t in zip(psrs, templates, strict=True)]
    information = sum(map(np.dot, filters, templates))
    assert found.size == pytest.approx(
        sum(f @ p.residuals for f, p in zip(filters, psrs, strict=True)) / information, rel=2e-3
    )
    phi, bases = red.spectrum(4, -13.0, params["gw_gamma"]), [red.fourier(p.toas, 4) for p in psrs]
    between = np.block(
        [
            [
                utils.hd_orf(a.pos, b.pos) * (a is not b) * f * phi @ g.T
                for b, g in zip(psrs, bases, strict=True)
            ]
            for a, f in zip(psrs, bases, strict=True)
        ]
    )
    covariance, joined = (
        between + linalg.block_diag(*(red.covariance(p, params) for p in psrs)),
        np.hstack(filters),
    )
    assert found.error == pytest.approx(np.sqrt(joined @ covariance @ joined) / information, rel=2e-3)
    assert found.error > 1.02 * information**-0.5


def test_two_datasets_of_one_pulsar_are_both_named():
    params = PARAMS | {f"{NAMES[0]}_red_noise_log10_A": -11.5}
    psrs = faulty.simulate(NAMES[:1], params, 3, systems={"north": {"A": "ash"}, "south": {"C": "cedar"}})
    faulty.add(psrs, 1.2e-6, "A", 55000, 56200, drift=True)
    (found,) = search(psrs, params).findings
    assert "north" in found.selection and "south" in found.selection
    assert [edit.apply for edit in found.edits] == [True] + [False] * (len(found.owners) - 1)


def test_outliers_equal_dense_leave_one_out_residuals_and_their_edits_remove_them(psrs):
    residuals, psr = psrs[2].residuals, psrs[2]
    residuals[50] += 2e-5
    residuals[100:102] += 5e-6
    psr.residuals = residuals
    result = search(psrs)
    toa, epoch = result.findings
    assert (toa.kind, epoch.kind) == ("outlier", "epoch")
    assert [toa.mjd, epoch.mjd] == pytest.approx(psr.toas[[50, 100]] / DAY, abs=1)
    shift = np.isin(np.arange(len(residuals)), [100, 101])
    inverse = red.marginal_inverse(red.covariance(psr, PARAMS), np.column_stack([psr.Mmat, shift]))
    assert (toa.size, toa.error) == pytest.approx(
        (inverse[50] @ residuals / inverse[50, 50], inverse[50, 50] ** -0.5), rel=1e-4
    )
    mended = apply_edits(psrs, result.edits)
    np.testing.assert_array_equal(mended[2].toas, np.delete(psr.toas, 50))
    assert search(mended).findings == []


@pytest.mark.parametrize("factor", [0.5, 3])
def test_wrong_errors_give_one_finding(psrs, factor):
    ratios = []
    for psr in psrs:
        own, true = psr.backend_flags == "C_L", red.white_covariance(psr)
        psr.toaerrs = psr.toaerrs / np.where(own, factor, 1)
        ratios += list(np.linalg.solve(red.white_covariance(psr), true).diagonal()[own])
    (found,) = search(psrs).findings
    assert (found.kind, found.pulsars, found.edits) == ("variance", tuple(NAMES), ())
    assert "backend C_L" in found.selection
    assert found.size == pytest.approx(np.mean(ratios), abs=3 * found.error)


@pytest.mark.parametrize(
    ("kind", "layout", "daily"),
    [
        ("jitter", {"n_channels": 10}, 3.5e-7 * np.random.default_rng(0).normal(size=4000)),
        ("correlation", {"n_epochs": 500}, 2.5e-7 * np.sin(np.arange(4000) / 12)),
    ],
    ids=["jitter", "correlation"],
)
def test_a_backend_that_is_not_white_fails_the_right_test(kind, layout, daily):
    psrs = faulty.simulate(NAMES[:2], PARAMS, 1, systems={"one": {"A": "ash"}}, **layout)
    for lag, psr in enumerate(psrs):
        psr.residuals = psr.residuals + daily[(psr.toas // DAY - 54000 + 19 * lag).astype(int)]
    assert [each.kind for each in search(psrs).findings if not each.edits] == [kind]


def test_toas_in_the_order_of_their_residuals_are_white():
    """At the barycentre an observation's TOAs differ only by their residuals, which so come out sorted."""
    (psr,) = faulty.simulate(NAMES[:1], PARAMS, 1, systems={"one": {"A": "ash"}}, n_channels=10, stock=True)
    psr._toas = np.round(psr._toas - 0.01 * (psr._ssbfreqs - 800) / 20) + 100 * psr._residuals
    psr.sort_data()
    assert np.mean(np.diff(psr.residuals) > 0) > 0.85
    assert search([psr]).findings == []


def test_the_effect_of_mending_equals_the_stock_packages(psrs):
    faulty.add(psrs, 9e-7, "C", 55500)
    result = search(psrs)
    mended = apply_edits(psrs, result.edits)
    before, after = (red.stock_model(each) for each in (psrs, mended))
    snr = [
        np.divide(*OptimalStatistic(each, pta=pta, gamma_common=None).compute_os(PARAMS)[3:])
        for each, pta in ((psrs, before), (mended, after))
    ]
    assert result.findings[0].effect.snr == result.effect.snr == pytest.approx(snr[1] - snr[0], abs=1e-3)
    assert abs(result.effect.snr) > 0.05

    amplitudes = np.linspace(-14.2, -13.8, 40)
    points = [PARAMS | {"gw_log10_A": each} for each in amplitudes]
    result = search(psrs, *points)
    after = red.stock_model(apply_edits(psrs, result.edits))
    shares = special.softmax([after.get_lnlikelihood(x) - before.get_lnlikelihood(x) for x in points])
    assert result.effect.log10_A == pytest.approx(shares @ amplitudes + 14, rel=0.01)


def test_a_figure_shows_the_difference_between_the_datasets(psrs):
    faulty.add(psrs, 2e-6, "C", 55500)
    trace = search(psrs).findings[0].trace
    pulls = (np.array(trace.value) - 2e-6 * (np.array(trace.mjd) > 55500)) / trace.error
    assert np.mean(trace.paired) > 0.9 and np.std(pulls) == pytest.approx(1, abs=0.3) and abs(pulls).max() < 4


def test_a_limit_is_warned_of(psrs, monkeypatch):
    monkeypatch.setattr(_greedy, "MOST_FAULTS", 1)
    faulty.add(psrs[:1], 3e-6, "A", 55000)
    faulty.add(psrs[1:2], 3e-6, "B", 56000)
    with pytest.warns(ef.FrankenWarning, match="there are more"):
        assert not search(psrs).complete


@given(st.integers(0, 1000), st.integers(1, 40))
def test_running_sums_equal_the_templates_written_out(seed, count):
    rng = np.random.default_rng(seed)
    mjd, rows = np.sort(rng.integers(50000, 50400, count)) + 0.5, rng.permutation(60)[:count]
    templates, vectors = (
        Templates.searched(np.unique(rng.integers(50000, 50400, 30)) * 1.0),
        rng.normal(size=(60, 3)),
    )
    start, end = templates.start[:, None], templates.end[:, None]
    dense = np.where(
        templates.kind[:, None] == 3, ((mjd - start) / (end - start)).clip(0, 1), (start < mjd) & (mjd < end)
    )
    sums, (first, place) = RunningSums(templates, rows, mjd, 60), distinct(templates, mjd)
    np.testing.assert_allclose(sums(vectors), dense @ vectors[rows], atol=1e-10)
    np.testing.assert_allclose(sums.squares(vectors), np.sum((dense @ vectors[rows]) ** 2, axis=1), atol=1e-9)
    np.testing.assert_allclose(sums.weighted_norms(vectors[:, 0]), dense**2 @ vectors[rows, 0], atol=1e-9)
    np.testing.assert_array_equal(dense[first][place], dense)


@pytest.fixture(scope="module")
def one_pta():
    """Stock pulsars of one PTA, with a step in one telescope, and their noise."""
    psrs = faulty.simulate(NAMES[:3], PARAMS, 5, systems={"north": faulty.SYSTEMS["north"]}, stock=True)
    for psr in psrs:
        red.set_residuals(psr, psr.residuals + 2e-6 * faulty.template(psr, "B", 55500))
    return psrs, ef.sample_noise(psrs, ess=40, seed=1, **faulty.OPTIONS)


def test_check_takes_its_options_from_the_noise_and_ignores_the_order(one_pta):
    psrs, noise = one_pta
    (found,) = ef.check(psrs, noise=noise).findings
    assert (found.kind, found.selection) == ("step", "telescope birch, backend B_L, in 3 pulsars")
    assert ef.check(psrs[::-1], noise=noise, **faulty.OPTIONS).findings == [found]


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"gamma_common": 3.0}])
def test_the_common_process_on_its_grid_equals_the_sampled_one(one_pta, fixed):
    psrs, noise = one_pta
    pta = ef.models.curn(psrs, **faulty.OPTIONS, **fixed)
    column, draws = pta.param_names.index("gw_log10_A"), _check.common_draws(pta, noise, red.SPAN)
    sampled = ef.sample_posterior(pta, noise=noise, ess=200, seed=1).samples[..., column]
    below = [np.mean(sampled < each) for each in np.quantile(draws[:, column], [0.25, 0.5, 0.75])]
    assert below == pytest.approx([0.25, 0.5, 0.75], abs=0.15)


def test_mistakes_are_refused(one_pta, monkeypatch):
    psrs, noise = one_pta
    for pulsars, options, message in [
        ([], {}, "empty"),
        (psrs, {"n_rnfreqs": 5}, "not of this model"),
        (psrs, {"components": 5}, "no keyword components"),
        (psrs, {"psd": "spectrum"}, "Leave out psd"),
        (faulty.simulate(NAMES[3:], PARAMS, 1), {}, "none of these pulsars"),
    ]:
        with pytest.raises(ef.FrankenError, match=message):
            ef.check(pulsars, noise=noise, **options)
    monkeypatch.setattr(_check, "_MOST_DAYS", 100)
    with pytest.raises(ef.FrankenError, match="270 days of backends"):
        ef.check(psrs)


@pytest.mark.slow
def test_clean_arrays_with_a_loud_background_seldom_have_a_finding():
    params = red.point(NAMES, log10_A=-13.5)
    alarms = sum(bool(search(faulty.simulate(NAMES, params, seed), params).findings) for seed in range(120))
    assert stats.binomtest(alarms, 120, 0.05, "greater").pvalue > 0.3


@pytest.mark.slow
def test_a_pulsar_with_no_stored_noise_is_sampled(psrs):
    faulty.add(psrs[:1], 3e-6, "B", 55500)
    (found,) = ef.check(psrs[0], gamma_common=13 / 3, **faulty.OPTIONS).findings
    assert "backend B_L" in found.selection and found.size == pytest.approx(3e-6, abs=4 * found.error)


@pytest.mark.slow
def test_an_efac_that_has_absorbed_a_step_is_no_second_finding(psrs):
    faulty.add(psrs[:1], 2e-6, "B", 55500)
    noise = ef.sample_noise(psrs[:1], ess=20, seed=1, white_vary="efac", **faulty.OPTIONS)
    assert noise.noisedict()[f"{NAMES[0]}_B_L_efac"] > 2 * red.EFAC
    assert [each.kind for each in ef.check(psrs[:1], noise=noise).findings] == ["step"]
