import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest
from release_styles import two_release_array

import enterprise_franken as ef
from enterprise_franken import cli

FRANKEN = [sys.executable, "-m", "enterprise_franken"]
MODEL = {"n_gwbfreqs": 3, "red_noise": False}


@pytest.fixture(scope="module")
def pulsars(tmp_path_factory):
    folder = tmp_path_factory.mktemp("psrs")
    for psr, file in zip(two_release_array(2), "ba", strict=True):
        psr.to_feather(folder / f"{file}.feather")
    return folder


@pytest.fixture(scope="module")
def expected(pulsars):
    return ef.sample_posterior(ef.models.curn(ef.load(pulsars), **MODEL), seed=1)


def command(pulsars, out, *more):
    options = [word for key, value in MODEL.items() for word in ("-O", f"{key}={value}")]
    return ["posterior", str(pulsars), "-o", str(out), "--seed", "1", *options, *more]


def test_load_sorts_by_name(pulsars):
    assert [psr.name for psr in ef.load(pulsars)] == ["J0000+0000", "J0100+0000"]


def test_the_exit_status_and_the_table_say_whether_it_converged(pulsars, expected, tmp_path, capsys):
    assert cli.main(command(pulsars, tmp_path, "--max-minutes", "0")) == 3
    assert "warning: Not converged" in capsys.readouterr().err
    assert cli.main(command(pulsars, tmp_path, "--resume", "-O", "tm_marg=false")) == 1
    assert "option tm_marg was the default, not False" in capsys.readouterr().err
    assert cli.main(command(pulsars, tmp_path, "--force", "--device", "cpu")) == 0
    printed = capsys.readouterr().out
    assert str(expected) in printed and "Next: franken detect" in printed
    assert f"{np.median(expected.samples[..., 1]):.5g}" in printed


@pytest.mark.slow
def test_a_killed_run_resumes_under_mpiexec_to_the_same_draws(pulsars, expected, tmp_path):
    script = (
        "import sys; from enterprise_franken import cli\n"
        "from enterprise_franken.inference import _pool\n"
        "_pool._BLOCK_SECONDS = 0\n"
        "cli.main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", script, *command(pulsars, tmp_path)]) as process:
        while not (tmp_path / "checkpoint.npz").exists():
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    launcher = [Path(sysconfig.get_path("scripts")) / "mpiexec", "-n", "2"]
    printed = subprocess.check_output(
        launcher + FRANKEN + command(pulsars, tmp_path, "--resume"), timeout=600
    )
    assert printed.count(b"Converged") == 1
    np.testing.assert_array_equal(ef.Posterior.load(tmp_path).samples, expected.samples)
    assert not list(tmp_path.glob(".*.part"))


@pytest.mark.parametrize("name", ["posterior", "sample"])
def test_help_lists_the_keys_of_the_model(name, capsys):
    for words, key in (([], "  n_gwbfreqs=30"), (["--model", "model_2a"], "  psd=powerlaw")):
        with pytest.raises(SystemExit):
            cli.main([name, *words, "--help"])
        assert key in capsys.readouterr().out.splitlines()
