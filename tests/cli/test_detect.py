"""`franken detect --quick`, its refusals, and its output folder."""

import base64
import errno
import json
import os
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
import red_arrays as red
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from reports import MARKUP, NAMES, OPTIONS, Page, contents, franken, result_in, save

from enterprise_franken import FrankenError, FrankenPulsar, models
from enterprise_franken.pulsar import load_pulsars, split_datasets
from enterprise_franken.pulsar._skipped import write_skipped
from enterprise_franken.readers import Failure
from enterprise_franken.report import ReportFolder, write_detection
from enterprise_franken.report._detection_page import render_page
from enterprise_franken.report._html import _probability, _with_error


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detect")
    for name in NAMES[:4]:
        save(folder / "psrs", name, ["north", "south"], reverse=name == NAMES[1])
    save(folder / "psrs", NAMES[4], ["north", "lone"])
    assert (
        franken("sample", folder / "psrs", "-o", folder / "chain", "--steps", 400, "--seed", 1, *OPTIONS) == 0
    )
    extras = ["--quick", "--lite", "--covariance", "--chain", folder / "chain", "--draws", 10, "--bins", 4]
    assert franken("detect", folder / "psrs", "-o", folder / "report", *extras) == 0
    return folder


@pytest.fixture
def result(folder):
    return result_in(folder / "report")


def test_numbers_equal_enterprise_extensions_at_the_reported_fit(folder, result):
    psrs = load_pulsars([folder / "psrs"])
    south = [split_datasets(psr)["south"] for psr in psrs[:4]]
    for members, found in [(psrs, result["combined"]), (south, result["releases"][1]["alone"])]:
        pta = models.curn(members, n_gwbfreqs=3, n_rnfreqs=8, tm_marg=False)
        *_, amplitude2, error = OptimalStatistic(members, pta=pta, gamma_common=None).compute_os(
            found["fit"]["params"]
        )
        assert found["hd"]["snr"] == pytest.approx(amplitude2 / error, abs=1e-5)
        assert found["toas"] == sum(len(psr.toas) for psr in members)


def test_result_describes_the_run(result):
    assert (result["format"], result["version"]) == ("enterprise_franken.detection", 1)
    assert result["model"]["n_gwbfreqs"] == 3
    assert result["quick"] and result["combined"]["posterior"] is None
    assert [(each["label"], each["pulsars"]) for each in result["releases"]] == [
        ("north", 5),
        ("south", 4),
        ("lone", 1),
    ]
    assert result["releases"][2]["alone"] is None
    assert result["methods"]["lite"]["toas"] == result["combined"]["toas"] / 2
    assert abs(result["methods"]["covariance"]["naive_snr"]) > abs(
        result["methods"]["covariance"]["hd"]["snr"]
    )
    assert sum(result["chain"]["snr"]["counts"]) == 10
    assert result["combined"]["binned"]["count"] == [3, 3, 2, 2]
    assert [each["name"] for each in result["agreement"] if not each["agrees"]] == [NAMES[1]]


def test_page_is_self_contained_and_shows_every_warning(folder, result):
    text = (folder / "report" / "index.html").read_text(encoding="utf-8")
    page = Page(text)
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 6 + len(result["faults"]["findings"])
    assert {link[1:] for link in page.links if link[0] == "#"} <= set(re.findall(r'id="(\w+)"', text))
    assert any("lone has one pulsar" in warning for warning in result["warnings"])
    assert any("sign reversed" in warning for warning in result["warnings"])
    assert all(" ".join(warning.split()) in page.text for warning in result["warnings"])
    assert "quick analysis" in page.text
    assert (folder / "report" / "hellings_downs.png").read_bytes().startswith(b"\x89PNG")


def test_faults_take_the_place_of_bayes_factors(result):
    found, text = result["faults"]["findings"], Page(render_page(result)).text
    assert {name for each in found for name in each["pulsars"]} == {NAMES[1]}
    assert all(each["description"] in text for each in found)
    assert f"moves the S/N by {result['faults']['effect']['snr']:+.2f}".replace("-", "−") in text
    assert "need a look" in text, "no finding accounts for a reversed sign"
    result["agreement"][1]["findings"] = ["the datasets prefer independent red noise"]
    assert "need a look" not in Page(render_page(result)).text
    del result["faults"]
    assert "need a look" in Page(render_page(result)).text


