import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
from enterprise.signals import deterministic_signals, parameter, signal_base, white_signals
from la_forge.core import Core
from release_styles import two_release_array
from synthetic import make_pulsar

from enterprise_franken import accelerate, cli, models
from enterprise_franken.cli._model_arguments import parse_options
from enterprise_franken.inference.ptmcmc._proposals import make_sampler

SMALL = ["-O", "n_gwbfreqs=3", "-O", "n_rnfreqs=3"]
FRANKEN = [sys.executable, "-m", "enterprise_franken"]


def save(psrs, folder):
    for psr in psrs:
        psr.to_feather(folder / f"{psr.name}.feather")
    return folder


@pytest.fixture(scope="module")
def pulsars(tmp_path_factory):
    return save(two_release_array(2), tmp_path_factory.mktemp("psrs"))


def command(pulsars, out, *more, steps=300, small=SMALL):
    return ["sample", str(pulsars), "-o", str(out), "--steps", str(steps), *small, *map(str, more)]


@pytest.fixture(scope="module")
def finished(pulsars, tmp_path_factory):
    out = tmp_path_factory.mktemp("chains")
    assert cli.main(command(pulsars, out, "--seed", 1, "--save-every", 100)) == 0
    return out


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "chains")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def assert_rows_are_of_the_model(rows, temperature=1):
    pta = models.curn(two_release_array(2), n_gwbfreqs=3, n_rnfreqs=3)
    for row in rows[:: max(len(rows) // 30, 1)]:
        lnlike = pta.get_lnlikelihood(row[:-4])
        assert row[-4:-2] == pytest.approx(
            [lnlike / temperature + pta.get_lnprior(row[:-4]), lnlike], abs=1e-4
        )


def test_la_forge_opens_the_chain(finished):
    core = Core(chaindir=str(finished))
    assert core.chain.shape == (31, 10)
    assert core.params[4:7] == ["gw_gamma", "gw_log10_A", "lnpost"]
    assert core.cov.shape == (6, 6)
    assert len(core.priors) == 6
    assert_rows_are_of_the_model(core.chain)
    record = json.loads((finished / "run.json").read_text())
    assert (record["version"], record["model"], record["seed"]) == (2, "curn", 1)


def test_the_chain_follows_the_posterior(pulsars, tmp_path):
    """One free amplitude, against its posterior on a grid."""
    options = ["-O", "red_noise=false", "-O", "gamma_common=13/3", "-O", "n_gwbfreqs=3"]
    assert cli.main(command(pulsars, tmp_path, "--seed", 0, "--thin", 5, steps=6000, small=options)) == 0
    assert cli.main(command(pulsars, tmp_path, "--resume", steps=12000, small=options)) == 0
    draws = np.sort(Core(chaindir=str(tmp_path)).get_param("gw_log10_A"))
    pta = models.curn(two_release_array(2), red_noise=False, gamma_common=13 / 3, n_gwbfreqs=3)
    grid = np.linspace(-18, -11, 400)
    lnlike = np.array([pta.get_lnlikelihood(np.array([value])) for value in grid])
    weight = np.cumsum(np.exp(lnlike - lnlike.max()))
    assert np.abs(np.searchsorted(draws, grid) / len(draws) - weight / weight[-1]).max() < 0.06


def test_prior_draws_leave_a_prior_that_is_not_flat_as_it_is(tmp_path):
    pta = models.model_1(two_release_array(1), components=2, upper_limit=True)
    jump, x = make_sampler(pta, tmp_path).propCycle[0], np.array([3.0, -12.0])
    np.random.seed(0)
    for _ in range(20):
        y, lnq = jump(x, 0, 1.0)
        assert (y != x).sum() == 1
        assert lnq == pytest.approx(np.log(10) * (x[1] - y[1]), abs=1e-9)


@pytest.mark.parametrize("model", [["model_cw"], ["model_1", "-O", "psd=spectrum"]])
def test_models_that_setup_sampler_fails_on(pulsars, tmp_path, model):
    assert (
        cli.main(command(pulsars, tmp_path, "--seed", 0, "--model", *model, small=["-O", "components=2"]))
        == 0
    )
    chain = np.loadtxt(tmp_path / "chain_1.txt")
    assert (np.ptp(chain[:, :-4], axis=0) > 0).all()


def test_a_seed_repeats_a_run_and_leaves_the_callers_generator_alone(pulsars, finished, tmp_path):
    np.random.seed(5)
    for name, seed in (("same", ["--seed", 1]), ("random", [])):
        assert cli.main(command(pulsars, tmp_path / name, *seed)) == 0
    assert np.random.random() == np.random.RandomState(5).random()
    drawn = json.loads((tmp_path / "random" / "run.json").read_text())["seed"]
    assert cli.main(command(pulsars, tmp_path / "again", "--seed", drawn)) == 0
    first, same, random, again = (
        np.loadtxt(folder / "chain_1.txt")[:, :-2]
        for folder in (finished, tmp_path / "same", tmp_path / "random", tmp_path / "again")
    )
    np.testing.assert_array_equal(first, same)
    np.testing.assert_array_equal(random, again)
    assert not np.array_equal(first, random)


@pytest.mark.parametrize("fraction", [None, 0, 0.01, 0.04, 0.5, 0.9999, 1])
def test_resume_keeps_every_whole_row(pulsars, run, fraction):
    chain = run / "chain_1.txt"
    whole = chain.read_bytes()
    left = whole[: int(len(whole) * (fraction or 0))]
    chain.unlink() if fraction is None else chain.write_bytes(left)
    for name, torn in (
        ("cov.npy", b"\x93NUM"),
        ("jumps.txt", b""),
        ("draw_from_prior_jump.txt", b"0.5\n1e-"),
    ):
        (run / name).write_bytes(torn)
    assert cli.main(command(pulsars, run, "--resume", steps=450)) == 0
    assert chain.read_bytes().startswith(left[: left.rfind(b"\n") + 1])
    core = Core(chaindir=str(run))
    assert len(core.chain) == 46
    assert_rows_are_of_the_model(core.chain)


def test_resume_starts_a_missing_run_and_never_shortens_one(pulsars, run, tmp_path, capsys):
    assert cli.main(command(pulsars, tmp_path / "new", "--resume")) == 0
    assert len(np.loadtxt(tmp_path / "new" / "chain_1.txt")) == 31
    before = (run / "chain_1.txt").read_bytes()
    assert cli.main(command(pulsars, run, "--resume", steps=100)) == 0
    assert (run / "chain_1.txt").read_bytes() == before
    *_, verdict, written, advice = capsys.readouterr().out.splitlines()
    assert verdict.startswith("Not converged") and "holds 300 steps" in written and "--resume" in advice


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--resume", "--model", "hd"], "--model was curn"),
        (["--resume", "-O", "tm_marg=false"], "options were"),
        (["--resume", "--pulsar", "J0000+0000"], "J0100+0000 are new, gone or changed"),
        (["--resume", "--thin", 5], "--thin was 10"),
        (["--resume", "--seed", 2], "--seed was 1"),
        (["--resume", "--force"], "only one"),
        ([], "--resume"),
        (["--force", "--model", "model_9z"], "curn, hd"),
        (["--force", "-O", "n_freqs=3"], "n_gwbfreqs"),
        (["--force", "-O", "dips"], "KEY=VALUE"),
        (["--force", "--pulsar", "B1"], "no such pulsar"),
        (["--force", "--model", "single_pulsar"], "--pulsar NAME"),
        (["--force", "--model", "model_2a", "-O", "psd=pink"], "model_2a failed"),
        (["--force", "--max-temperature", 10], "mpiexec"),
        (["--force", "--thin", 0], "--thin must be"),
    ],
)
def test_refusals_leave_the_run_as_it_was(pulsars, run, capsys, more, message):
    before = contents(run)
    assert cli.main(command(pulsars, run, *more, steps=600)) == 1
    assert message in capsys.readouterr().err
    assert contents(run) == before


