"""The full `franken detect`. Sampling is slow, so the tests share one search, stopped once and resumed."""

import json
import re
import shutil

import numpy as np
import pytest
from enterprise.signals.signal_base import PTA
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from reports import MARKUP, NAMES, OPTIONS, Page, contents, franken, result_in, save
from scipy import special

from enterprise_franken import Posterior, inference, load, models
from enterprise_franken.report import ReportFolder
from enterprise_franken.report._detection_page import render_page
from enterprise_franken.report._summary import verdict

pytestmark = pytest.mark.slow
SETTINGS = [*OPTIONS, "-O", "red_noise=false", "--ess", 100, "--draws", 60, "--bins", 3]
KEYWORDS = {"n_gwbfreqs": 3, "n_rnfreqs": 8, "red_noise": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    for name in NAMES[:4]:
        save(folder / "psrs", name, ["north", "south"])
    command, write = ["detect", folder / "psrs", "-o", folder / "report", *SETTINGS], ReportFolder.write

    def write_and_stop(self, result):
        write(self, result)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ReportFolder, "write", write_and_stop)
        patch.setattr(inference, "fit_map", lambda *_, **__: pytest.fail("fitted before the first page"))
        assert franken(*command) == 130
    shutil.copytree(folder / "report", folder / "first")
    factors, real = [], inference.run_bayes_factor
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inference, "run_bayes_factor", lambda *given: factors.append(1) or real(*given))
        assert franken(*command, "--resume") == 0
    assert len(factors) == 2, "only the releases' Bayes factors were left to compute"
    return folder


@pytest.fixture
def result(folder):
    return result_in(folder / "report")


def draws_of(folder, count):
    posterior = Posterior.load(folder)
    rows = np.random.default_rng(1).choice(posterior.samples.reshape(-1, len(posterior.param_names)), count)
    return [dict(zip(posterior.param_names, row, strict=True)) for row in rows]


def test_the_first_page_has_the_combination_and_a_resumed_search_keeps_it(folder, result):
    first = result_in(folder / "first")
    assert {"north alone", "Free spectrum"} <= set(first["pending"]) and not result["pending"]
    assert "has not finished" in (folder / "first" / "index.html").read_text(encoding="utf-8")
    for entry in ("posterior", "hd_posterior", "marginalized", "bayes_factor"):
        assert first["combined"][entry] == result["combined"][entry] is not None


def test_the_first_page_does_not_wait_for_the_best_fit(folder, result):
    first = result_in(folder / "first")
    assert first["pending"][:2] == ["Best fit", "Agreement of datasets"]
    assert first.keys() == result.keys() and first["combined"].keys() == result["combined"].keys()
    assert [name for name, entry in result["combined"].items() if entry is None] == []
    text = Page((folder / "first" / "index.html").read_text(encoding="utf-8")).text
    assert "4 with several datasets" in text and "Still being computed: Agreement of datasets" in text


