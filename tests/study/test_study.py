import csv
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from enterprise_franken import FrankenError, cli, sensitivity_curve
from enterprise_franken.study import FIGURES, StudySettings, _realization, _run
from enterprise_franken.study._realization import run_realization

pytestmark = pytest.mark.slow
SMALL = StudySettings(n_pulsars=8, years=10.0, cadence=12.0, n_ptas=2, n_red_freqs=5, n_gwbfreqs=5)
OPTIONS = "--n-pulsars 8 --years 10 --cadence 12 --n-ptas 2 --n-red-freqs 5 --n-gwbfreqs 5 --gw-log10-a -14.7"
ARRAYS = ["combined", "frankenstat", "pta1", "pta2", "lite", "covariance", "shared"]


def arguments(folder, *more):
    return ["study", "-o", str(folder), "--realizations", "3", "--workers", "1", *OPTIONS.split(), *more]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def saved(folder):
    return {path.name: path.read_bytes() for path in folder.glob("realizations/*.json")}


@pytest.fixture(scope="module")
def shared_compilations(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("jax")))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, shared_compilations):
    """A study that was killed after its first realisation and resumed, and what the kill left."""
    folder = tmp_path_factory.mktemp("study")
    command = [sys.executable, "-m", "enterprise_franken", *arguments(folder)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while not saved(folder) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
        # The pipe closes only when the orphaned worker has ended too.
        process.communicate(timeout=60)
    left = saved(folder)
    assert cli.main(arguments(folder)) == 0
    return folder, left


@pytest.fixture
def copied(finished, tmp_path):
    return Path(shutil.copytree(finished[0], tmp_path / "copy"))


def test_a_killed_study_resumes_and_keeps_what_it_had(finished):
    folder, left = finished
    assert 0 < len(left) < len(saved(folder)) == 3
    assert left.items() < saved(folder).items()


def test_the_outputs_hold_a_row_for_each_realization_and_array(finished):
    folder, _ = finished
    summary = summary_of(folder)
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(int(row["realization"]), row["array"]) for row in rows] == [
        (i, a) for i in range(3) for a in ARRAYS
    ]
    snr = {array: np.array([float(row["snr"]) for row in rows if row["array"] == array]) for array in ARRAYS}
    assert len(set(snr["combined"])) == 3
    assert summary["arrays"]["pta2"]["snr"]["std"] == pytest.approx(snr["pta2"].std(ddof=1))
    percent = 100 * (snr["frankenstat"].sum() / snr["combined"].sum() - 1)
    assert summary["frankenstat_against_combined"]["mean_snr_percent"] == pytest.approx(percent)
    assert (summary["version"], summary["unconverged"]) == (2, 0)
    assert all(imread(folder / name).std() > 0 for name in FIGURES)


def test_frankenstat_follows_the_full_combination(finished):
    summary = summary_of(finished[0])
    difference, curves = summary["combined_minus_frankenstat"], summary["sensitivity"]["first_realization"]
    assert summary["arrays"]["combined"]["gw_log10_A"]["mean"] == pytest.approx(-14.7, abs=0.5)
    assert max(-difference["snr"]["min"], difference["snr"]["max"]) < 0.3
    assert abs(difference["gw_log10_A"]["mean"]) < 0.1
    loss = np.divide(curves["frankenstat"]["white"], curves["combined"]["white"]) - 1
    assert loss.min() > -1e-6
    # A second timing model takes 6 of the 115 degrees of freedom, and strain is a square root.
    assert np.median(loss) < 6 / 115 / 2
    assert np.all(np.greater(curves["combined"]["full"], curves["combined"]["white"]))