def test_other_noise_values_are_another_model(run, tmp_path, capsys):
    psrs = two_release_array(2)
    psrs[0].noisedict["J0000+0000_L_GUPPI_efac"] *= 1.05
    assert cli.main(command(save(psrs, tmp_path / "psrs"), run, "--resume")) == 1
    assert "noise values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda text: text.replace('"version": 2', '"version": 3'), "format version 3"),
        ("run.json", lambda text: text[:50], "not the record of a run"),
        ("run.json", lambda text: text.replace('"thin": 10', '"thin": "ten"'), "not the record of a run"),
        ("run.json", None, "no run.json"),
        ("chain_1.txt", lambda text: text.replace("\n", "\n1 2\n", 1), "line 2"),
    ],
)
def test_damage_that_no_kill_causes_is_refused(pulsars, run, capsys, name, damage, message):
    (run / name).write_text(damage((run / name).read_text())) if damage else (run / name).unlink()
    before = contents(run)
    assert cli.main(command(pulsars, run, "--resume")) == 1
    assert message in capsys.readouterr().err
    assert contents(run) == before


def test_two_runs_cannot_share_a_folder(pulsars, run, capsys):
    with filelock.FileLock(run / ".lock"):
        assert cli.main(command(pulsars, run, "--resume")) == 1
    assert "Another run" in capsys.readouterr().err


def test_force_replaces_the_run_and_nothing_else(pulsars, run):
    (run / "notes.txt").write_text("mine")
    (run / "chain_2.0.txt").write_text("an older hot chain")
    one = ["--force", "--model", "model_singlepsr_noise", "--pulsar", "J0100+0000", "-O", "white_vary=false"]
    assert cli.main(command(pulsars, run, *one, steps=100, small=[])) == 0
    assert Core(chaindir=str(run)).chain.shape == (11, 6)
    assert (run / "notes.txt").read_text() == "mine"
    assert not (run / "chain_2.0.txt").exists()


