"""combine, and the commands that write and list a folder of pulsars."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from partim_files import par_text, toa_line, write_clocks, write_pair
from synthetic import make_pulsar, sky_position

from enterprise_franken import FrankenError, FrankenWarning, MetaFrankenPulsar, Source, combine
from enterprise_franken._output import sole_writer
from enterprise_franken._progress_lines import ProgressLines
from enterprise_franken.cli import main
from enterprise_franken.pulsar import dataset_info, load_pulsars, missing_noise
from enterprise_franken.readers import offline_within

NAMES = ["J0100+0100", "J0200+0200", "J0300+0300"]


def pulsar(name, seed, **options):
    return make_pulsar(name, seed=seed, n_epochs=8, backends=(f"L{seed}_GUPPI", f"S{seed}_GUPPI"), **options)


@pytest.fixture
def releases(tmp_path, monkeypatch):
    """Folders a and b, which share one pulsar under two names. b's noise values are in a JSON file."""
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()
    Path("b").mkdir()
    for name in NAMES[:2]:
        psr = pulsar(name, 1)
        psr.to_feather(f"a/{name}.feather", noisedict=psr.noisedict)
    for psr in (
        pulsar("B0159+01", 2, radec=sky_position(NAMES[1]), noise=False),
        pulsar(NAMES[2], 2, noise=False),
    ):
        psr.to_feather(f"b/{psr.name}.feather")
    noise = {f"B0159+01_{band}2_GUPPI_efac": 2.0 for band in "LS"} | {f"{NAMES[2]}_L2_GUPPI_efac": 3.0}
    Path("b/noise.json").write_text(json.dumps(noise | {"B0159+01_L2_GUPPI_log10_t2equad": -6.0}))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_releases_are_matched_by_position(releases):
    psrs = combine({"a": "a", "b": Source(Path("b"), equad="tn")})
    assert [(psr.name, psr.datasets) for psr in psrs] == list(
        zip(NAMES, (["a"], ["a", "b"], ["b"]), strict=True)
    )
    assert psrs[1].noisedict[f"{NAMES[1]}_L2_GUPPI_log10_t2equad"] == pytest.approx(np.log10(1e-6 / 2))
    assert missing_noise(psrs[2]) == {"b": ["S2_GUPPI"]}
    assert combine({"b": "b", "a": "a"})[0].name == "B0159+01"


def test_a_fault_that_many_pulsars_share_is_stated_once():
    psrs = [pulsar(f"J0{hour}00+0100", 1, noise=False) for hour in range(1, 6)]
    noise = {f"{psr.name}_L1_GUPPI_log10_equad": -6.0 for psr in psrs}
    with pytest.raises(FrankenError) as refusal:
        combine({"a": Source(psrs, noise=noise)})
    assert str(refusal.value).count("is ambiguous") == 1
    assert all(psr.name in str(refusal.value) for psr in psrs)


def test_the_time_left_counts_only_the_lines_that_are_still_to_be_timed(releases, monkeypatch, capsys):
    """Feathers and cached pairs take next to no time, and a long pair takes longer than a short one."""
    pairs = [
        write_pair(
            Path(name), par_text(name=name, ra=f"{name[1:3]}:30:00"), map(toa_line, range(count)), name
        )
        for name, count in (("J0530+0451", 24), ("J0630+0451", 4), ("J0730+0451", 9))
    ]
    monkeypatch.setenv("FRANKEN_CACHE", "cache")
    monkeypatch.setattr(ProgressLines, "display", lambda bar, *_, **__: print(bar.desc, bar.n, bar.total))
    monkeypatch.setattr(ProgressLines, "update", lambda bar, n=1: print(bar.desc, "gains", n))
    with offline_within(write_clocks(Path("clock"))):
        combine({"c": pairs[2:]}, progress=False, timing_package="pint")
        combine({"a": "a", "c": pairs}, jobs=1, timing_package="pint")
    long, short = (sum(path.read_text().count("\n") for path in pair) for pair in pairs[:2])
    said = capsys.readouterr().out
    for line in (f"files 0 {long + short}", f"files gains {long}", f"files gains {short}", "Reading 0 2"):
        assert f"{line}\n" in said


