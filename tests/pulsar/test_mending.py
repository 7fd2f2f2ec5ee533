"""`combine --edits`: jumps, drifts and drops, against the same changes made by hand to stock pulsars."""

import json
import pickle
from math import inf
from pathlib import Path

import numpy as np
import pytest
from enterprise.pulsar import Pulsar
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather
from stock_reference import white_lnlikelihood, write_discovery_feather
from synthetic import DAY, make_pulsar

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning
from enterprise_franken.cli import main
from enterprise_franken.pulsar import (
    Edit,
    apply_edits,
    dataset_info,
    edits_text,
    read_edits,
    save_pulsars,
    split_datasets,
    telescopes_of,
)

A, B = "J0100+0100", "J0200+0200"
HEAD = 'format = "enterprise_franken.edits"\nversion = 1\n'


@pytest.fixture
def psrs():
    def dataset(name, seed, **options):
        return make_pulsar(name, seed=seed, **options)

    epta = {"backends": ("NRT.NUPPI.1484", "EFF.P217.1380"), "pta": "EPTA", "telescope": "unknown"}
    return [
        FrankenPulsar({"ng": dataset(A, 0, telescope="GB"), "epta": dataset(A, 1, **epta)}),
        FrankenPulsar({"ng": dataset(B, 0, telescope="gbt")}),
    ]


def by_hand(psr, columns=(), keep=slice(None)):
    """A stock pulsar with the same data, more columns and fewer TOAs."""
    stock = make_pulsar(psr.name)
    for name in ("toas", "residuals", "toaerrs"):
        setattr(stock, f"_{name}", getattr(psr, name)[keep])
    design = np.column_stack([psr.Mmat, *columns])[keep]
    stock._designmatrix, stock._flags = design[:, design.any(axis=0)], {"f": psr.backend_flags[keep]}
    stock.sort_data()
    return stock


def cases(psr):
    days, backends, mhz = psr.toas / DAY, psr.backend_flags, psr.freqs
    nancay, everything = backends == "NRT.NUPPI.1484", np.ones(len(days), dtype=bool)
    return {
        "step": (Edit("jump", telescopes=["ncy"], mjd=(55500, inf)), [nancay & (days >= 55500)], everything),
        "across": (
            Edit("jump", [A], mjd=(55000, 56000), chromatic_index=2),
            [(days >= 55000) * (days < 56000) * (1400 / mhz) ** 2],
            everything,
        ),
        "drift": (
            Edit("drift", dataset="epta", mjd=(55000, 56000)),
            [np.interp(days, [55000, 56000], [0, 1]) * np.char.count(backends, ".") / 2],
            everything,
        ),
        "drop": (Edit("drop", [A], mhz=(800, 900)), [], (mhz >= 900)),
        "dataset": (Edit("drop", dataset="epta"), [], np.char.endswith(backends, "GUPPI")),
    }


@pytest.mark.parametrize("case", ["step", "across", "drift", "drop", "dataset"])
def test_stock_enterprise_reads_the_edit_from_the_file(psrs, case, tmp_path):
    edit, columns, keep = cases(psrs[0])[case]
    noise = ef.merged_noisedict(psrs)
    before = white_lnlikelihood(psrs[0], noise)
    expected = white_lnlikelihood(by_hand(psrs[0], columns, keep), noise)
    apply_edits(psrs, [edit])[0].to_feather(tmp_path / "a.feather")

    ours = FrankenPulsar(tmp_path / "a.feather")
    for psr in (Pulsar(str(tmp_path / "a.feather")), ours, pickle.loads(pickle.dumps(ours))):
        assert white_lnlikelihood(psr, noise) == pytest.approx(expected, abs=1e-8)
    assert abs(expected - before) > 1 and white_lnlikelihood(psrs[0], noise) == before
    assert {entry["action"] for info in dataset_info(ours).values() for entry in info.edits} == {edit.action}


@pytest.mark.filterwarnings("ignore:No noise file says")
def test_the_backend_is_exact_with_a_column_across_datasets(psrs):
    pta = ef.models.single_pulsar(apply_edits(psrs, [edit for edit, _, _ in cases(psrs[0]).values()][:4])[0])
    fast = ef.accelerate(pta)
    for seed in range(3):
        np.random.seed(seed)
        x = np.hstack([p.sample() for p in pta.params])
        assert fast.get_lnlikelihood(x) == pytest.approx(pta.get_lnlikelihood(x), abs=1e-6)


