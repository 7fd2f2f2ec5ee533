"""The README and the manual: their code runs, and their commands and options exist."""

import re
import shlex
from pathlib import Path

import pytest

import enterprise_franken
from enterprise_franken import cli, work_offline

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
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


def test_every_command_in_the_manual_parses():
    text = "\n".join(block for page in PAGES for block in blocks(page, "console")).replace("\\\n", " ")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"(?:^|\s)franken (.*)", text)]
    assert len(commands) > 8
    for argv in commands:
        assert callable(cli._parser(argv).parse_args(argv).run)


def test_the_api_page_and_the_readme_list_everything():
    api, readme = ((ROOT / name).read_text(encoding="utf-8") for name in ("docs/api.md", "README.md"))
    assert [name for name in enterprise_franken.__all__ if f"::: enterprise_franken.{name}" not in api] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
