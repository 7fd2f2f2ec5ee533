"""The package as a whole: what importing it costs, and how it writes and reports."""

import subprocess
import sys

import pytest

import enterprise_franken
from enterprise_franken import FrankenError, cli
from enterprise_franken._output import atomic_path, check_output_folder


def test_import_and_help_load_nothing_heavy():
    script = (
        "import sys, enterprise_franken\n"
        "from enterprise_franken import cli\n"
        "for command in cli._COMMANDS: cli._parser([command]).format_help()\n"
        "print(sorted({'jax', 'pint', 'enterprise', 'matplotlib', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_every_public_name_resolves_and_has_a_docstring():
    assert [
        name for name in enterprise_franken.__all__ if not getattr(enterprise_franken, name).__doc__
    ] == []
    with pytest.raises(AttributeError, match="no attribute 'Pulsar'"):
        enterprise_franken.Pulsar  # noqa: B018


def test_an_interrupted_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    target = tmp_path / "result.json"
    target.write_text("old")
    with pytest.raises(FrankenError, match="--force"), atomic_path(target):
        pass
    with pytest.raises(KeyboardInterrupt), atomic_path(target, force=True) as partial:
        partial.write_text("ne")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.json", "old")]


def test_unusable_output_folders_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FrankenError, match="not empty"):
        check_output_folder(tmp_path)
    with pytest.raises(FrankenError, match="is a file, not a folder"):
        check_output_folder(tmp_path / "file" / "below")


def test_a_users_mistake_is_one_message_with_no_traceback(tmp_path, capsys):
    assert cli.main(["inspect", str(tmp_path / "nowhere")]) == 1
    error = capsys.readouterr().err
    assert "franken: error:" in error and "nowhere" in error and "Traceback" not in error
