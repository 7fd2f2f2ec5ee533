"""Fetching from a host that cuts, refuses, throttles and serves the wrong file."""

import errno
import hashlib
import io
import os
import random
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from enterprise_franken import FrankenError
from enterprise_franken.fetch import fetch_release
from enterprise_franken.fetch._catalogue import parse

BLOCK = 1 << 16
BIG = random.Random(1).randbytes(5 * BLOCK + 17)
FILES = {"J1857+0943/tims/a b#.tim": b"hello\n", "all.zip": BIG}
ZIP = "/records/1/all.zip"


@pytest.fixture
def release(server):
    server.files = {f"/records/1/{path}": body for path, body in FILES.items()}
    # The first checksum is what `echo hello | git hash-object --stdin` prints.
    text = f"""
        format = 1
        title = "t"
        credit = "c"
        licence = "l"
        citation = "c"
        home = "h"
        [[sources]]
        url = "{server.url}/records/1/"
        [sources.files]
        "J1857+0943/tims/a b#.tim" = "git:ce013625030ba8dba906f756967f9e9ca394464a"
        "all.zip" = "md5:{hashlib.md5(BIG).hexdigest()}"
    """
    return parse("pta", text)


def held(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def starts(server):
    return [start for path, start in server.requests if path == ZIP]


def test_nothing_is_downloaded_twice(server, release, tmp_path):
    assert fetch_release(release, tmp_path) == 2
    assert fetch_release(release, tmp_path) == 0
    assert held(tmp_path / "pta") == FILES and len(server.requests) == 2
    (tmp_path / "pta" / "all.zip").unlink()
    assert fetch_release(release, tmp_path) == 1
    assert held(tmp_path / "pta") == FILES and len(server.requests) == 3
    assert not list(tmp_path.rglob("*.part"))


def test_a_cut_connection_is_resumed(server, release, tmp_path):
    server.faults[ZIP] = [{"cut": 2 * BLOCK}, {"cut": BLOCK}]
    fetch_release(release, tmp_path)
    assert held(tmp_path / "pta") == FILES and starts(server) == [0, 2 * BLOCK, 3 * BLOCK]


FAULTS = st.one_of(
    st.fixed_dictionaries({"cut": st.integers(0, len(BIG)), "no_ranges": st.booleans()}),
    st.fixed_dictionaries({"status": st.sampled_from([429, 500, 503])}),
)


@given(faults=st.lists(FAULTS, max_size=5), left=st.sampled_from([b"", b"junk", BIG[:9], BIG, BIG + b"x"]))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_passing_faults_and_leftovers_never_change_what_arrives(server, release, faults, left):
    server.faults[ZIP] = list(faults)
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / ".pta.part").mkdir()
        (Path(name) / ".pta.part" / "all.zip.part").write_bytes(left)
        fetch_release(release, Path(name))
        assert held(Path(name) / "pta") == FILES


def test_a_busy_host_gets_the_pause_that_it_asks_for(server, release, tmp_path):
    server.faults[ZIP] = [{"status": 429, "headers": {"Retry-After": text}} for text in ("40", "soon")]
    fetch_release(release, tmp_path)
    assert server.pauses == [40, 15] and held(tmp_path / "pta") == FILES


