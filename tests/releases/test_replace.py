"""A new version of a release takes the old one's place."""

import numpy as np
import pytest
from reports import franken
from stock_reference import write_discovery_feather
from synthetic import make_pulsar

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning

NAMES = [f"J0{i}00+0000" for i in range(5)]


def release(folder, names, seed, *, cut=(), efac=()):
    folder.mkdir()
    for name in names:
        psr = make_pulsar(name, seed=seed, backends=(f"L{seed}_GUPPI",), start=54000 + 30 * seed)
        if name in cut:
            psr.filter_data(end_time=np.sort(psr.toas)[-5] / 86400 + 1e-3)
        values = {key: value + 0.5 * (name in efac and "efac" in key) for key, value in psr.noisedict.items()}
        write_discovery_feather(psr, folder / f"{name}.feather", values)
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    release(tmp_path / "a", NAMES[:4], 1)
    release(tmp_path / "b", NAMES[:3], 2)
    release(tmp_path / "update", [*NAMES[:2], NAMES[4]], 1, cut=NAMES[1:2], efac=NAMES[1:2])
    assert franken("combine", "a=a", "b=b", "-o", "psrs") == 0
    return tmp_path


@pytest.mark.parametrize("order", [1, -1])
def test_the_result_is_that_of_combining_the_new_version_afresh(folder, capsys, order):
    assert franken("combine", *["old=psrs", "a=update"][::order], "--replace", "a", "-o", "new") == 0
    said = capsys.readouterr().out
    for line in (
        f"{NAMES[0]}, a: unchanged.",
        f"{NAMES[1]}, a: 4 TOAs removed, other noise values.",
        f"{NAMES[2]} is no longer in a.",
        f"{NAMES[3]} is no longer in a, and is dropped.",
        f"{NAMES[4]} is new in a, with 60 TOAs.",
    ):
        assert line in said
    for ours, fresh in zip(ef.load("new"), ef.combine({"a": "update", "b": "b"}), strict=True):
        assert (ours.name, ours.datasets, ours.noisedict) == (fresh.name, fresh.datasets, fresh.noisedict)
        for field in ("toas", "residuals", "Mmat", "backend_flags"):
            np.testing.assert_array_equal(getattr(ours, field), getattr(fresh, field))


def test_only_the_changed_pulsars_noise_is_sampled_again(folder):
    options = {"n_gwbfreqs": 2, "n_rnfreqs": 3, "ess": 30, "seed": 1, "resume": True}
    before = ef.sample_noise(ef.load("psrs")[:2], "noise", **options)
    psrs = ef.combine({"old": "psrs", "a": "update"}, replace="a")[:2]
    with pytest.warns(FrankenWarning, match=r"sampled again[^,]*, [^:]*: J0100\+0000, as the TOAs"):
        after = ef.sample_noise(psrs, "noise", **options)
    assert [np.array_equal(before[name].samples, after[name].samples) for name in NAMES[:2]] == [True, False]


def test_a_label_that_cannot_be_replaced_is_refused(folder):
    with pytest.raises(FrankenError, match="give its new version under that label"):
        ef.combine({"old": "psrs", "new": "update"}, replace="a")
    with pytest.raises(FrankenError, match=r"no c to replace.*have: a, b"):
        ef.combine({"old": "psrs", "c": "update"}, replace="c")
    with pytest.raises(FrankenError, match="--replace LABEL"):
        ef.combine({"old": "psrs", "new": "update"})


def test_a_dataset_that_is_dropped_whole_is_named(folder):
    with pytest.warns(FrankenWarning, match=r"All of J0\d00\+0000 \(dataset new.* is dropped"):
        ef.combine({"old": "psrs", "new": "update"}, overlap="drop")


def test_a_source_that_has_changed_is_named_from_any_directory(folder, capsys, monkeypatch):
    assert franken("inspect", "psrs") == 0 and "have changed" not in capsys.readouterr().err
    (folder / "a" / f"{NAMES[1]}.feather").write_bytes(
        (folder / "update" / f"{NAMES[1]}.feather").read_bytes()
    )
    (folder / "a" / f"{NAMES[0]}.feather").unlink()
    monkeypatch.chdir(folder / "b")
    assert franken("inspect", "../psrs") == 0
    assert f"made from them: {folder / 'a' / NAMES[1]}.feather. " in capsys.readouterr().err
