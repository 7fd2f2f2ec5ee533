"""Files that released versions wrote must open for ever. Add a folder to `stored/`; never rewrite one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from la_forge.core import Core
from synthetic import make_pulsar

from enterprise_franken import FrankenPulsar, FrankenWarning, Posterior, cli
from enterprise_franken.pulsar import dataset_info

V1, V2 = (Path(__file__).parent / "stored" / version for version in ("v1", "v2"))


@pytest.mark.parametrize("name", ["pulsar.feather", "J0001+0001.pkl"])
def test_a_pulsar_of_version_1_opens_whole(name):
    psr, first = FrankenPulsar(V1 / name), make_pulsar(n_epochs=8, n_channels=2)
    assert psr.datasets == ["a", "b"]
    assert psr.fitpars == [f"{label}:{parameter}" for label in "ab" for parameter in first.fitpars]
    rows = psr.flags["dataset"] == "a"
    np.testing.assert_allclose(psr.residuals[rows], first.residuals, rtol=1e-12)
    np.testing.assert_allclose(psr.Mmat[rows], np.pad(first.Mmat, ((0, 0), (0, 5))), rtol=1e-9)
    assert psr.noisedict.items() >= first.noisedict.items()
    assert psr.noisedict["J0001+0001_L_GUPPI_b_efac"] == 1.1


def test_a_run_of_version_1_resumes(tmp_path):
    chains = shutil.copytree(V1 / "chains", tmp_path / "chains")
    options = ["--steps", "100", "--resume", "-O", "n_gwbfreqs=2", "-O", "n_rnfreqs=2"]
    assert cli.main(["sample", str(V1 / "pulsar.feather"), "-o", str(chains), *options]) == 0
    chain = Core(chaindir=str(chains)).chain
    assert len(chain) == 11
    np.testing.assert_array_equal(chain[:6], np.loadtxt(V1 / "chains" / "chain_1.txt"))
    record = json.loads((chains / "run.json").read_text())
    assert record["options"]["noise_model"] == "'basic'"


def test_a_run_of_version_1_keeps_the_basic_model_however_often_it_resumes(tmp_path, capsys):
    chains = shutil.copytree(V1 / "chains", tmp_path / "chains")
    command = ["sample", str(V1 / "pulsar.feather"), "-o", str(chains), "--resume"]
    command += ["-O", "n_gwbfreqs=2", "-O", "n_rnfreqs=2", "--steps"]
    assert cli.main([*command, "60", "-O", "noise_model=published"]) != 0
    assert "noise_model='basic', not" in capsys.readouterr().err
    assert [cli.main([*command, steps]) for steps in ("60", "70")] == [0, 0]


def test_a_study_of_version_1_opens_in_a_later_release(tmp_path, monkeypatch):
    from enterprise_franken.study import StudySettings, _folder, run_study

    study = shutil.copytree(V1 / "study", tmp_path / "study")
    stored = json.loads((study / "summary.json").read_text())
    settings = {key: tuple(v) if isinstance(v, list) else v for key, v in stored["settings"].items()}
    monkeypatch.setattr(_folder, "__version__", "99.0")
    with pytest.warns(FrankenWarning, match=r"Release 0\.1\.0 started"):
        summary = run_study(study, StudySettings(**settings), realizations=2, workers=1)
    assert summary["rows"] == stored["rows"]


def test_a_pulsar_of_version_2_keeps_its_shared_timing():
    psr = FrankenPulsar(V2 / "shared.feather")
    assert psr.fitpars == ["a:Offset", "shared:F0", "b:Offset"]
    reached = [set(psr.flags["dataset"][column != 0]) for column in psr.Mmat.T]
    assert reached == [{"a"}, {"a", "b"}, {"b"}]
    assert [info.sharing.parts["spin"] for info in dataset_info(psr).values()] == [("F0",)] * 2


def test_a_stored_posterior_opens_with_the_draws_that_la_forge_reads():
    posterior, core = Posterior.load(V2 / "posterior"), Core(chaindir=str(V2 / "posterior"), burn=0)
    assert posterior.converged and posterior.param_names == core.params[:4]
    np.testing.assert_array_equal(posterior.samples.swapaxes(0, 1).reshape(-1, 4), core.chain[:, :4])


@pytest.mark.parametrize("model", ["curn", "hd"])
@pytest.mark.slow
def test_a_posterior_of_version_0_2_keeps_its_draws_and_extends(model, tmp_path):
    folder = shutil.copytree(V2 / "array" / model, tmp_path / model)
    before = Posterior.load(folder)
    command = ["posterior", str(V2 / "array" / "psrs"), "-o", str(folder), "--model", model, "--resume"]
    command += ["-O", "n_gwbfreqs=3", "-O", "n_rnfreqs=4", "--chains", "2", "--ess"]
    assert cli.main([*command, "50"]) == 0
    np.testing.assert_array_equal(Posterior.load(folder).samples, before.samples)
    assert cli.main([*command, "800"]) == 0
    after, length = Posterior.load(folder), before.samples.shape[1]
    np.testing.assert_array_equal(after.samples[:, :length], before.samples)
    assert min(after.ess.values()) >= 800
    # The two samplers agree: half of the new draws lie below each old median.
    below = (after.samples[:, length:] < np.median(before.samples, axis=(0, 1))).mean(axis=(0, 1))
    errors = 0.5 * np.sqrt(1 / np.array(list(before.ess.values())) + 1 / 400)
    assert (abs(below - 0.5) < 4 * errors).all()


def test_a_posterior_that_version_0_2_stopped_in_its_warm_up_resumes(tmp_path):
    folder = shutil.copytree(V2 / "array" / "warming", tmp_path / "post")
    with pytest.warns(FrankenWarning, match="Not converged"):
        assert Posterior.load(folder).samples.shape == (2, 10, 6)
    options = ["-O", "n_gwbfreqs=3", "-O", "n_rnfreqs=4", "--chains", "2", "--ess", "50", "--resume"]
    assert cli.main(["posterior", str(V2 / "array" / "psrs"), "-o", str(folder), *options]) == 0