def test_folders_whose_names_are_not_utf8(releases, capsys):
    folder = Path(os.fsdecode("Nançay".encode("latin-1")))
    try:
        Path("a").rename(folder)
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    assert main(["combine", f"a={folder}", "-o", f"{folder}.out"]) == 0
    assert main(["inspect", "--verbose", f"{folder}.out"]) == 0
    assert "Wrote 2 pulsars" in capsys.readouterr().out


def test_given_noise_replaces_the_files_beside_a_release(releases):
    (psr,) = combine({"b": Source("b/J03*", noise={f"{NAMES[2]}_S2_GUPPI_efac": 4.0})})
    assert psr.noisedict == {f"{NAMES[2]}_S2_GUPPI_efac": 4.0}


@settings(max_examples=10)
@given(st.lists(st.lists(st.sampled_from(NAMES), min_size=1, unique=True), min_size=1, max_size=3))
def test_every_toa_ends_up_in_its_own_pulsar(members):
    inputs = {f"r{seed}": [pulsar(name, seed) for name in names] for seed, names in enumerate(members)}
    psrs = {psr.name: psr for psr in combine(inputs)}
    assert list(psrs) == sorted({name for names in members for name in names})
    assert sum(len(psr.datasets) for psr in psrs.values()) == sum(map(len, members))
    for label, originals in inputs.items():
        for original in originals:
            psr = psrs[original.name]
            np.testing.assert_array_equal(psr.residuals[psr.flags["dataset"] == label], original.residuals)


def test_a_pickled_list_is_a_release(tmp_path):
    (tmp_path / "all.pkl").write_bytes(pickle.dumps([pulsar(name, 1) for name in NAMES]))
    assert [psr.name for psr in combine({"a": tmp_path / "all.pkl"})] == NAMES


def test_all_failures_are_reported_together(releases):
    Path(f"a/{NAMES[0]}.feather").write_bytes(b"")
    write_pair(Path("c"), lines=[toa_line(0, error="0")])
    write_pair(Path("c"), par_text()[:40], stem="J0437-4715")
    twice = [pulsar(NAMES[2], 5), pulsar(NAMES[2], 6)]
    with offline_within(write_clocks(Path("clock"))), pytest.raises(FrankenError) as refusal:
        combine({"a": "a", "c": "c", "d": "absent", "e": twice}, jobs=1)
    message = str(refusal.value)
    assert message.startswith("There are 5 problems")
    for cause in (
        ".feather is empty",
        "uncertainty is 0",
        "J0437-4715.par is empty",
        "[d] absent",
        "twice in e",
    ):
        assert cause in message


def test_skipping_leaves_out_what_fails_and_records_it(releases, capsys):
    Path("b/B0159+01.feather").write_bytes(b"")
    assert main(["combine", "a", "b", "-o", "psrs"]) == 1
    assert "--on-error skip" in capsys.readouterr().err
    assert main(["combine", "a", "b", "-o", "psrs", "--on-error", "skip"]) == 0
    assert "Left out B0159+01 of b" in capsys.readouterr().out
    assert [psr.datasets for psr in load_pulsars("psrs")] == [["a"], ["a"], ["b"]]
    (row,) = json.loads(Path("psrs/skipped.json").read_text())["skipped"]
    assert row == {"release": "b", "pulsar": "B0159+01", "reason": "b/B0159+01.feather is empty."}
    assert main(["inspect", "psrs"]) == 0
    assert "Left out: [b] b/B0159+01.feather is empty" in capsys.readouterr().out
    assert main(["combine", "a", "-o", "psrs", "--force"]) == 0
    assert not Path("psrs/skipped.json").exists()


