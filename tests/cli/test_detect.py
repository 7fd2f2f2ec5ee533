import base64
import json
import re
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import red_arrays as red
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic

from enterprise_franken import FrankenPulsar, cli, models
from enterprise_franken.pulsar import load_pulsars, split_datasets
from enterprise_franken.report._detection_page import _probability, _with_error, render_page

NAMES = red.names(5)
PARAMS = red.point(NAMES, log10_A=-13.3)
OPTIONS = ["-O", "n_gwbfreqs=3", "-O", "n_rnfreqs=8"]
MARKUP = "<script>alert(1)</script> $\\bad{$"


def save(folder, name, labels, *, reverse=False):
    datasets = red.observe(name, PARAMS, seed=4, datasets=len(labels))
    if reverse:
        red.set_residuals(datasets[-1], -datasets[-1].residuals)
    FrankenPulsar(dict(zip(labels, datasets, strict=True))).to_feather(folder / f"{name}.feather")


def franken(*words):
    return cli.main([str(word) for word in words])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detect")
    for name in NAMES[:4]:
        save(folder / "psrs", name, ["north", "south"], reverse=name == NAMES[1])
    save(folder / "psrs", NAMES[4], ["north", "lone"])
    assert (
        franken("sample", folder / "psrs", "-o", folder / "chain", "--steps", 400, "--seed", 1, *OPTIONS) == 0
    )
    extras = ["--lite", "--covariance", "--chain", folder / "chain", "--draws", 10, "--bins", 4]
    assert franken("detect", folder / "psrs", "-o", folder / "report", *extras) == 0
    return folder


@pytest.fixture
def result(folder):
    return json.loads((folder / "report" / "result.json").read_text(), parse_constant=pytest.fail)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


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
    assert sum(link.startswith("data:") for link in page.links) == 6
    assert {link[1:] for link in page.links if link[0] == "#"} <= set(re.findall(r'id="(\w+)"', text))
    assert any("lone has one pulsar" in warning for warning in result["warnings"])
    assert any("sign reversed" in warning for warning in result["warnings"])
    assert all(warning in page.text for warning in result["warnings"])
    assert (folder / "report" / "hellings_downs.png").read_bytes().startswith(b"\x89PNG")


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
    fixed = ["-O", "gamma_common=13/3", "-O", "log10_A_common=-14"]
    assert franken("detect", tmp_path / "psrs", "-o", tmp_path / "out", *OPTIONS, *fixed) == 0
    assert re.search(r"combined +2 +-14.00 +4.33", capsys.readouterr().out)
    assert "nothing to compare" in (tmp_path / "out" / "index.html").read_text(encoding="utf-8")


def test_mistakes_are_refused_and_nothing_is_written(folder, tmp_path, capsys):
    psrs, chain = folder / "psrs", ["--chain", folder / "chain"]
    shutil.copytree(folder / "chain", tmp_path / "foreign", ignore=shutil.ignore_patterns("run.json"))
    for words, message in [
        ([psrs, "-O", "components=3"], "n_gwbfreqs"),
        ([psrs, "--bins", 0], "--bins"),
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


def test_numbers_are_rounded_for_reading():
    assert _probability(9.96e-8) == "1.0 × 10<sup>−7</sup>"
    assert _probability(0.5) == "0.50"
    assert _with_error(-4.567e-30, 8e-32) == "(−4.57 ± 0.08) × 10<sup>−30</sup>"