def test_shared_timing_recovers_what_different_years_cost(monkeypatch):
    calls, curves = [], _realization._curves
    monkeypatch.setattr(_realization, "_curves", lambda *given: calls.append(given) or curves(*given))
    settings = replace(
        SMALL, n_pulsars=4, cadence=18.0, gw_log10_A=-14.7, stagger=4.5, marginalize=True, ess=50
    )
    record = run_realization(replace(settings, lite=False, covariance=False, equad=False, restarts=0), 0)
    lowest = {array: np.min(curves["white"]) for array, curves in record["curves"].items()}
    assert lowest["frankenstat"] > 1.2 * lowest["shared"]
    # Each dataset keeps its phase offset, so the full combination is matched once it has a JUMP too.
    full, _, _, white, _ = calls[0]
    for psr in full:
        psr.Mmat = np.column_stack([psr.Mmat, psr.backend_flags == psr.backend_flags[0]])
    shared = record["curves"]["shared"]
    wanted = sensitivity_curve(full, white, frequencies=shared["frequencies"]).h_c
    np.testing.assert_allclose(shared["white"], wanted, rtol=1e-3)
    rows = record["arrays"]
    assert rows["shared"]["marginalized_converged"] and not rows["shared"]["kept_apart"]
    assert rows["shared"]["marginalized_snr"] == pytest.approx(rows["combined"]["marginalized_snr"], abs=0.3)


def test_mpi_gives_the_same_numbers(finished, tmp_path):
    mpiexec = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    command = [mpiexec, "-n", "3", sys.executable, "-m", "enterprise_franken", *arguments(tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, check=True)
    assert result.stdout.count("Wrote summary.json") == 1
    assert result.stderr == ""
    assert summary_of(tmp_path)["rows"] == summary_of(finished[0])["rows"]


def test_another_study_or_a_foreign_folder_is_left_alone(copied, capsys):
    before = saved(copied)
    assert cli.main(arguments(copied, "--seed", "1", "--no-red-noise")) == 1
    assert "red_log10_A was [-20.0, -12.0], not None; seed was 0, not 1" in capsys.readouterr().err
    (copied / "study.json").unlink()
    assert cli.main(arguments(copied)) == 1
    assert "not empty" in capsys.readouterr().err
    assert saved(copied) == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("study.json", lambda text: text.replace('"version": 2', '"version": 3'), "format version 3"),
        ("study.json", lambda text: "[]", "damaged"),
        ("realizations/0001.json", lambda text: text[:100], "Delete it"),
        ("realizations/0001.json", lambda text: text.replace('"snr"', '"rho"'), "Delete it"),
        ("realizations/0001.json", lambda text: text.replace('"seed": 0', '"seed": 4'), "not realisation 1"),
    ],
)
def test_damaged_and_newer_files_are_refused(copied, capsys, name, damage, message):
    (copied / name).write_text(damage((copied / name).read_text()))
    assert cli.main(arguments(copied)) == 1
    error = capsys.readouterr().err
    assert name in error
    assert message in error


def test_force_starts_again_and_one_failure_does_not_lose_the_others(copied, monkeypatch):
    def work(settings, index, *_):
        if index == 0:
            raise ArithmeticError("singular")
        return {"realization": index}

    monkeypatch.setattr(_run, "work", work)
    monkeypatch.setattr(_run, "executor", ThreadPoolExecutor)
    (copied / "notes.txt").write_text("mine")
    with pytest.raises(FrankenError, match=r"1 of 2 realisations failed.*Realisation 0: ArithmeticError"):
        _run.run_study(copied, SMALL, realizations=2, force=True)
    assert list(saved(copied)) == ["0001.json"]
    assert sorted(path.name for path in copied.iterdir()) == [
        ".lock",
        "notes.txt",
        "realizations",
        "study.json",
    ]


@pytest.mark.parametrize(
    "bad", ["--realizations 0", "--workers 0", "--n-pulsars 2", "--n-ptas 1", "--efac 0"]
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, capsys, bad):
    assert cli.main(arguments(tmp_path / "out", *bad.split())) == 1
    assert f"({bad.split()[0]}) must be" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_with_no_background_the_p_values_are_uniform():
    settings = replace(SMALL, n_pulsars=5, gw_log10_A=None, lite=False, equad=False, restarts=0, n_curves=1)
    settings = replace(settings, shared=False)
    records = [run_realization(settings, index)["arrays"] for index in range(24)]
    for array in settings.arrays:
        assert stats.kstest([record[array]["p_value"] for record in records], "uniform").pvalue > 0.01, array