def test_skipping_keeps_the_first_of_two_datasets_that_cannot_be_joined(releases):
    with pytest.warns(FrankenWarning, match=r"Left out: \[again\].*repeats observations"):
        psrs = combine({"a": "a", "again": ["a/J01*", pulsar(NAMES[2], 1)]}, on_error="skip")
    assert [psr.datasets for psr in psrs] == [["a"], ["a"], ["again"]]
    assert [len(psr.warnings) for psr in psrs] == [1, 0, 0]


def test_a_release_of_which_nothing_is_read_is_never_skipped(releases):
    with pytest.raises(FrankenError, match="absent does not exist"):
        combine({"a": "a", "b": "absent"}, on_error="skip")


def test_warnings_and_the_solar_wind_stay_with_the_pulsar(releases, capsys):
    write_pair(Path("c"), par_text("NE_SW 6", "NTOA 99"))
    clock = str(write_clocks(Path("clock")))
    assert main(["combine", "a", "c", "--offline", clock, "--timing-package", "pint", "-o", "psrs"]) == 0
    assert main(["combine", "old=psrs", "b", "-o", "more"]) == 0
    capsys.readouterr()
    psr, *others = load_pulsars("more")
    assert ["NTOA is 99" in text for text in psr.warnings] == [True]
    assert not any(other.warnings for other in others)
    assert dataset_info(psr)["c"].solar_wind == 6
    assert main(["inspect", "more"]) == 0
    assert psr.warnings[0] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (["a"], {}, "dictionary of releases"),
        ({"": "a"}, {}, "label"),
        ({"a": "a"}, {"jobs": 0}, "jobs"),
        ({"a": "a"}, {"on_error": "ignore"}, "on_error"),
        ({"a": "a"}, {"overlap": "maybe"}, "overlap"),
        ({"a": "a"}, {"equad": "tn"}, "Source"),
        ({"a": "a", "again": "a"}, {}, "There are 2 problems"),
    ],
)
def test_bad_arguments(releases, given, options, cause):
    with pytest.raises(FrankenError, match=cause):
        combine(given, **options)


def test_the_command_writes_what_combine_returns(releases, capsys):
    assert main(["combine", "first=a", "b", "--equad", "b=tn", "-o", "out/psrs"]) == 0
    assert "Wrote 3 pulsars (1 shared, 64 TOAs)" in capsys.readouterr().out
    expected = combine({"first": "a", "b": Source("b", equad="tn")})
    for saved, psr in zip(load_pulsars(["out/psrs"]), expected, strict=True):
        assert (saved.name, saved.datasets, saved.noisedict) == (psr.name, psr.datasets, psr.noisedict)
        np.testing.assert_array_equal(saved.Mmat, psr.Mmat)
    with pytest.raises(FrankenError, match="could be any of"):
        load_pulsars(["out/psrs", "a"])


def test_a_saved_folder_takes_a_new_release_in_place(releases):
    assert main(["combine", "a=a", "-o", "psrs"]) == 0
    assert main(["combine", "old=psrs", "b=b", "-o", "psrs", "--force"]) == 0
    assert [psr.datasets for psr in load_pulsars("psrs")] == [["a"], ["a", "b"], ["b"]]


def test_force_leaves_no_stale_pulsar_and_deletes_nothing_else(releases, capsys):
    assert main(["combine", "a", "b", "-o", "psrs"]) == 0
    Path("psrs/notes.txt").write_text("mine")
    before = contents("psrs"), contents("b")
    assert main(["combine", "a", "-o", "psrs"]) == 1
    assert main(["combine", "a", "-o", "b", "--force"]) == 1
    assert "did not write" in capsys.readouterr().err
    assert (contents("psrs"), contents("b")) == before
    assert main(["combine", "a", "-o", "psrs", "--force"]) == 0
    assert sorted(contents("psrs")) == [
        f"{NAMES[0]}.feather",
        f"{NAMES[1]}.feather",
        "notes.txt",
        "provenance.json",
    ]