def test_a_short_chain_is_marked_wherever_it_shows(folder, result):
    assert not result["chain"]["converged"] and not result["converged"]
    assert any("Not converged" in warning for warning in result["warnings"])
    assert re.search(r"the S/N is \S+ ± \S+ not converged", Page(render_page(result)).text)
    assert not json.loads((folder / "report" / "figures" / "chain.json").read_text())["converged"]


def test_the_warnings_from_combining_are_on_the_page(result):
    result["pulsars"][2]["warnings"] = ["The releases disagree on PX."]
    assert f"{NAMES[2]}: The releases disagree on PX." in Page(render_page(result)).text


def test_a_strong_monopole_is_pointed_out(result):
    result["combined"]["joint"]["monopole"]["snr"], result["combined"]["joint"]["dipole"]["snr"] = 5.0, 1.0
    text = Page(render_page(result)).text
    assert "also hold a monopole, at S/N 5.0" in text
    assert "also hold a dipole" not in text


def test_users_text_stays_text(result):
    text = json.dumps(result | {"title": MARKUP, "command": MARKUP, "warnings": [MARKUP]})
    for name in ("south", NAMES[1]):
        text = text.replace(name, json.dumps(MARKUP)[1:-1])
    page = Page(render_page(json.loads(text)))
    assert "script" not in page.tags
    assert MARKUP in page.text
    for link in page.links:
        if link.startswith("data:"):
            assert (
                ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).find(".//{*}script") is None
            )


def test_two_pulsars_of_one_release(tmp_path, capsys):
    for name in NAMES[:2]:
        save(tmp_path / "psrs", name, ["only"])
    write_skipped(tmp_path / "psrs", [Failure("other", "J1+1", "J1+1.par has no F0.")])
    fixed = ["-O", "gamma_common=13/3", "-O", "log10_A_common=-14"]
    assert franken("detect", tmp_path / "psrs", "-o", tmp_path / "out", "--quick", *OPTIONS, *fixed) == 0
    assert re.search(r"combined +2 +-14.00 +4.33", capsys.readouterr().out)
    text = (tmp_path / "out" / "index.html").read_text(encoding="utf-8")
    assert "nothing to compare" in text and "Left out when combining: [other] J1+1.par has no F0." in text


@pytest.mark.slow
def test_a_spectral_index_on_its_bound_is_warned_of(tmp_path, capsys):
    white = red.point(NAMES, log10_A=-20) | {"gw_log10_A": -12, "gw_gamma": 12}
    for name in NAMES[:2]:
        psr = FrankenPulsar({"only": red.observe(name, white, seed=4)[0]})
        psr.to_feather(tmp_path / "psrs" / f"{name}.feather")
    options = [*OPTIONS, "-O", "red_noise=false"]
    assert franken("detect", tmp_path / "psrs", "-o", tmp_path / "out", "--quick", *options) == 0
    assert "spectral index is on the upper bound" in capsys.readouterr().err


