"""Finding a release's files. Only names matter here, so most files are empty."""

from pathlib import Path

import pytest
from partim_files import write

from enterprise_franken import FrankenWarning
from enterprise_franken.readers.release._layout import find_release, own_noise_files, release_noise_files

A, B = "J0030+0451", "B1937+21"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names):
    for name in names:
        write(Path("my [1st] release", name), "")
    return "my [1st] release"


def found(data):
    layout = find_release(data)
    assert layout.problems == []
    return [
        tuple(part.name for part in item) if isinstance(item, tuple) else item.name for item in layout.inputs
    ]


def problems(data):
    return "\n".join(find_release(data).problems)


@pytest.mark.parametrize(
    ("par", "tim"),
    [
        ("{0}/{0}.par", "{0}/{0}_all.tim"),
        ("{0}/{0}.DMX.par", "{0}/{0}_all.tim"),
        ("{0}/model.par", "{0}/toas.tim"),
        ("{0}.par", "{0}.tim"),
        ("{0}-2024-05.par", "{0}.tim"),
        ("{0}.PAR", "{0}.TIM"),
        ("{0}_NANOGrav_9yv1.gls.par", "{0}_NANOGrav_9yv1.tim"),
        ("par/{0}_PINT_20220302.nb.par", "tim/{0}_PINT_20220305.nb.tim"),
    ],
)
def test_usual_layouts(par, tim):
    release = make(*(form.format(name) for form in (par, tim) for name in (A, B)), "README", f"._{A}.par")
    expected = [tuple(Path(release, form.format(name)) for form in (par, tim)) for name in (B, A)]
    layout = find_release(release)
    assert (layout.inputs, layout.problems) == (expected, [])


def test_single_telescope_variants_are_not_pulsars_but_cluster_letters_are():
    names = [B, f"{B}ao", f"{B}gbt", "J1824-2452A", "J1824-2452B"]
    release = make(*(f"{kind}/{name}_PINT.nb.{kind}" for name in names for kind in ("par", "tim")))
    assert [par.split("_")[0] for par, _ in found(release)] == [B, "J1824-2452A", "J1824-2452B"]
    assert found(f"my*/par/{B}ao*.par") == [(f"{B}ao_PINT.nb.par", f"{B}ao_PINT.nb.tim")]


def test_included_and_unused_tim_files_are_not_candidates():
    release = make(f"{A}/{A}.par", f"{A}/{A}_EFF.tim", f"{A}/tims/OLD.tim")
    write(Path(release, A, f"{A}_all.tim"), f"INCLUDE {A}_EFF.tim\n")
    assert found(release) == found(Path(release, A)) == [(f"{A}.par", f"{A}_all.tim")]


def test_two_par_files_are_settled_by_a_glob():
    release = make(f"{A}/{A}.par", f"{A}/{A}.DMX.par", f"{A}/{A}_all.tim")
    assert f"{A}.DMX.par" in problems(release) and "Choose with a glob" in problems(release)
    assert found(f"{release}/*/*.DMX.par") == [(f"{A}.DMX.par", f"{A}_all.tim")]


def test_two_tim_files_are_settled_by_a_glob():
    release = make(f"{A}.par", f"{A}.tim", f"{A}_new.tim")
    assert f"{A}_new.tim" in problems(release)
    assert found("my*/*_new.tim") == found(("my*/*.par", "my*/*_new.tim")) == [(f"{A}.par", f"{A}_new.tim")]


def test_narrowband_and_wideband_pairs_are_settled_by_their_par_files():
    make(*(f"{A}.{band}.{kind}" for band in ("nb", "wb") for kind in ("par", "tim")))
    assert found("my*/*.wb.par") == [(f"{A}.wb.par", f"{A}.wb.tim")]


def test_nothing_is_skipped_silently():
    release = make(f"{A}.par", f"{B}.tim", "J1909-3744.h5", "J1909-3744.feather", "J1713+0747/README")
    text = problems(release)
    for problem in (
        f"{A}.par has no tim",
        f"{B}.tim has no par",
        "J1909-3744 could be",
        "J1713+0747 is named",
    ):
        assert problem in text
    assert "does not exist" in problems("absent")
    assert "matches no pulsar file" in problems("absent/*.par")
    assert "no pulsars" in problems([])


def test_nanogravs_top_folder_stands_for_its_narrowband_data():
    names = [
        f"{band}/{kind}/{A}.{band[0]}b.{kind}"
        for band in ("narrowband", "wideband")
        for kind in ("par", "tim")
    ]
    release = make(*(f"NANOGrav15yr/{name}" for name in (*names, "README", "clock/time_ao.dat")))
    assert found(release) == found(f"{release}/NANOGrav15yr") == [(f"{A}.nb.par", f"{A}.nb.tim")]


def test_deeper_folders_are_pointed_out():
    release = make(*(f"all/{part}/{A}.{kind}" for part in ("full", "new") for kind in ("par", "tim")))
    assert "Name the folder that you mean" in problems(release) and "all/full" in problems(release)
    make(f"narrowband/par/{A}.par", f"narrowband/tim/{A}.tim")
    make(f"{B}.feather")
    with pytest.warns(FrankenWarning, match="narrowband were not read"):
        assert found(release) == [f"{B}.feather"]


def test_pickles_must_be_named():
    release = make(f"{A}.pkl")
    assert "runs code" in problems(release) and "runs code" in problems("my*/*")
    assert found("my*/*.pkl") == found(Path(release, f"{A}.pkl")) == [f"{A}.pkl"]
    make(f"{B}.feather")
    with pytest.warns(FrankenWarning, match="runs code"):
        assert found(release) == [f"{B}.feather"]


def test_noise_files():
    shared = ["15yr_wn_dict.json", f"{B}_noise.txt", "noisefiles/red_dict.json", "noiseFiles_maxlike/a.json"]
    release = make(f"{A}/{A}.par", f"{A}/{A}.tim", f"{A}/noise.json", "config.json", "notes.txt", *shared)
    write(Path(release, "values.json"), '{"x_efac": 1}')
    for data in (release, "my*/*/*.par"):
        layout = find_release(data)
        assert set(release_noise_files(layout)) == {Path(release, name) for name in (*shared, "values.json")}
        assert own_noise_files(layout, layout.inputs[0]) == [Path(release, A, "noise.json")]
