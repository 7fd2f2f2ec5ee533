"""Compressed files, and releases in archives."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from partim_files import assert_true_residuals, par_text, tim_text, write, write_clocks
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenWarning, Source, combine
from enterprise_franken.cli import main
from enterprise_franken.pulsar import dataset_info, load_pulsars
from enterprise_franken.readers import offline_within
from enterprise_franken.readers._text import read_text
from enterprise_franken.readers.release import _archive

NAMES = ["J0100+0100", "J0200+0200"]


@pytest.fixture(autouse=True)
def release(tmp_path, monkeypatch):
    """src/v1/data holds two feathers and their noise. No temporary file may be left behind."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    noise = {f"{name}_{band}_GUPPI_efac": 2.0 for name in NAMES for band in "LS"}
    folder = write(Path("src/v1/data/noise.json"), json.dumps(noise)).parent
    for name in NAMES:
        make_pulsar(name, n_epochs=8, noise=False).to_feather(f"{folder}/{name}.feather")
    yield folder
    assert not list((tmp_path / "tmp").iterdir())


def pack(path, module=gzip, ending=".gz", keep=False):
    Path(f"{path}{ending}").write_bytes(module.compress(path.read_bytes()))
    if not keep:
        path.unlink()


def assert_whole(psrs):
    assert [psr.name for psr in psrs] == NAMES
    for psr in psrs:
        np.testing.assert_array_equal(psr.residuals, make_pulsar(psr.name, n_epochs=8).residuals)
        assert psr.noisedict[f"{psr.name}_L_GUPPI_efac"] == 2


@pytest.mark.parametrize(("module", "ending"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".XZ")])
def test_compressed_data_and_noise_files(release, module, ending):
    pack(release / f"{NAMES[0]}.feather", module, ending)
    pack(release / f"{NAMES[1]}.feather", module, ending, keep=True)
    pack(release / "noise.json", module, ending)
    assert_whole(combine({"a": release}))

    damaged = release / f"{NAMES[0]}.feather{ending}"
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with pytest.raises(FrankenError, match=f"{ending} is truncated"):
        combine({"a": release})


def test_a_compressed_file_that_differs_from_the_plain_one_is_not_passed_over(release):
    (release / f"{NAMES[0]}.feather.gz").write_bytes(gzip.compress(b"other"))
    with pytest.raises(FrankenError, match="could be any of"):
        combine({"a": release})


def test_compressed_par_tim_and_included_files_in_an_archive():
    pack(write(Path("c/J0030+0451.par"), par_text("NTOA 99")))
    pack(write(Path("c/J0030+0451.tim"), "INCLUDE tims/in.tim\n"))
    pack(write(Path("c/tims/in.tim"), tim_text()))
    shutil.make_archive("c", "zip", "c")
    with (
        offline_within(write_clocks(Path("clock"))),
        pytest.warns(FrankenWarning, match=r"\(c.zip/J0030\+0451.par.gz\).*NTOA is 99"),
    ):
        (psr,) = combine({"c": "c.zip"}, timing_package="pint")
    assert_true_residuals(psr)
    assert "c.zip/J0030+0451.par.gz" in psr.warnings[0]


def test_a_text_file_may_not_unpack_beyond_its_limit():
    Path("a.tim.gz").write_bytes(gzip.compress(b" " * 2**22))
    with pytest.raises(FrankenError, match="more than the limit of 2 MiB"):
        read_text("a.tim.gz", limit=2**21)


@pytest.mark.parametrize("form", ["zip", "gztar", "tar", "xztar"])
def test_an_archive_is_read_as_its_folder_is(form):
    archive = Path(shutil.make_archive("downloads/dr1", form, "src")).relative_to(Path.cwd())
    assert main(["combine", str(archive), "-o", "psrs"]) == 0
    psrs = load_pulsars("psrs")
    assert_whole(psrs)
    assert list(dataset_info(psrs[0])["dr1"].provenance.files) == [
        f"{archive}/v1/data/{name}" for name in (f"{NAMES[0]}.feather", "noise.json")
    ]
    for data in ("downloads", "downloads/dr*", f"{archive}/v1/*/J0*"):
        assert_whole(combine({"a": data}))

    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 2])
    with pytest.raises(FrankenError, match=f"{archive} is truncated"):
        combine({"a": archive}, on_error="skip")


def test_a_tar_file_cut_between_two_members_is_refused():
    with tarfile.open(shutil.make_archive("dr1", "tar", "src")) as tar:
        cut = tar.getmember(f"./v1/data/{NAMES[1]}.feather").offset
    Path("dr1.tar").write_bytes(Path("dr1.tar").read_bytes()[:cut])
    with pytest.raises(FrankenError, match="no end mark"):
        combine({"a": "dr1.tar"})


def test_an_archive_of_several_releases_needs_a_choice(release):
    shutil.copytree(release, "src/v1/other")
    (release / "noise.json").rename("src/values.json")
    shutil.make_archive("dr1", "zip", "src")
    with pytest.raises(FrankenError, match=r"dr1.zip/v1/data, dr1.zip/v1/other"):
        combine({"a": "dr1.zip/v1"})
    assert_whole(combine({"a": Source("dr1.zip/v1/data", noise="dr1.zip/values.json")}))


def add(tar, name, kind=tarfile.REGTYPE, target=""):
    member = tarfile.TarInfo(name)
    member.type, member.linkname = kind, target
    tar.addfile(member, io.BytesIO())


@pytest.mark.parametrize("name", ["../../../outside", "{}/outside"])
def test_no_member_is_written_outside_its_folder(tmp_path, name):
    with tarfile.open("a.tgz", "w:gz") as tar, zipfile.ZipFile("a.zip", "w") as zipped:
        add(tar, name.format(tmp_path))
        zipped.writestr(name.format(tmp_path), "")
    for archive in ("a.tgz", "a.zip"):
        with pytest.raises(FrankenError, match="outside its own folder"):
            combine({"a": archive})
    assert not Path("outside").exists()


def test_links_are_followed_only_to_files_of_the_archive(release, tmp_path):
    with tarfile.open("a.tar", "w") as tar:
        add(tar, "door", tarfile.SYMTYPE, str(tmp_path))
        add(tar, "door/outside")
        tar.add(release, "store")
        for file in release.iterdir():
            add(tar, f"linked/{file.name}", tarfile.SYMTYPE, f"../store/{file.name}")
    with pytest.warns(FrankenWarning, match=r"1 links in a.tar .*door"):
        assert_whole(combine({"a": "a.tar/linked"}))
    assert not Path("outside").exists()


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_MEMBERS"])
def test_an_archive_may_not_unpack_beyond_the_limits(monkeypatch, limit):
    monkeypatch.setattr(_archive, limit, 2)
    with pytest.raises(FrankenError, match="more than the limit"):
        combine({"a": shutil.make_archive("dr1", "zip", "src")})


@pytest.mark.parametrize("name", ["J0300+0300.feather.zst", "J0300+0300.npz", "more.tar.gz", "new.par.part"])
def test_other_files_that_look_like_data_are_named(release, name):
    for harmless in ("README", "plot.png", "J0300+0300.pdf", f"{NAMES[0]}.feather.bak"):
        write(release / harmless, "")
    write(release / name, "")
    for data in (release, f"{release}/*"):
        with pytest.warns(FrankenWarning) as caught:
            psrs = combine({"a": data})
        (text,) = {str(warning.message) for warning in caught}
        assert f"look like data: {release / name}. " in text
        assert psrs[0].warnings == (text,)
