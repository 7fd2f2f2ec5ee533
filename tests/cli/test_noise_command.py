"""`franken noise`, and `--noise` on the commands that ask questions of it."""

import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest
from reports import NAMES, OPTIONS, Page, franken, result_in, save

import enterprise_franken as ef

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise")
    for name in NAMES[:3]:
        save(folder / "psrs", name, ["north"])
    assert franken("noise", folder / "psrs", "-o", folder / "noise", *OPTIONS, "--seed", 1) == 0
    return folder


def draws(folder):
    return {name: ef.Posterior.load(folder / name).samples.tobytes() for name in NAMES[:3]}


def test_each_pulsar_has_a_page(folder):
    links = Page((folder / "noise" / "index.html").read_text(encoding="utf-8")).links
    assert [link for link in links if link.endswith("index.html")] == [
        f"{name.replace('+', '%2B')}/index.html" for name in NAMES[:3]
    ]
    assert (
        "red_noise_log10_A"
        in Page((folder / "noise" / NAMES[0] / "index.html").read_text(encoding="utf-8")).text
    )


def test_pulsars_can_be_sampled_one_at_a_time(folder, tmp_path):
    command = ["noise", folder / "psrs", "-o", tmp_path, "--resume"]
    assert franken(*command, *OPTIONS, "--seed", 1, "--pulsar", NAMES[1]) == 0
    assert not (tmp_path / NAMES[0]).exists()
    assert franken(*command, "--max-minutes", 0) == 3
    assert franken(*command) == 0
    assert draws(tmp_path) == draws(folder / "noise")


@pytest.mark.slow
def test_a_killed_run_leaves_no_worker_and_resumes_under_mpiexec_to_the_same_draws(folder, tmp_path):
    command = ["noise", str(folder / "psrs"), "-o", str(tmp_path), *OPTIONS, "--seed", "1", "--resume"]
    script = (
        "import sys; from enterprise_franken import cli; from enterprise_franken.inference import _pool\n"
        "_pool._BLOCK_SECONDS = 0; cli.main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", script, *command, "--jobs", "2"]) as process:
        while not list(tmp_path.glob("*/checkpoint.npz")):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    launcher = [Path(sysconfig.get_path("scripts")) / "mpiexec", "-n", "2", sys.executable]
    subprocess.run([*launcher, "-m", "enterprise_franken", *command], check=True, timeout=600)
    assert draws(tmp_path) == draws(folder / "noise")


def test_a_posterior_takes_the_noises_options_and_span_with_a_pulsar_more_or_less(folder, tmp_path, capsys):
    psrs = shutil.copytree(folder / "psrs", tmp_path / "psrs")
    save(psrs, NAMES[3], ["north"])
    words = ["posterior", psrs, "--noise", folder / "noise", "--ess", 50]
    assert franken(*words, "-o", tmp_path / "post", "--without", NAMES[0]) == 0
    posterior = ef.Posterior.load(tmp_path / "post")
    assert {name.split("_")[0] for name in posterior.param_names} == {*NAMES[1:4], "gw"}
    stored = ef.Posterior.load(folder / "noise" / NAMES[1]).samples
    assert np.isin(posterior.samples[..., 0], stored[..., 0]).all()
    assert franken(*words, "-o", tmp_path / "other", "-O", "n_rnfreqs=5") == 1
    assert "red_noise was 16 columns" in capsys.readouterr().err
    assert franken(*words, "-o", tmp_path / "other", "--without", "J9999") == 1
    assert "no such pulsar" in capsys.readouterr().err


@pytest.mark.slow
def test_detect_answers_from_the_noise_and_states_its_errors(folder, tmp_path):
    words = ["--noise", folder / "noise", "--without", NAMES[2], "--shifts", 10, "--draws", 200]
    assert franken("detect", folder / "psrs", "-o", tmp_path, *words) == 0
    combined = result_in(tmp_path)["combined"]
    assert combined["pulsars"] == 2 and not (tmp_path / "posteriors" / "combined" / "noise").exists()
    errors, curn = (
        combined["monte_carlo_error"],
        ef.Posterior.load(tmp_path / "posteriors" / "combined" / "curn"),
    )
    assert 0 < errors["gamma"] < 0.06 * curn.samples[..., -2].std() and errors["log10_A"] > 0
    assert 0 < errors["snr"] < 0.15 and 0 < errors["ln_b"] < 0.15
