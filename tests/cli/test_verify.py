"""What a folder records, what `franken verify` makes of it, and what a paper takes from a report."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import red_arrays as red
from hypothesis import given, settings
from hypothesis import strategies as st
from la_forge.core import Core
from la_forge.rednoise import plot_free_spec
from matplotlib.figure import Figure
from reports import NAMES, OPTIONS, PARAMS, franken, result_in
from stock_reference import write_discovery_feather

import enterprise_franken as ef
from enterprise_franken.report import noise_tables

SMALL = [*OPTIONS, "-O", "red_noise=false"]
STORED = Path(__file__).resolve().parents[1] / "stored"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in NAMES[:3]:
        for label, psr in zip("ab", red.observe(name, PARAMS, seed=4, datasets=2), strict=True):
            (tmp_path / label).mkdir(exist_ok=True)
            write_discovery_feather(psr, tmp_path / label / f"{name}.feather", psr.noisedict)
    (tmp_path / "model.toml").write_text('format = 1\n[[term]]\nname = "dm_gp"\nlog10_A = -14\ngamma = 2\n')
    assert franken("combine", "a=a", "b%_&=b", "-o", "psrs") == 0
    return tmp_path


def record_of(folder):
    return json.loads(Path(folder, "provenance.json").read_text())


@pytest.mark.slow
def test_the_printed_commands_give_the_same_numbers(folder, capsys):
    model = [*SMALL, "-O", "noise_model=model.toml", "--until", 57000]
    assert franken("noise", "psrs", "-o", "noise", *model) == 0
    assert franken("posterior", "psrs", "-o", "post", "--noise", "noise", "--until", 57000, "--ess", 30) == 0
    capsys.readouterr()
    assert franken("verify", "post") == 0
    commands = [
        shlex.split(line) for line in capsys.readouterr().out.splitlines() if line.startswith("franken ")
    ]
    assert [words[1] for words in commands] == ["combine", "noise", "posterior"]
    for name in ("psrs", "noise", "post"):
        shutil.move(name, f"old-{name}")
    assert [franken(*words[1:]) for words in commands] == [0, 0, 0]
    np.testing.assert_array_equal(ef.Posterior.load("post").samples, ef.Posterior.load("old-post").samples)

    record = record_of("post")
    assert record["model"]["files"][str(folder / "model.toml")]["text"].endswith("gamma = 2\n")
    assert record["model"]["pulsars"][NAMES[0]]["fixed"][f"{NAMES[0]}_L0_GUPPI_efac"] == red.EFAC
    assert "A filter left" in record["pulsars"][NAMES[0]]["datasets"]["a"]["adaptations"][-1]


@pytest.mark.slow
def test_each_difference_is_named(folder, capsys):
    assert franken("detect", "psrs", "-o", "report", "--quick", *SMALL, "-O", "noise_model=model.toml") == 0
    assert franken("verify", "report") == franken("verify", "psrs") == 0
    for path in (
        folder / "model.toml",
        folder / "a" / f"{NAMES[0]}.feather",
        folder / "report" / "result.json",
    ):
        path.write_bytes(path.read_bytes() + b"\n")
    (folder / "psrs" / f"{NAMES[1]}.feather").rename(folder / "psrs" / "other.feather")
    record = record_of("report")
    record["software"]["numpy"] = "1.0"
    (folder / "report" / "provenance.json").write_text(json.dumps(record))
    capsys.readouterr()
    assert franken("verify", "report") == 4
    said = capsys.readouterr().out
    for text in ("model.toml has changed", f"a/{NAMES[0]}.feather has changed", "result.json has changed"):
        assert text in said
    for text in (
        f"{NAMES[1]}.feather is gone",
        "other.feather is new",
        "numpy was version 1.0",
        "6 differences",
    ):
        assert text in said


@pytest.mark.parametrize("record", ["posterior.json", "run.json", "*.feather"])
def test_a_folder_of_an_earlier_release_says_what_it_lacks(record, capsys):
    assert franken("verify", next(STORED.rglob(record)).parent) == 0
    assert "did not record" in capsys.readouterr().out


def test_a_refused_resume_names_the_option_or_the_pulsar(folder, capsys):
    command = ["posterior", "psrs", "-o", "post", *SMALL, "--ess", 30, "--resume"]
    assert franken(*command) == 0
    assert franken(*command, "-O", "gamma_common=3") == 1
    assert "its option gamma_common was the default, not 3" in capsys.readouterr().err
    psr = ef.load("psrs")[1]
    psr.residuals = 1.1 * psr.residuals
    psr.to_feather(folder / "psrs" / f"{psr.name}.feather", force=True)
    assert franken(*command) == 1
    assert f"residuals of {NAMES[1]} have changed" in capsys.readouterr().err


def test_a_selection_is_the_same_as_pulsars_cut_by_hand(folder, capsys):
    selection = [
        "--dataset",
        "a",
        "--since",
        54500,
        "--until",
        57300,
        "--pulsar",
        NAMES[0],
        "--pulsar",
        NAMES[2],
    ]
    assert franken("detect", "psrs", "-o", "report", "--quick", *SMALL, *selection) == 0
    psrs = [red.observe(name, PARAMS, seed=4, datasets=2)[0] for name in NAMES[:3:2]]
    for psr in psrs:
        psr.filter_data(start_time=54500, end_time=57300)
    combined = result_in(folder / "report")["combined"]
    pta = ef.models.curn(psrs, n_gwbfreqs=3, red_noise=False)
    assert combined["toas"] == sum(len(psr.toas) for psr in psrs)
    assert combined["hd"]["snr"] == pytest.approx(ef.optimal_statistic(pta, combined["fit"]["params"]).snr)
    for words, message in [
        (["--dataset", "c"], "no such dataset. There are: a, b%_&"),
        (["--until", 2015], "modified Julian date"),
        (["--since", 57000, "--until", 56000], "must come before"),
        (["--until", 54100], "--until leaves no pulsar"),
    ]:
        assert franken("posterior", "psrs", "-o", "post", *words) == 1 and message in capsys.readouterr().err
    assert (
        franken("sample", "psrs", "-o", "c", *SMALL, "--until", 70000, "--steps", 10, "--save-every", 10) == 0
    )
    assert "--until leaves out no TOA" in capsys.readouterr().err and franken("verify", "c") == 0


@pytest.mark.slow
def test_a_quick_report_has_its_tables_slices_and_fixed_gamma_and_no_other_runs_posteriors(folder):
    (folder / "report" / "posteriors" / "combined").mkdir(parents=True)
    assert franken("detect", "psrs", "-o", "report", "--quick", "--force", *SMALL, "--slices", 2) == 0
    assert franken("detect", "psrs", "-o", "fixed", "--quick", *SMALL, "-O", "gamma_common=13/3") == 0
    result, fixed = result_in(folder / "report"), result_in(folder / "fixed")["combined"]
    assert not (folder / "report" / "posteriors").exists() and result["pulsars"][0]["noise_terms"] == []
    assert result["combined"]["fixed_gamma"]["log10_A"] == pytest.approx(fixed["log10_A"], abs=0.01)
    assert result["combined"]["fixed_gamma"]["snr"] == pytest.approx(fixed["hd"]["snr"], abs=0.01)
    early, whole = result["slices"]
    assert franken("detect", "psrs", "-o", "early", "--quick", *SMALL, "--until", early["until_mjd"]) == 0
    assert early["snr"] == pytest.approx(result_in(folder / "early")["combined"]["hd"]["snr"])
    assert whole["snr"] == result["combined"]["hd"]["snr"] and (folder / "report/figures/slices.pdf").exists()
    rows = list(csv.DictReader((folder / "report" / "tables" / "results.csv").open()))
    assert [row["data"] for row in rows] == ["combined", "a alone", "b%_& alone"]
    assert float(rows[0]["snr_13_3"]) == result["combined"]["fixed_gamma"]["snr"]
    assert r"{b\%\_\& alone}" in (folder / "report" / "tables" / "results.tex").read_text()
    noise = {
        row["parameter"]: row for row in csv.DictReader((folder / "report" / "tables" / "noise.csv").open())
    }
    assert (noise[f"{NAMES[0]}_L0_GUPPI_efac"]["status"], noise[f"{NAMES[0]}_L0_GUPPI_efac"]["value"]) == (
        "fixed",
        "1.1",
    )


@settings(max_examples=50, derandomize=True)
@given(st.text(min_size=1, alphabet='=+-@\\{}$&#^_~%,"\n aJ'))
def test_a_name_stays_text_in_a_table(name):
    tables = noise_tables({name: {"fixed": {f"{name}_efac": 1.0}}}, {}, {name: True})
    (row,) = csv.DictReader(tables["tables/noise.csv"].splitlines(keepends=True))
    assert row["pulsar"].removeprefix("'") == name and not row["pulsar"].lstrip().startswith(tuple("=+-@"))
    cell = tables["tables/noise.tex"].splitlines()[4].split(" & {efac}")[0][1:-1]
    for escape in (
        r"\textbackslash{}",
        r"\textasciitilde{}",
        r"\textasciicircum{}",
        *(f"\\{c}" for c in "&%$#_{}"),
    ):
        cell = cell.replace(escape, "")
    assert not set(cell) & set("\\{}$&#^_~%")


def test_la_forge_finds_the_best_draw_and_plots_the_free_spectrum(folder):
    pta = ef.models.hd(ef.load("psrs"), n_gwbfreqs=2, red_noise=False, psd="spectrum")
    posterior = ef.sample_posterior(pta, "post", ess=30, seed=0)
    from_folder = Core(chaindir="post/", burn=0)
    from_folder.set_rn_freqs()
    for core in (posterior.to_core(), ef.Posterior.load("post").to_core(), from_folder):
        best, axes = core.get_map_dict(), Figure().subplots()
        x = np.array([best[name] for name in pta.param_names])
        assert best["lnpost"] == pytest.approx(pta.get_lnlikelihood(x) + pta.get_lnprior(x), abs=0.01)
        assert core.burn == 0 and len(core.chain) == posterior.samples[..., 0].size
        plot_free_spec(core, axes, "gw_log10_rho", verbose=False)
        span = np.ptp(np.concatenate([psr.toas for psr in ef.load("psrs")]))
        np.testing.assert_allclose(axes.lines[0].get_xdata().astype(float), [1 / span, 2 / span])