def test_mistakes_are_refused_and_nothing_is_written(folder, tmp_path, capsys):
    psrs, chain = folder / "psrs", ["--chain", folder / "chain"]
    shutil.copytree(folder / "chain", tmp_path / "foreign", ignore=shutil.ignore_patterns("run.json"))
    other_noise = shutil.copytree(
        psrs, tmp_path / "other noise", ignore=shutil.ignore_patterns(f"{NAMES[0]}*")
    )
    save(other_noise, NAMES[0], ["north", "south"], efac=1.2)
    for words, message in [
        ([other_noise, *chain], "other noise values"),
        ([psrs, "--ess", "nan"], "--ess"),
        ([psrs, "--quick", "--resume"], "nothing for --resume"),
        ([psrs, "--force", "--resume"], "only one"),
        ([psrs, "-O", "psd=spectrum"], "Leave out psd"),
        ([psrs, "--device", "abacus"], "abacus"),
        ([psrs, "-O", "components=3"], "n_gwbfreqs"),
        ([psrs, "--bins", 0], "--bins"),
        ([psrs, "--shifts", "1e12"], "--shifts can be at most 10,000,000"),
        ([psrs, "--draws", "1e12"], "--draws can be at most 1,000,000"),
        ([psrs / f"{NAMES[0]}.feather"], "two pulsars"),
        ([psrs, "--chain", tmp_path / "absent"], "does not exist"),
        ([psrs, *chain, "-O", "n_gwbfreqs=5"], "sampled with n_gwbfreqs=3"),
        ([*sorted(psrs.iterdir())[:3], *chain], "other data"),
        (
            [psrs, "--chain", tmp_path / "foreign", *OPTIONS, "-O", "gamma_common=4"],
            "the model lacks gw_gamma",
        ),
    ]:
        assert franken("detect", *words, "-o", tmp_path / "out") == 1
        assert message in capsys.readouterr().err
        assert not (tmp_path / "out").exists()
    assert franken("detect", psrs, "-o", folder / "report") == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize("failing", [(os, "fsync"), (Path, "rename")])
def test_a_full_disk_leaves_the_old_report_whole(folder, result, tmp_path, monkeypatch, failing):
    report = shutil.copytree(folder / "report", tmp_path / "report")
    (report / "notes.txt").write_text("mine")
    before, real = contents(report), getattr(*failing)
    new = result | {"title": "Newer", "chain": None}
    for survivors in (0, 3, 12):
        calls = iter(range(1000))

        def fail_once(*arguments, calls=calls, survivors=survivors):
            if next(calls) == survivors:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*arguments)

        with monkeypatch.context() as patch, pytest.raises(FrankenError, match="No space left"):
            patch.setattr(*failing, fail_once)
            write_detection(new, report, force=True)
        assert contents(report) == before
    write_detection(new, report, force=True)
    assert result_in(report)["title"] == "Newer"
    assert set(before) - set(contents(report)) == {Path("figures/chain.json"), Path("figures/chain.pdf")}


def test_force_keeps_the_old_posteriors_until_it_has_a_report(result, tmp_path):
    (tmp_path / "posteriors" / "combined" / "old").mkdir(parents=True)
    with (
        pytest.raises(FrankenError, match="--resume"),
        ReportFolder(tmp_path, force=False, resume=False, samples=True).claim(),
    ):
        pass
    killed, old = (
        ReportFolder(tmp_path, force=True, resume=False, samples=True),
        tmp_path / "posteriors" / "combined" / "old",
    )
    with pytest.raises(FrankenError, match="would delete the chain"), killed.claim(str(old)):
        pass
    with killed.claim():
        (killed.posteriors() / "combined" / "new").mkdir(parents=True)
    assert old.exists()

    resumed = ReportFolder(tmp_path, force=False, resume=True, samples=True)
    with resumed.claim():
        assert resumed.posteriors() == killed.posteriors()
        resumed.write(result)
    assert resumed.posteriors() == tmp_path / "posteriors"
    assert [path.name for path in (tmp_path / "posteriors" / "combined").iterdir()] == ["new"]


def test_a_second_run_leaves_a_folder_in_use_alone(folder, tmp_path, capsys):
    first = ReportFolder(tmp_path, force=True, resume=False, samples=True)
    (tmp_path / "notes.txt").write_text("mine")
    with first.claim():
        (first.posteriors() / "combined").mkdir(parents=True)
        before = contents(tmp_path)
        for command in (["detect", folder / "psrs"], ["study", "--workers", 1]):
            assert franken(*command, "-o", tmp_path, "--force") == 1
            assert "Another run is writing" in capsys.readouterr().err
        assert contents(tmp_path) == before


def test_numbers_are_rounded_for_reading():
    assert _probability(9.96e-8) == "1.0 × 10<sup>−7</sup>"
    assert _probability(0.5) == "0.50"
    assert _with_error(-4.567e-30, 8e-32) == "(−4.57 ± 0.08) × 10<sup>−30</sup>"