def test_option_values():
    pairs = ["a=14", "b=13/3", "c=True", "d=none", "e=spectrum", "f=[1, 2]", "g=-1e-3", "h='5'", "i=a/b=c"]
    assert list(parse_options(pairs).values()) == [
        14,
        13 / 3,
        True,
        None,
        "spectrum",
        [1, 2],
        -1e-3,
        "5",
        "a/b=c",
    ]


def test_list_models(capsys):
    with pytest.raises(SystemExit):
        cli.main(["sample", "--list-models"])
    assert {"curn", "model_3a"} <= set(capsys.readouterr().out.split())


def stop_once_sampling(arguments, chain, number):
    """Start a real process, signal it once it has saved 31 rows, and return its status and its output."""
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            deadline = time.monotonic() + 300
            while not (chain.exists() and chain.read_bytes().count(b"\n") >= 31):
                assert process.poll() is None, process.stdout.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            process.send_signal(number)
            output = process.communicate(timeout=120)[0]
        finally:
            process.kill()
    return process.returncode, output


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_process_resumes(pulsars, finished, tmp_path, number):
    chain = tmp_path / "chain_1.txt"
    arguments = FRANKEN + command(pulsars, tmp_path, "--seed", 1, "--save-every", 100, steps=10**6)
    status, output = stop_once_sampling(arguments, chain, number)
    left = chain.read_bytes()
    left = left[: left.rfind(b"\n") + 1]
    rows = left.count(b"\n")
    if number == signal.SIGINT:
        assert status == 130
        assert f"in {rows:,} rows" in output
        assert len(output.splitlines()) == 4, output
    assert left.startswith((finished / "chain_1.txt").read_bytes()), "the seed must hold across processes"
    assert cli.main(command(pulsars, tmp_path, "--resume", steps=10 * rows + 90)) == 0
    assert chain.read_bytes().startswith(left)
    assert len(Core(chaindir=str(tmp_path)).chain) == rows + 10


def test_differential_evolution_draws_its_pairs_from_the_chain(tmp_path):
    """The stock buffer would hold 1,800 rows of zeros, and 200 successive steps."""
    line = deterministic_signals.Deterministic(offset(size=parameter.Uniform(-20, 20)), name="line")
    pta = signal_base.PTA(
        [(white_signals.MeasurementNoise(efac=parameter.Constant(1)) + line)(make_pulsar())]
    )
    sampler = make_sampler(accelerate(pta), tmp_path)
    sampler.stream = np.random.default_rng(0)
    sampler.sample(np.zeros(1), 2200, burn=2000, covUpdate=200, DEweight=50)
    history = sampler._DEbuffer[:, 0]
    assert np.isin(history, sampler._chain[:, 0]).all() and len(set(history)) > 0.8 * len(history)


@signal_base.function
def offset(toas, size=0.0):
    return np.full(len(toas), 1e-6 * size)


def test_an_impossible_number_of_steps_is_refused_at_once(tmp_path, capsys):
    assert cli.main(["sample", "nowhere", "-o", str(tmp_path / "out"), "--steps", "1e15"]) == 1
    assert "does not fit" in capsys.readouterr().err


@pytest.mark.slow
def test_parallel_tempering_under_mpiexec(pulsars, tmp_path, capsys):
    def mpiexec(*more, steps):
        launcher = [Path(sysconfig.get_path("scripts")) / "mpiexec", "-n", "2"]
        arguments = launcher + FRANKEN + command(pulsars, tmp_path, "--seed", 1, *more, steps=steps)
        subprocess.run(arguments, check=True, timeout=600, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})

    mpiexec("--max-temperature", 4, steps=1200)
    cold, hot = tmp_path / "chain_1.0.txt", tmp_path / "chain_4.0.txt"
    hot.write_bytes(b"".join(hot.read_bytes().splitlines(keepends=True)[:102])[:-30])
    kept = cold.read_bytes().splitlines()[:101]
    mpiexec("--resume", steps=1500)
    assert cold.read_bytes().splitlines()[:101] == kept

    core = Core(chaindir=str(tmp_path), pt_chains=True)
    assert list(core.hot_chains) == [4.0]
    assert len(core.chain) == len(core.hot_chains[4.0]) == 151
    assert 0 < core.chain[-1, -1] <= 1, "swaps are accepted"
    assert_rows_are_of_the_model(core.chain)
    assert_rows_are_of_the_model(core.hot_chains[4.0], temperature=4)
    assert cli.main(command(pulsars, tmp_path, "--resume")) == 1
    assert "mpiexec -n" in capsys.readouterr().err


def test_processes_that_cannot_see_each_other_are_refused(pulsars, finished, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert cli.main(command(pulsars, tmp_path)) == 1
    assert "enterprise_franken[mpi]" in capsys.readouterr().err