def test_a_resumed_search_that_is_stopped_leaves_a_finished_page(folder, tmp_path, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    report = shutil.copytree(folder / "report", tmp_path / "report")
    before = [(report / name).read_bytes() for name in ("index.html", "result.json")]
    monkeypatch.setattr(inference, "fit_map", stop)
    assert franken("detect", folder / "psrs", "-o", report, *SETTINGS, "--resume") == 130
    assert [(report / name).read_bytes() for name in ("index.html", "result.json")] == before


def test_snr_and_bayes_factor_against_the_stock_packages(folder, result):
    psrs, combined = load(folder / "psrs"), result["combined"]
    draws = draws_of(folder / "report" / "posteriors" / "combined" / "curn", 300)
    curn, hd = (build(psrs, **KEYWORDS, tm_marg=False) for build in (models.curn, models.hd))
    peer = OptimalStatistic(psrs, pta=curn, gamma_common=None)
    snr = [np.divide(*peer.compute_os(draw)[3:]) for draw in draws]
    assert combined["marginalized"]["snr_mean"] == pytest.approx(
        np.mean(snr), abs=4 * np.std(snr) / np.sqrt(50)
    )
    assert combined["marginalized"]["snr_std"] == pytest.approx(np.std(snr), rel=0.4)
    weights = [PTA.get_lnlikelihood(hd, draw) - PTA.get_lnlikelihood(curn, draw) for draw in draws]
    ln_b = special.logsumexp(weights) - np.log(len(draws))
    assert abs(ln_b) > 0.2
    assert combined["bayes_factor"]["ln_b"] == pytest.approx(ln_b, abs=0.1)


def test_each_analysis_is_of_its_own_posterior(folder, result):
    alone = {f"alone-{each['label']}": each["alone"] for each in result["releases"]}
    for name, analysis in {"combined": result["combined"], **alone}.items():
        for kind, entry in (("curn", "posterior"), ("hd", "hd_posterior")):
            table = np.loadtxt(folder / "report" / "posteriors" / name / kind / "chain_1.txt")
            expected = np.quantile(table[:, 1], [0.05, 0.5, 0.95])
            np.testing.assert_allclose(analysis[entry]["quantiles"]["gw_log10_A"], expected)
            assert analysis[entry]["converged"] and analysis[entry]["min_ess"] >= 100
    assert result["converged"]
    assert result["tension"][0]["releases"] == ["north", "south"] and result["tension"][0]["sigma"] < 2


def test_every_section_has_its_figure_and_numbers(folder, result):
    combined, text = result["combined"], (folder / "report" / "index.html").read_text(encoding="utf-8")
    assert combined["nulls"]["phase_shifts"]["count"] == 10_000
    assert sum(combined["marginalized"]["pulsars"]["share"]) == pytest.approx(
        combined["marginalized"]["snr_mean"]
    )
    assert combined["curve"]["gamma"] == result["reference_gamma"]
    assert len(combined["free_spectrum"]["log10_rho"]) == 3
    names = re.findall(r"figures/(\w+)\.pdf", text)
    assert {"hellings_downs", "amplitude", "spectrum", "null", "shares", "dropout"} <= set(names)
    for name in names:
        assert (folder / "report" / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert json.loads((folder / "report" / "figures" / f"{name}.json").read_text())["version"] == 1
    assert "not converged" not in text
    assert {link[1:] for link in Page(text).links if link[0] == "#"} <= set(re.findall(r'id="(\w+)"', text))


def test_the_sentence_follows_the_numbers(result):
    def sentence(sigma, snr, ln_b):
        result["combined"]["marginalized"] |= {"sigma": sigma, "snr_mean": snr}
        result["combined"]["bayes_factor"] |= {"ln_b": ln_b}
        return verdict(result)

    assert re.search("show evidence for .* combining helped \\(", sentence(3.1, 9, 9))
    assert re.search("hint at .* by one measure only", sentence(2.9, 9, -9))
    assert re.search("no significant .* did not help", sentence(1, -9, -9))


def test_a_given_posterior_is_reused_and_what_is_cut_short_is_marked(folder, result, tmp_path, capsys):
    chain = ["--chain", folder / "report" / "posteriors" / "combined" / "curn"]
    assert franken("detect", folder / "psrs", "-o", tmp_path, *chain, "--max-minutes", 0, "--draws", 8) == 3
    short, lines = result_in(tmp_path), capsys.readouterr().out.splitlines()
    assert short["combined"]["posterior"] == result["combined"]["posterior"]
    assert not (tmp_path / "posteriors" / "combined" / "curn").exists()
    assert not short["combined"]["bayes_factor"]["converged"] and not short["converged"]
    rows = [line for line in lines if re.match(r"(combined|\w+ alone)  ", line)]
    assert len(rows) == 3 and all(row.endswith("NOT CONVERGED") for row in rows)
    table = (tmp_path / "index.html").read_text(encoding="utf-8").split("</table>")[0]
    assert [row.count("not converged") for row in table.split("<tr")[2:]] == [1, 5, 5]
    assert not json.loads((tmp_path / "figures" / "amplitude.json").read_text())["converged"]


def test_other_noise_values_are_refused(folder, tmp_path, capsys):
    psrs = shutil.copytree(folder / "psrs", tmp_path / "psrs", ignore=shutil.ignore_patterns(f"{NAMES[0]}*"))
    save(psrs, NAMES[0], ["north", "south"], efac=1.2)
    chain, before = folder / "report" / "posteriors" / "combined" / "curn", contents(folder / "report")
    for words in (
        ["-o", tmp_path / "out", "--chain", chain],
        ["-o", folder / "report", *SETTINGS, "--resume"],
    ):
        assert franken("detect", psrs, *words) == 1
        assert "the noise values" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert contents(folder / "report") == before


def test_nothing_is_cut_off_in_a_browser(result, chromium, tmp_path):
    from playwright.sync_api import sync_playwright

    result |= {"title": MARKUP, "command": "x" * 300, "warnings": [MARKUP]}
    result["combined"]["bayes_factor"]["converged"] = False
    (tmp_path / "index.html").write_text(render_page(result), encoding="utf-8")
    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("dialog", events.append)
        page.on("console", events.append)
        page.goto((tmp_path / "index.html").as_uri())
        page.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
        assert page.inner_text("h1") == MARKUP and not events
        assert page.eval_on_selector_all("img", "all => all.length && all.every(each => each.naturalWidth)")
        for width in (1280, 800, 360):
            page.set_viewport_size({"width": width, "height": 800})
            overflowing = page.eval_on_selector_all(
                "html, td, th, figure",
                "all => all.filter(each => each.scrollWidth > each.clientWidth + 1 "
                "|| each.getBoundingClientRect().right > innerWidth).map(each => each.innerText)",
            )
            assert overflowing == [], width
        assert (
            page.eval_on_selector("td", "cell => getComputedStyle(cell, '::before').content") == '"Pulsars"'
        )