def test_a_column_across_datasets_stays_one_when_combined_again(psrs):
    edit, (column,), _ = cases(psrs[0])["across"]
    edited = apply_edits(psrs, [edit])[0]
    more = FrankenPulsar(edited, {"new": make_pulsar(A, seed=5, backends=("X",), pta="PPTA")})
    (at,) = [at for at, name in enumerate(more.fitpars) if "EDIT_JUMP" in name]
    old = more.flags["dataset"] != "new"
    np.testing.assert_allclose(more.Mmat[old, at], column, rtol=1e-14)
    assert not more.Mmat[~old, at].any()
    assert [part.Mmat.shape[1] for part in split_datasets(more).values()] == [6, 6, 5]


def test_the_command_edits_one_pulsar_and_leaves_the_other_as_it_was(psrs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_pulsars(psrs, "psrs")
    edits = [Edit("jump", telescopes=["nancay"], mjd=(55500, inf), note="A lead"), Edit("drop", apply=False)]
    (tmp_path / "edits.toml").write_text(edits_text(edits))
    assert not main(["combine", "old=psrs", "--edits", "edits.toml", "-o", "mended"])
    assert not main(["inspect", "mended"])
    count = cases(psrs[0])["step"][1][0].sum()
    assert (
        f"{A}, epta: jump (nancay, MJD 55500 to inf) on {count} TOAs of epta. A lead"
        in capsys.readouterr().out
    )

    tables = {name: feather.read_table(f"mended/{name}.feather") for name in (A, B)}
    assert tables[B].equals(feather.read_table(f"psrs/{B}.feather"))
    records = {name: json.loads(table.schema.metadata[b"json"])["franken"] for name, table in tables.items()}
    assert (records[A]["format_version"], records[B]["format_version"]) == (3, 2)
    assert not {"edits", "injections"} & records[B]["datasets"][0].keys()
    again = ef.combine({"old": "psrs"}, edits="edits.toml")[0]
    np.testing.assert_array_equal(again.Mmat, ef.load("mended")[0].Mmat)


def test_a_jump_that_the_model_holds_changes_nothing(psrs):
    step = Edit("jump", [A], "epta", mjd=(55500, inf))
    with pytest.warns(FrankenWarning, match="Edit 2, .* changes nothing in J0100.0100:"):
        edited = apply_edits(psrs, [step, Edit("jump", [A], "epta", mjd=(-inf, 55500))])[0]
    assert edited.Mmat.shape[1] == psrs[0].Mmat.shape[1] + 1
    with pytest.warns(FrankenWarning, match="changes nothing in J0100.0100, J0200"):
        same = apply_edits(psrs, [Edit("jump", dataset="ng")])
    assert not any(info.edits for psr in same for info in dataset_info(psr).values())
    with pytest.warns(FrankenWarning, match="no edit with apply = true"):
        apply_edits(psrs, [])


def test_dropping_the_reference_backend_leaves_a_design_of_full_rank():
    stock = make_pulsar(backends=("a", "b", "c"))
    stock._designmatrix = np.column_stack([stock._designmatrix, *(stock._flags["f"] == b for b in "bc")])
    stock.fitpars += ["JUMP1", "JUMP2"]
    (psr,) = apply_edits([stock], [Edit("drop", backends=["a"])])
    assert psr.fitpars == stock.fitpars[:-1] and np.linalg.matrix_rank(psr.Mmat) == 6
    assert not any("_a_" in key for key in psr.noisedict)


def test_an_edit_does_not_change_the_dm_model_of_a_file_without_column_names(tmp_path):
    from enterprise_franken.models._dispersion import Dispersion

    stock = make_pulsar()
    stock._designmatrix = np.column_stack([stock._designmatrix, stock._ssbfreqs**-2])
    psr = FrankenPulsar(write_discovery_feather(stock, tmp_path / "a.feather", {}))
    (psr,) = apply_edits([psr], [Edit("jump", mjd=(55500, inf))])
    assert Dispersion(psr, psr.toas > 0, psr.fitpars, [], None).model == "polynomial"


def test_a_dish_has_one_name(psrs):
    names = dict(zip(psrs[0].backend_flags, telescopes_of(psrs[0]), strict=True))
    assert names == {
        "L_GUPPI": "gbt",
        "S_GUPPI": "gbt",
        "NRT.NUPPI.1484": "nancay",
        "EFF.P217.1380": "effelsberg",
    }
    assert set(telescopes_of(make_pulsar(backends=("x",), telescope="axis"))) == {""}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('action = "jump"\npulsars = ["J0100+0101"]', r"pulsar J0100\+0101.*nearest: J0100\+0100"),
        ('action = "jump"\ndataset = "EPTA"', "dataset EPTA.*nearest: epta"),
        ('action = "jump"\ntelescopes = ["nancy", "gbt"]', "telescope nancy.*nearest: nancay"),
        ('action = "drop"\nbackends = ["NRT.NUPPI"]', "nearest: NRT.NUPPI.1484"),
        ('action = "drop"\nmjd = [60000, inf]', "selects no TOA. Such TOAs run from MJD 540"),
        (f'action = "drop"\npulsars = ["{A}", "{B}"]\ndataset = "epta"', "no TOA of J0200.*datasets ng"),
        ('action = "drop"\ndataset = "ng"', "would leave J0200.0200 no TOAs"),
        ('action = "jump"\ntelescope = "gbt"', "Edit 1 .* unknown key telescope. The nearest: telescopes"),
        ('action = "step"', "action must be"),
        ("mjd = [1, 2]", "needs an action"),
        ('action = "drift"', "date on which it starts"),
        ('action = "drop"\nchromatic_index = 2', "no chromatic_index"),
        ('action = "drop"\nmjd = [2, 1]', "two rising numbers"),
        ('action = "drop"\nmjd = [nan, 1]', "two rising numbers"),
        ('action = "drop"\npulsars = []', "Leave it out to mean all"),
        ('action = "drop"\napply = "false"', "true or false"),
        ("action = drop", "not TOML.*line 4"),
    ],
)
def test_a_bad_edit_names_its_cause(psrs, tmp_path, text, cause):
    (tmp_path / "edits.toml").write_text(f"{HEAD}[[edit]]\n{text}\n")
    with pytest.raises(FrankenError, match=cause):
        apply_edits(psrs, read_edits(tmp_path / "edits.toml"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must start with"),
        (HEAD.replace("1", "2"), "version 2.*Upgrade"),
        (HEAD + '[edit]\naction = "drop"', "double brackets"),
        (HEAD + '[[edits]]\naction = "drop"', "unknown key edits"),
    ],
)
def test_a_bad_file_writes_nothing(psrs, tmp_path, text, cause):
    (tmp_path / "edits.toml").write_text(text)
    with pytest.raises(FrankenError, match=cause):
        ef.combine({"old": psrs}, edits=tmp_path / "edits.toml")


