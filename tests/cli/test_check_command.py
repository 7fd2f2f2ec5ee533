"""`franken check`, its folder, and the way from it to mended data."""

import errno
import json
import os
import shlex
import shutil

import faulty_arrays as faulty
import pytest
import red_arrays as red
from reports import MARKUP, Page, contents, franken

import enterprise_franken as ef
from enterprise_franken._output import sole_writer
from enterprise_franken.pulsar import read_edits
from enterprise_franken.report._check_folder import render_check

NAMES = red.names(2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, psrs = tmp_path_factory.mktemp("check"), faulty.simulate(NAMES, red.point(NAMES, log10_A=-14), 1)
    faulty.add(psrs, 2e-6, "A", 55500)
    psrs[1].residuals = psrs[1].residuals + 1e-5 * (psrs[1].toas == psrs[1].toas[7])
    for psr in psrs:
        psr.to_feather(folder / "psrs" / f"{psr.name}.feather")
    ef.sample_noise(psrs, folder / "noise", ess=40, seed=1, **faulty.OPTIONS)
    before = contents(folder / "psrs"), contents(folder / "noise")
    assert check(folder, folder / "check") == 0
    assert before == (contents(folder / "psrs"), contents(folder / "noise"))
    return folder


def check(folder, output, *more):
    return franken("check", folder / "psrs", "-o", output, "--noise", folder / "noise", *more)


def result_in(folder):
    return json.loads((folder / "check.json").read_text(), parse_constant=pytest.fail)


def test_the_page_has_a_figure_for_each_finding(folder):
    result, page = result_in(folder / "check"), Page((folder / "check" / "index.html").read_text("utf-8"))
    assert (result["format"], result["version"]) == ("enterprise_franken.check", 1)
    assert sorted(each["kind"] for each in result["findings"]) == ["outlier", "step"]
    assert [link[:18] for link in page.links] == ["data:image/svg+xml"] * 2
    assert all(each["description"] in page.text for each in result["findings"])


def test_the_advised_command_mends_the_data(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sorted(edit.action for edit in read_edits(folder / "check" / "edits.toml")) == ["drop", "jump"]
    assert franken(*shlex.split(result_in(folder / "check")["next_command"])[1:]) == 0
    for old, new, dropped in zip(ef.load(folder / "psrs"), ef.load("mended"), (0, 1), strict=True):
        assert new.Mmat.shape == (len(old.toas) - dropped, old.Mmat.shape[1] + 1)


def test_one_pulsar_replaces_a_check_only_by_force(folder, tmp_path, capsys, monkeypatch):
    output = shutil.copytree(folder / "check", tmp_path / "check")
    before = contents(output)
    assert check(folder, output) == 1 and "--force" in capsys.readouterr().err

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert check(folder, output, "--force", "--pulsar", NAMES[0]) == 1
    assert "No space left" in capsys.readouterr().err and contents(output) == before
    assert check(folder, output, "--force", "--pulsar", NAMES[0]) == 0
    assert [each["pulsars"] for each in result_in(output)["findings"]] == [NAMES[:1]]


def test_mistakes_are_refused_and_nothing_is_written(folder, tmp_path, capsys):
    for words, message in [
        (["--pulsar", "J9"], "no such pulsar"),
        (["-O", "n_rnfreqs=3"], "not of this model"),
    ]:
        assert check(folder, tmp_path / "out", *words) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
    with sole_writer(tmp_path):
        assert check(folder, tmp_path) == 1 and "Another run" in capsys.readouterr().err
    (tmp_path / "index.html").write_text("a report")
    assert check(folder, tmp_path, "--force") == 1 and "not of a check" in capsys.readouterr().err


def test_users_text_stays_text(folder):
    text = json.dumps(result_in(folder / "check") | {"command": MARKUP, "warnings": [MARKUP]})
    for name in ("north", NAMES[1]):
        text = text.replace(name, json.dumps(MARKUP)[1:-1])
    page = Page(render_check(json.loads(text)))
    assert "script" not in page.tags and f"dataset {MARKUP}" in page.text
