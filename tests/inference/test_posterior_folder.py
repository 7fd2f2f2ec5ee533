"""What a run leaves behind, and how it is repeated, stopped and continued."""

import json
import shutil

import filelock
import numpy as np
import pytest
from brute_force import search
from la_forge.core import Core
from red_arrays import set_residuals
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenWarning, Posterior, optimal_statistic, sample_posterior

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(curn, tmp_path):
    return shutil.copytree(curn.folder, tmp_path / "post")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_folder_and_agrees_that_it_has_converged(curn):
    import arviz

    posterior = Posterior.load(curn.folder)
    np.testing.assert_array_equal(posterior.samples, curn.posterior.samples)
    for data in (arviz.from_netcdf(curn.folder / "posterior.nc"), posterior.to_arviz()):
        ess, rhat = arviz.ess(data), arviz.rhat(data)
        for name in posterior.param_names:
            assert 1000 <= float(ess[name]) == pytest.approx(posterior.ess[name])
            assert 1.01 >= float(rhat[name]) == pytest.approx(posterior.rhat[name])


def test_la_forge_opens_the_folder(curn, hd):
    stock = search(curn.psrs, False)
    core = Core(chaindir=str(curn.folder), burn=0)
    for x in core.chain[::500]:
        assert x[5] == pytest.approx(stock.get_lnlikelihood(x[:4]), abs=1e-3)
        assert x[4] - x[5] == pytest.approx(stock.get_lnprior(x[:4]))
    for each, searched in (
        (core, curn),
        (Core(chaindir=str(hd.folder), burn=0), hd),
        (hd.posterior.to_core(), hd),
    ):
        np.testing.assert_array_equal(
            np.sort(each.get_param("gw_gamma")), np.sort(searched.posterior.samples[..., 2], axis=None)
        )


def test_the_optimal_statistic_takes_a_posterior_or_its_folder(curn):
    one, other = (optimal_statistic(curn.pta, given).snr for given in (curn.posterior, curn.folder))
    np.testing.assert_array_equal(one, other)
    assert one.std() > 0


def test_a_run_cut_short_says_so_and_resumes_to_the_same_draws(curn, tmp_path):
    np.random.seed(5)
    with pytest.warns(FrankenWarning, match=r"Not converged.*The worst: \S+ \(ESS .*--resume"):
        assert not sample_posterior(curn.pta, tmp_path, ess=1000, seed=1, max_minutes=0).converged
    with pytest.warns(FrankenWarning, match="Not converged"):
        assert not Posterior.load(tmp_path).converged
    resumed = sample_posterior(curn.pta, tmp_path, ess=1000, resume=True)
    np.testing.assert_array_equal(resumed.samples, curn.posterior.samples)
    assert np.random.random() == np.random.RandomState(5).random()


def test_resuming_a_finished_run_adds_draws_only_for_a_higher_ess(curn, folder):
    before = curn.posterior.samples
    np.testing.assert_array_equal(sample_posterior(curn.pta, folder, resume=True).samples, before)
    more = 1.3 * min(curn.posterior.ess.values())
    assert min(sample_posterior(curn.pta, folder, ess=more, resume=True).ess.values()) >= more
    np.testing.assert_array_equal(Posterior.load(folder).samples[:, : before.shape[1]], before)


def test_chains_that_another_release_arranged_keep_their_draws_and_go_on(hd, tmp_path):
    folder, before = shutil.copytree(hd.folder, tmp_path / "post"), hd.posterior.samples
    stored = dict(np.load(folder / "checkpoint.npz"))
    del stored["arrangement"]
    np.savez(folder / "checkpoint.npz", **{k: v * 0 if "kernel" in k else v for k, v in stored.items()})
    longer = sample_posterior(hd.pta, folder, ess=2 * min(hd.posterior.ess.values()), resume=True)
    np.testing.assert_array_equal(longer.samples[:, : before.shape[1]], before)
    assert longer.converged and longer.samples.shape[1] > before.shape[1]
    hd.exact.assert_matches(longer)


def test_another_model_or_option_cannot_resume(curn, hd, folder):
    before = contents(folder)
    moved = [make_pulsar(psr.name) for psr in curn.psrs]
    for psr, original in zip(moved, curn.psrs, strict=True):
        set_residuals(psr, original.residuals * 1.01)
    for pta, options, message in [
        (curn.pta, {"resume": False}, "holds a posterior"),
        (curn.pta, {"seed": 2}, "seed was 1"),
        (curn.pta, {"chains": 3}, "chains was 4"),
        (hd.pta, {}, "likelihood differs"),
        (search(moved, False), {}, "likelihood differs"),
        (search(curn.psrs[:1], False), {}, r"pulsars differ \(J0100"),
        (search(curn.psrs, False, gamma=4.0), {}, r"parameters differ \(gw_gamma"),
    ]:
        with pytest.raises(FrankenError, match=message):
            sample_posterior(pta, folder, **{"resume": True} | options)
    with filelock.FileLock(folder / ".lock"), pytest.raises(FrankenError, match="Another run"):
        sample_posterior(curn.pta, folder, resume=True)
    assert contents(folder).items() >= before.items() - {(".lock", b"")}


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("posterior.json", lambda text: text.replace(b'"version": 1', b'"version": 2'), "format version 2"),
        ("posterior.json", lambda text: text[:50], "not the record of a posterior"),
        ("posterior.json", lambda text: json.dumps(json.loads(text) | {"seed": "1"}).encode(), "seed has"),
        ("checkpoint.npz", lambda text: text[:-100], "is damaged"),
    ],
)
def test_a_damaged_folder_is_named(folder, name, damage, message):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(FrankenError, match=message):
        Posterior.load(folder)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 1}, "chains must be"),
        ({"ess": -1}, "ess must be"),
        ({"ess": 1e12}, "fit in memory"),
        ({"seed": 0.5}, "seed must be"),
        ({"max_minutes": "ten"}, "max_minutes"),
        ({"resume": True}, "needs the outdir"),
        ({"device": "cuda"}, "cuda"),
    ],
)
def test_bad_options_are_refused(curn, options, message):
    with pytest.raises(FrankenError, match=message):
        sample_posterior(curn.pta, **options)


def test_other_mistakes_are_named(curn, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FrankenError, match="not empty"):
        sample_posterior(curn.pta, tmp_path, resume=True)
    with pytest.raises(FrankenError, match="Give an enterprise PTA"):
        sample_posterior(curn.psrs)
    with pytest.raises(FrankenError, match="gw_log10_A"):
        curn.posterior.quantiles("gw_log10A")
    with pytest.raises(FrankenError, match="between 0 and 1"):
        curn.posterior.quantiles("gw_log10_A", 95)