@given(st.text(), st.text(), st.floats(-1e6, 1e6), st.booleans())
def test_any_text_stays_text(tmp_path_factory, note, dataset, start, apply):
    edits = [Edit("drift", dataset=dataset, mjd=(start, inf), apply=apply, note=note), Edit("drop", [A, B])]
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(edits_text(edits), encoding="utf-8")
    assert read_edits(path) == edits


@settings(max_examples=8)
@given(st.floats(0.2, 0.8), st.floats(0.05, 0.15), st.sampled_from([0, 2, -1.5]))
def test_shared_timing_models_take_a_jump_and_a_drop_in_either_order(start, length, index):
    psr = FrankenPulsar(Path(__file__).parents[1] / "stored" / "v2" / "shared.feather")
    days = psr.toas / DAY
    first, last = np.quantile(days, [start, start + length])
    edits = [Edit("jump", mjd=(first, inf), chromatic_index=index), Edit("drop", mjd=(first, last))]
    column, keep = (days >= first) * (1400 / psr.freqs) ** index, (days < first) | (days >= last)
    expected = np.column_stack([psr.Mmat, column])[keep]
    for order in (edits, edits[::-1]):
        edited = FrankenPulsar(apply_edits([psr], order)[0])
        assert sorted(map(bytes, edited.Mmat.T.copy())) == sorted(map(bytes, expected.T.copy()))
        np.testing.assert_array_equal(edited.residuals, psr.residuals[keep])


@pytest.mark.slow
def test_only_the_edited_pulsar_needs_its_noise_again(psrs, tmp_path):
    options = {"n_gwbfreqs": 2, "n_rnfreqs": 3, "dm_noise": False, "ess": 50, "seed": 1, "jobs": 1}
    before = ef.sample_noise(psrs, tmp_path / "noise", **options)
    save_pulsars(apply_edits(psrs, [cases(psrs[0])["step"][0]]), tmp_path / "mended")
    kept = (tmp_path / "noise" / B / "checkpoint.npz").read_bytes()
    with pytest.warns(FrankenWarning, match="sampled again.*: J0100"):
        after = ef.sample_noise(ef.load(tmp_path / "mended"), tmp_path / "noise", resume=True, **options)
    assert (tmp_path / "noise" / B / "checkpoint.npz").read_bytes() == kept
    assert not np.array_equal(after[A].samples, before[A].samples)