@pytest.mark.parametrize(
    ("status", "headers", "times", "pause"),
    [
        (429, {"Retry-After": "3"}, 20, 3),
        (503, {"Retry-After": "600"}, 2, 600),
        (403, {"Retry-After": "60"}, 1, 60),
        (429, {"Retry-After": "Sun, 09 Sep 2001 01:48:20 GMT"}, 1, 100),
        (403, {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": "1000000090"}, 1, 90),
    ],
)
def test_a_limit_on_the_rate_is_waited_out(
    server, release, tmp_path, monkeypatch, capsys, status, headers, times, pause
):
    for clock in ("time.time", "enterprise_franken.fetch._download.time"):
        monkeypatch.setattr(clock, lambda: 1e9)
    server.faults[ZIP] = [{"status": status, "headers": headers}] * times
    fetch_release(release, tmp_path)
    assert server.pauses == [pause] * times and held(tmp_path / "pta") == FILES
    assert (f"Waiting for {pause} s" in capsys.readouterr().err) == (pause >= 30)


def test_a_limit_that_names_no_pause_gets_minutes(server, release, tmp_path):
    server.faults[ZIP] = [{"status": 429}] * 10
    fetch_release(release, tmp_path)
    assert sum(server.pauses) > 600 and held(tmp_path / "pta") == FILES


@pytest.mark.parametrize("status", [400, 403, 501])
def test_a_refused_range_is_asked_for_whole(server, release, tmp_path, status):
    server.faults[ZIP] = [{"cut": BLOCK}, {"status": status}]
    fetch_release(release, tmp_path)
    assert held(tmp_path / "pta") == FILES and starts(server) == [0, BLOCK, 0]


def test_a_host_that_refuses_everything_does_not_cost_what_has_arrived(server, release, tmp_path):
    server.faults[ZIP] = [{"cut": BLOCK}, {"status": 403}, {"status": 403}]
    with pytest.raises(FrankenError, match="answered 403"):
        fetch_release(release, tmp_path)
    fetch_release(release, tmp_path)
    assert held(tmp_path / "pta") == FILES and starts(server) == [0, BLOCK, 0, BLOCK]


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([{"status": 404}], "all.zip: the host answered 404"),
        ([{"status": 429}] * 19, "answered 429.*again later"),
        ([{"status": 503}] * 6, "answered 503.*again later"),
        ([{"status": 429, "headers": {"Retry-After": "3600"}}], "pause of 3600 s"),
        ([{"cut": BLOCK, "no_ranges": True}] * 6, "connection was cut"),
        ([{"body": b"<html>Log in</html>"}] * 2, "does not have the checksum md5:"),
    ],
)
def test_a_failure_leaves_no_release_and_the_next_run_goes_on(server, release, tmp_path, faults, message):
    server.faults[ZIP] = list(faults)
    with pytest.raises(FrankenError, match=message):
        fetch_release(release, tmp_path)
    assert len(starts(server)) == len(faults)
    assert not (tmp_path / "pta").exists() and not list(tmp_path.rglob("all.zip"))
    fetch_release(release, tmp_path)
    assert held(tmp_path / "pta") == FILES and len(server.requests) == len(faults) + 2


def test_a_full_disk_is_named_and_not_retried(server, release, tmp_path, monkeypatch):
    def full(descriptor):
        if os.fstat(descriptor).st_size > BLOCK:
            os.ftruncate(descriptor, BLOCK)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(FrankenError, match="No space left on device"):
        patch.setattr(os, "fsync", full)
        fetch_release(release, tmp_path)
    assert not (tmp_path / "pta").exists()
    fetch_release(release, tmp_path)
    assert held(tmp_path / "pta") == FILES and starts(server) == [0, BLOCK]


def test_a_disk_that_fills_while_unpacking_leaves_no_half_folder(server, release, tmp_path, monkeypatch):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name in ("par/a.par", "tim/a.tim"):
            archive.addfile(tarfile.TarInfo(name))
    server.files[ZIP] = body = packed.getvalue()
    file = replace(release.files[1], path="all.tar.gz", checksum=f"md5:{hashlib.md5(body).hexdigest()}")
    release = replace(release, files=(file,), archive=file.path)

    def full(archive, member, path):
        Path(path).touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(FrankenError, match=r"unpack.*No space left"):
        patch.setattr(tarfile.TarFile, "makefile", full)
        fetch_release(release, tmp_path)
    assert not list(tmp_path.rglob("a.par"))
    assert fetch_release(release, tmp_path) == 0 and len(server.requests) == 1
    assert held(tmp_path / "pta" / "unpacked") == {"par/a.par": b"", "tim/a.tim": b""}


def test_a_users_edit_is_replaced_only_by_force(release, tmp_path):
    fetch_release(release, tmp_path)
    for name in ("all.zip", "mine.txt"):
        (tmp_path / "pta" / name).write_bytes(b"mine")
    with pytest.raises(FrankenError, match=r"other versions of all\.zip.*--force"):
        fetch_release(release, tmp_path)
    assert (tmp_path / "pta" / "all.zip").read_bytes() == b"mine"
    fetch_release(release, tmp_path, force=True)
    assert held(tmp_path / "pta") == {**FILES, "mine.txt": b"mine"}


def test_two_runs_do_not_write_one_folder(server, release, tmp_path):
    with FileLock(tmp_path / ".pta.lock"), pytest.raises(FrankenError, match="Another franken fetch"):
        fetch_release(release, tmp_path)
    assert server.requests == []


@pytest.mark.parametrize("mirror", ["", "data/copy", "http://", "http://[", "http://127.0.0.1/?a"])
def test_a_mirror_must_be_an_address(release, tmp_path, mirror):
    with pytest.raises(FrankenError, match="is not an address"):
        fetch_release(release, tmp_path, mirror=mirror)
