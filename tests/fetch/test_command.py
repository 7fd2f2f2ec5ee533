"""`franken fetch`, its catalogue, and completion in a shell."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from enterprise_franken import cli, fetch
from enterprise_franken.fetch import _catalogue
from enterprise_franken.fetch._checksum import matches

COPIES = {
    "ng15": "ng15",
    "epta_dr2": "epta_dr2",
    "ppta_dr3": "ppta_dr3_full",
    "inpta_dr2": "inpta_dr2",
    "clock": "clock",
}


def test_every_file_is_pinned_to_a_version_and_a_checksum():
    pinned = r"https://(raw\.githubusercontent\.com/[^/]+/[^/]+/[0-9a-f]{40}|zenodo\.org/records/\d+)/\S+"
    for release in fetch.catalogue().values():
        assert len({file.path for file in release.files}) == len(release.files) > 0
        for file in release.files:
            assert re.fullmatch(pinned, file.url)
            assert re.fullmatch(r"git:[0-9a-f]{40}|md5:[0-9a-f]{32}", file.checksum)


@pytest.mark.parametrize("name", COPIES)
def test_the_files_that_the_tests_read_are_the_pinned_ones(data, name):
    folder = data / COPIES[name]
    checksums = {file.path: file.checksum for file in fetch.catalogue()[name].files}
    files = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    assert files
    assert [path for path in files if not matches(path, checksums[str(path.relative_to(folder))])] == []


def test_the_printed_command_combines_what_a_mirror_served(data, server, tmp_path, monkeypatch, capsys):
    releases = {}
    for name in ("ng15", "epta_dr2"):
        release = fetch.catalogue()[name]
        files = tuple(file for file in release.files if file.path.startswith(("J1910+1256", "15yr")))
        releases[name] = replace(release, files=files)
        server.files |= {f"/pta/{name}/{file.path}": (data / name / file.path).read_bytes() for file in files}
    monkeypatch.setattr(_catalogue, "catalogue", lambda: releases)
    monkeypatch.setenv("FRANKEN_MIRROR", f"{server.url}/pta/")
    monkeypatch.chdir(tmp_path)
    assert cli.main(["fetch", "ng15", "epta_dr2", "-o", "my $data; it's"]) == 0
    printed = capsys.readouterr().out
    assert "The NANOGrav Collaboration" in printed and "CC BY 4.0" in printed and "A&A 678, A48" in printed
    assert cli.main(shlex.split(printed.split("Next: franken ")[1])) == 0
    assert "1 pulsar (1 shared" in capsys.readouterr().out


def test_the_official_archives_are_unpacked_for_the_printed_command(
    data, server, tmp_path, monkeypatch, capsys
):
    releases = {name: fetch.catalogue()[name] for name in ("epta_dr2_partim", "clock")}
    inside = tmp_path / "archive" / "EPTA-DR2" / "EPTA-DR2"
    shutil.copytree(data / "epta_dr2_partim" / "J1910+1256", inside / "DR2new+" / "J1910+1256")
    shutil.copytree(data / "epta_dr2_partim" / "noisefiles", inside / "noisefiles" / "DR2new+")
    shutil.make_archive(tmp_path / "EPTA-DR2", "zip", tmp_path / "archive")
    server.files["/epta_dr2_partim/EPTA-DR2.zip"] = body = (tmp_path / "EPTA-DR2.zip").read_bytes()
    server.files |= {f"/clock/{path.name}": path.read_bytes() for path in (data / "clock").iterdir()}
    for name, release in releases.items():
        files = [file for file in release.files if f"/{name}/{file.path}" in server.files]
        if release.archive:
            files = [replace(files[0], checksum=f"md5:{hashlib.md5(body).hexdigest()}")]
        releases[name] = replace(release, files=tuple(files))
    monkeypatch.setattr(_catalogue, "catalogue", lambda: releases)
    monkeypatch.chdir(tmp_path)
    assert cli.main(["fetch", "epta_dr2_partim", "-o", "d", "--mirror", server.url]) == 0
    assert cli.main(shlex.split(capsys.readouterr().out.split("Next: franken ")[1])) == 0
    printed = capsys.readouterr().out
    assert "epta: 1 pulsar" in printed and "No noise values" not in printed


def test_clock_files_come_with_par_and_tim_files(server, tmp_path, monkeypatch, capsys):
    releases = {name: replace(release, files=()) for name, release in fetch.catalogue().items()}
    monkeypatch.setattr(_catalogue, "catalogue", lambda: releases)
    monkeypatch.chdir(tmp_path)
    assert cli.main(["fetch", "epta_dr2", "inpta_dr2", "inpta_dr2", "-o", "d", "--mirror", server.url]) == 0
    assert capsys.readouterr().out.endswith(
        "Next: franken combine epta=d/epta_dr2 inpta=d/inpta_dr2 --overlap drop --offline=d/clock -o psrs/\n"
    )


def test_the_list_and_mistakes_download_nothing(server, tmp_path, capsys):
    assert cli.main(["fetch", "--list"]) == 0
    assert capsys.readouterr().out.count("Licence:") == len(fetch.catalogue())
    assert cli.main(["fetch", "ng15", "../ng16", "-o", str(tmp_path), "--mirror", server.url]) == 1
    assert "no release '../ng16'. The releases are clock, " in capsys.readouterr().err
    assert cli.main(["fetch", "ng15", "--mirror", server.url]) == 1
    assert "-o data/" in capsys.readouterr().err
    assert server.requests == []


@pytest.mark.parametrize(
    ("line", "word"),
    [("franken fe", "fetch"), ("franken fetch pp", "ppta_dr3"), ("franken combine --offl", "--offline")],
)
def test_tab_completes(tmp_path, line, word):
    answer = tmp_path / "answer"
    asked = {"COMP_LINE": line, "COMP_POINT": str(len(line)), "_ARGCOMPLETE_STDOUT_FILENAME": str(answer)}
    environment = {**os.environ, **asked, "_ARGCOMPLETE": "1"}
    subprocess.run([sys.executable, "-m", "enterprise_franken"], env=environment, check=True)
    assert answer.read_text().split() == [word]


def test_the_completion_code_is_printed(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--completion", "bash"])
    assert re.search(r"complete .* franken", capsys.readouterr().out)
