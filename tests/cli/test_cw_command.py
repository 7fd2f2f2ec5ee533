"""`franken cw` and its folder."""

import json
import shlex

import binary_arrays as binary
import pytest
from reports import Page, contents, franken

import enterprise_franken as ef
from enterprise_franken.detection.cw import Candidate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:These datasets have EFACs")]
SEARCH = ["--frequencies", 8e-9, 1.4e-8, "--seed", 1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cw")
    for psr in binary.array(6, n_epochs=30):
        ef.FrankenPulsar({"own": psr}).to_feather(folder / "psrs" / f"{psr.name}.feather")
    options = ["-O", "n_gwbfreqs=4", "-O", "n_rnfreqs=8", "-O", "dm_noise=false", "--seed", 1]
    assert franken("noise", folder / "psrs", "-o", folder / "noise", *options) == 0
    assert cw(folder, folder / "cw", *SEARCH) == 0
    return folder


def cw(folder, output, *more):
    return franken("cw", folder / "psrs", "-o", output, "--noise", folder / "noise", *more)


def result_in(folder):
    return json.loads((folder / "cw.json").read_text(), parse_constant=pytest.fail)


def test_the_folder_has_a_page_the_numbers_and_a_posterior(folder):
    result, page = result_in(folder / "cw"), Page((folder / "cw" / "index.html").read_text("utf-8"))
    assert (result["format"], result["version"]) == ("enterprise_franken.cw", 1)
    assert result["ln_b"] < 1 and result["p_value"] > 0.01
    assert [link[:14] for link in page.links] == ["data:image/png"] * 7
    assert "cw_log10_h" in ef.Posterior.load(folder / "cw" / "posterior").param_names
    assert franken("verify", folder / "cw") == 0


def test_a_stopped_search_resumes_to_the_same_numbers(folder, tmp_path, monkeypatch):
    sweep = Candidate.sweep

    def stopping(self, chains, count, key, *more):
        if key == (1, 7):
            raise KeyboardInterrupt
        return sweep(self, chains, count, key, *more)

    words = shlex.split(result_in(folder / "cw")["command"])[1:]
    words[words.index("-o") + 1] = tmp_path
    with monkeypatch.context() as patch:
        patch.setattr(Candidate, "sweep", stopping)
        assert franken(*words) == 130
    monkeypatch.setattr("enterprise_franken.detection.cw.scan_band", pytest.fail)
    assert franken(*words, "--resume") == 0
    first, second = result_in(folder / "cw"), result_in(tmp_path)
    assert [first[key] == second[key] for key in ("ln_b", "p_value", "best", "limits")] == [True] * 4


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (SEARCH, "Continue it with --resume"),
        (["--resume", "--frequencies", 1e-8], "its frequencies was"),
        (["--force", "--frequencies", 1, 100], "up to 200 cycles"),
        (["--force", "--position", 10, 100], "--position takes"),
        (["--force", "-O", "n_rnfreqs=5"], "is not of this model"),
    ],
)
def test_a_refusal_leaves_the_search_as_it_was(folder, more, message, capsys):
    before = contents(folder / "cw")
    assert cw(folder, folder / "cw", *more) != 0
    assert message in capsys.readouterr().err
    assert contents(folder / "cw") == before