@pytest.mark.parametrize(("owner", "step"), [(MetaFrankenPulsar, "to_feather"), (Path, "rename")])
def test_a_failed_write_changes_nothing(releases, monkeypatch, capsys, owner, step):
    assert main(["combine", "a", "-o", "psrs"]) == 0
    before = contents("psrs")
    real = getattr(owner, step)

    def fail_late(self, target):
        if Path(target).name in (f"{NAMES[2]}.feather", "new"):
            raise OSError(28, "No space left on device")
        return real(self, target)

    monkeypatch.setattr(owner, step, fail_late)
    assert main(["combine", "a", "b", "-o", "psrs", "--force"]) == 1
    assert main(["combine", "a", "b", "-o", "new"]) == 1
    assert capsys.readouterr().err.count("No space left") == 2
    assert contents("psrs") == before
    assert sorted(path.name for path in Path().iterdir()) == ["a", "b", "psrs"]


def test_one_run_at_a_time_writes_a_folder_and_a_failed_one_leaves_none(releases, capsys):
    with sole_writer(Path("psrs")):
        assert main(["combine", "a", "-o", "psrs"]) == 1
    assert "Another run is writing to psrs" in capsys.readouterr().err
    assert main(["combine", "a=nowhere", "-o", "new/psrs"]) == 1
    assert sorted(path.name for path in Path().iterdir()) == ["a", "b"]


def test_an_ambiguous_equad_with_no_backend_flag_is_named():
    psr = make_pulsar(n_epochs=4, backends=("", ""), noise=False)
    with pytest.raises(FrankenError, match="the EQUAD of the TOAs with no backend flag is ambiguous"):
        combine({"a": Source([psr], noise={f"{psr.name}_efac": 1.0, f"{psr.name}_log10_equad": -6.0})})


def test_a_folder_that_a_killed_run_left_is_refused(releases):
    assert main(["combine", "a", "-o", "psrs"]) == 0
    Path("psrs/.franken-unfinished").touch()
    with pytest.raises(FrankenError, match="incomplete"):
        load_pulsars("psrs")
    assert main(["combine", "a", "-o", "psrs", "--force"]) == 0
    assert len(load_pulsars("psrs")) == 2


def test_a_pulsars_name_stays_inside_the_folder(releases):
    pulsar("../../evil", 1).to_feather("one.feather")
    assert main(["combine", "x=one.feather", "-o", "psrs"]) == 0
    assert [psr.name for psr in load_pulsars("psrs")] == ["../../evil"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a=a", "--equad", "c=tn"], "the labels are a"),
        (["a=a", "--equad", "a=temponest"], "one of tn and t2"),
        (["a=a", "--noise", "a=absent.json"], "absent.json"),
        (["a="], "LABEL=PATH"),
        (["a=a", "--offline", "absent"], "clock files"),
    ],
)
def test_the_command_refuses_in_one_line(releases, capsys, arguments, cause):
    assert main(["combine", *arguments, "-o", "psrs"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("psrs").exists()


def test_inspect(releases, capsys):
    main(["combine", "a", "b", "-o", "psrs"])
    capsys.readouterr()
    assert main(["inspect", "psrs", "--verbose"]) == 0
    text = capsys.readouterr().out
    assert text.splitlines()[3].split()[:4] == [NAMES[1], "b", "(B0159+01)", "16"]
    assert f"missing noise values:\n  {NAMES[2]}, b: S2_GUPPI\n" in text
    assert "backend L2_GUPPI: 8 TOAs, efac 3" in text and "file: b/noise.json" in text

    assert main(["inspect", f"psrs/{NAMES[0]}.feather", "--json"]) == 0
    (dataset,) = json.loads(capsys.readouterr().out)["pulsars"][0]["datasets"]
    days = pulsar(NAMES[0], 1).toas / 86400
    assert (dataset["toas"], dataset["first_mjd"], dataset["last_mjd"]) == (16, days.min(), days.max())
