"""The README and the manual: their code runs, and their commands and options exist."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import enterprise_franken
from enterprise_franken import cli, work_offline

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in TUTORIALS],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch, request):
    code = blocks(page, "python")
    if any('"data/' in block for block in code):
        (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: work_offline(None))
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(code, start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    used = [
        value
        for value in namespace.values()
        if "enterprise_franken" in repr(getattr(value, "__module__", value))
    ]
    assert used, "the page's code does not use the package"


def commands_in(text):
    lines = re.findall(r"(?:^|\s)franken (.*)", text.replace("\\\n", " "))
    return [shlex.split(line, comments=True) for line in lines]


#: What each tutorial tells its reader to expect, as a condition on its variables.
CLAIMS = {
    "enterprise.md": "np.isclose(amplitude2 / error, ef.optimal_statistic(fast, draw).snr, atol=1e-5)",
    "releases.md": "found['pulsars'] == 5 and abs(found['bayes_factor']['ln_b']) < 2",
    "new-data.md": "abs(step['mjd'] - 57000) < 40 and 0.8 < abs(step['size']) * 1e6 < 1.2"
    " and not result['faults']['findings']"
    " and abs(result['combined']['fixed_gamma']['log10_A'] + 14.5) < 0.3",
    "spectrum.md": "posterior.converged and refit.ln_likelihood(np.array([-14, 13 / 3]))"
    " < refit.ln_likelihood(np.array([-16, 13 / 3])) - 5",
    "binary.md": "result['p_value'] < 1e-3 and abs(result['best']['frequency'] / 1.5e-8 - 1) < 0.03"
    " and abs(result['best']['ra'] - 2) < 0.3",
}


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: f"tutorials-{page.stem}")
def test_a_tutorial_gives_its_figures_and_its_result(page, tmp_path, monkeypatch, request):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    request.addfinalizer(lambda: plt.close("all"))
    np.random.seed(0)
    for language, block in re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        for words in commands_in(block) if language == "console" else ():
            if words[0] == "fetch":
                (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
            else:
                assert cli.main(words) == 0, words
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"\.\./img/(.*)\)", text))
    assert eval(CLAIMS[page.name], namespace | {"np": np})


def test_each_noise_model_file_in_the_manual_changes_the_model(tmp_path, data):
    psr = enterprise_franken.FrankenPulsar(data / "epta_dr2" / "J1713+0747.feather")
    files = [text for text in blocks(ROOT / "docs" / "noise-models.md", "toml") if "[[release]]" not in text]
    assert len(files) > 4
    usual = list(map(repr, enterprise_franken.models.single_pulsar(psr).params))
    for text in files:
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        changed = enterprise_franken.models.single_pulsar(psr, noise_model=tmp_path / "model.toml")
        assert list(map(repr, changed.params)) != usual, text


def test_every_command_in_the_manual_parses():
    commands = commands_in("\n".join(block for page in PAGES for block in blocks(page, "console")))
    assert len(commands) > 8
    for argv in commands:
        assert callable(cli._parser(argv).parse_args(argv).run)


def test_the_api_page_and_the_readme_list_everything():
    api, readme = ((ROOT / name).read_text(encoding="utf-8") for name in ("docs/api.md", "README.md"))
    assert [name for name in enterprise_franken.__all__ if f"::: enterprise_franken.{name}" not in api] == []
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
