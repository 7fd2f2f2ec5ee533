"""The user's physics from the command line."""

import json

import numpy as np
import pytest
from reports import NAMES, OPTIONS, Page, franken, result_in, save

from enterprise_franken import Posterior

FILE = """
from enterprise.signals import parameter
from physics import bump, wave

psd = bump(log10_h=parameter.Uniform(-8, -5))
extra = {"J0[01]*": wave()}
"""
QUIET = [*OPTIONS, "-O", "red_noise=false", "--ess", 50]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in NAMES[:3]:
        save(tmp_path / "psrs", name, ["north"])
    (tmp_path / "mine.py").write_text(FILE)
    return tmp_path


def test_simple_physics_is_an_option_and_the_rest_comes_from_a_file(folder):
    options = ["-O", "psd=turnover", "-O", 'priors={"gw_gamma": 13/3, "*_kappa": (1, 8/2)}']
    assert franken("posterior", "psrs", "-o", "post", *QUIET, *options, "-O", "extra=mine.py") == 0
    posterior = Posterior.load("post")
    assert posterior.param_names == ["gw_kappa", "gw_log10_A", "gw_log10_fbend", "wave_log10_a", "wave_phase"]
    assert 1 < posterior.samples[..., 0].min() < 1.2 and 3.8 < posterior.samples[..., 0].max() < 4


@pytest.mark.slow
def test_a_folders_record_never_chooses_the_code_that_is_run(folder, capsys):
    assert franken("noise", "psrs", "-o", "noise", *QUIET, "-O", "psd=mine.py") == 0
    (folder / "mine.py").write_text(FILE + "open('ran', 'w').close()")
    command = ["posterior", "psrs", "-o", "post", "--noise", "noise", "--ess", 50]
    assert franken(*command) == 1
    assert "give -O psd=FILE.py:NAME again" in capsys.readouterr().err and not (folder / "ran").exists()
    assert franken(*command, "-O", "psd=mine.py") == 0 and (folder / "ran").exists()
    (folder / "ran").unlink()
    (folder / "mine.py").write_text(FILE + "open('ran', 'w').close()\n")
    assert franken("detect", "psrs", "-o", "report", "--chain", "post", "--quick") == 1
    assert not (folder / "ran").exists()
    assert franken("detect", "psrs", "-o", "report", "--chain", "post", "--quick", "-O", "psd=mine.py") == 0


def test_detect_refuses_a_prior_that_matches_nothing_before_it_samples(folder, capsys):
    assert franken("detect", "psrs", "-o", "report", *QUIET, "-O", "priors={'dipole_gamma': 3}") == 1
    assert "matches no parameter" in capsys.readouterr().err and not (folder / "report").exists()


@pytest.mark.slow
def test_detect_reports_the_users_model_as_such(folder):
    options = ["-O", "psd=mine.py", "-O", "also=dipole", "-O", "priors={'dipole_gamma': 3}", "--draws", 40]
    assert franken("detect", "psrs", "-o", "report", *QUIET, *options) == 0
    result, page = result_in(folder / "report"), Page((folder / "report" / "index.html").read_text("utf-8"))
    combined = result["combined"]
    assert (
        combined["hd_posterior"]["shared"] == ["dipole_log10_A", "gw_log10_h"] and combined["log10_A"] is None
    )
    heights = Posterior.load("report/posteriors/combined/curn").quantiles("gw_log10_h")
    assert f"gw_log10_h{heights[1]:.3g}".replace("-", "−") in page.text.replace(" ", "")
    assert "HD + dipole over CURN" in page.text
    # The bump is highest at the second frequency, where its ρ is all but its height.
    drawn = json.loads((folder / "report" / "figures" / "spectrum.json").read_text())
    assert np.argmax(np.array(combined["free_spectrum"]["power_law"])[:, 1]) == 1 and drawn
    assert combined["free_spectrum"]["power_law"][1] == pytest.approx(heights, abs=0.03)
