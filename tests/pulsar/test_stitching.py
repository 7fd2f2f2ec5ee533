import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from enterprise.pulsar import BasePulsar
from enterprise_extensions import model_utils, models
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from stock_reference import white_lnlikelihood
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, merged_noisedict
from enterprise_franken.pulsar import check_wideband, split_datasets

PER_TOA = (
    *("toas", "stoas", "residuals", "toaerrs", "freqs", "backend_flags"),
    *("telescope", "pos_t", "sunssb", "planetssb"),
)


@pytest.fixture
def inputs():
    return {"ng": make_pulsar(seed=1), "eu": make_pulsar(seed=2, backends=("NRT", "EFF"), pta="EPTA")}


@given(st.lists(st.integers(3, 12), min_size=1, max_size=4))
def test_every_array_is_concatenated_by_one_permutation(sizes):
    parts = [make_pulsar(seed=i, n_epochs=n, backends=(f"a{i}", f"b{i}")) for i, n in enumerate(sizes)]
    psr = FrankenPulsar(*parts)
    order = np.argsort(np.concatenate([part.toas for part in parts]), kind="stable")
    for name in PER_TOA:
        expected = np.concatenate([getattr(part, name) for part in parts])[order]
        assert getattr(psr, name).tobytes() == expected.tobytes()
    assert np.array_equal(psr.Mmat, block_diag(*[part.Mmat for part in parts])[order])
    assert np.array_equal(psr.flags["dataset"], np.repeat(psr.datasets, 2 * np.array(sizes))[order])


def test_likelihood_is_the_sum_of_the_datasets(inputs):
    psr = FrankenPulsar(inputs)
    ng, eu = inputs.values()
    expected = white_lnlikelihood(ng, ng.noisedict) + white_lnlikelihood(eu, eu.noisedict, ecorr=False)
    assert white_lnlikelihood(psr, merged_noisedict([psr])) == pytest.approx(expected, abs=1e-8)


def test_columns_are_named_with_their_dataset(inputs):
    psr = FrankenPulsar(inputs)
    assert isinstance(psr, BasePulsar)
    assert psr.datasets == ["ng", "eu"]
    assert psr.fitpars == [f"{label}:{name}" for label, part in inputs.items() for name in part.fitpars]


def test_default_labels_are_the_pta_flags():
    parts = [make_pulsar(seed=i, pta=pta) for i, pta in enumerate(["EPTA", "EPTA", None])]
    assert FrankenPulsar(*parts).datasets == ["EPTA", "EPTA_2", "dataset3"]


@pytest.mark.parametrize("count", [1, 2])
def test_inputs_are_neither_modified_nor_shared(inputs, count):
    parts = list(inputs.values())[:count]
    parts[0]._sort = False
    parts[0].sort_data()
    before = pickle.dumps(parts)
    psr = FrankenPulsar(*parts, name="other", sort=False)
    for held in (psr._residuals, psr._designmatrix, psr._pos, psr._planetssb, psr._flags["f"]):
        held[:] = 0
    psr.noisedict.clear()
    psr.fitpars.clear()
    assert pickle.dumps(parts) == before


def test_one_dataset_is_a_drop_in():
    stock = make_pulsar()
    psr = FrankenPulsar(stock)
    for name in ("name", "pos", "phi", "theta", "pdist", "dm", "dmx", "fitpars", "setpars", "Mmat"):
        assert np.array_equal(getattr(psr, name), getattr(stock, name))
    ours, theirs = (models.model_singlepsr_noise(p, white_vary=True, components=5) for p in (psr, stock))
    assert ours.param_names == theirs.param_names
    point = stock.noisedict | {f"{psr.name}_red_noise_log10_A": -13.5, f"{psr.name}_red_noise_gamma": 3.0}
    assert ours.get_lnlikelihood(point) == pytest.approx(theirs.get_lnlikelihood(point), abs=1e-9)


def test_only_colliding_backends_are_renamed_and_their_noise_follows():
    first, second = make_pulsar(seed=1), make_pulsar(seed=2, backends=("own_ASP", "L_GUPPI"))
    psr = FrankenPulsar({"a": first, "b": second}, name="X")
    assert set(psr.backend_flags) == {"L_GUPPI", "S_GUPPI", "own_ASP", "L_GUPPI_b"}
    assert set(psr.flags["f"]) == {"L_GUPPI", "S_GUPPI", "own_ASP"}
    assert psr.noisedict["X_L_GUPPI_b_efac"] == second.noisedict[f"{second.name}_L_GUPPI_efac"]
    expected = sum(white_lnlikelihood(part, part.noisedict) for part in (first, second))
    assert white_lnlikelihood(psr, merged_noisedict(psr)) == pytest.approx(expected, abs=1e-8)


def test_each_dataset_keeps_the_backends_of_its_own_flags(inputs):
    eu = inputs["eu"]
    eu._flags = {"group": np.full(60, "JBO.ROACH.1520"), "fe": np.full(60, "x"), "be": np.full(60, "y")}
    psr = FrankenPulsar(inputs)
    assert set(psr.backend_flags) == {"L_GUPPI", "S_GUPPI", "JBO.ROACH.1520"}
    assert set(psr.flags["group"][psr.flags["dataset"] == "ng"]) == {""}


def test_pta_and_f_are_supplied_but_never_overwritten(inputs):
    inputs["eu"]._flags = {"group": inputs["eu"]._flags["f"]}
    inputs["some"] = make_pulsar(seed=3, backends=("UWL",), pta="PPTA")
    inputs["some"]._flags["pta"][::2] = ""
    flags = FrankenPulsar(inputs).flags
    assert set(zip(flags["dataset"], flags["pta"], strict=True)) == {
        ("ng", "NANOGrav"),
        ("eu", "eu"),
        ("some", "PPTA"),
    }
    assert set(flags["f"][flags["dataset"] == "eu"]) == {"NRT", "EFF"}
    assert set(FrankenPulsar(make_pulsar(pta=None)).flags["pta"]) == {"NANOGrav"}


def test_optional_attributes_are_optional(inputs):
    eu = inputs["eu"]
    needed = ("name", "toas", "residuals", "toaerrs", "freqs", "Mmat", "flags")
    bare = SimpleNamespace(pos=eu.pos.tolist(), **{name: getattr(eu, name) for name in needed})
    psr = FrankenPulsar({"ng": inputs["ng"], "eu": bare})
    rows = psr.flags["dataset"] == "eu"
    assert np.isnan(psr.planetssb[rows]).all()
    assert set(psr.telescope[rows]) == {""}
    assert np.allclose(psr.pos_t[rows], eu.pos)
    assert psr.fitpars[-1] == "eu:column_4"
    assert FrankenPulsar(bare).planetssb is None


def test_a_pulsar_without_proper_motion_has_one_direction_for_all_toas():
    stock = make_pulsar()
    stock._pos_t = stock.pos
    assert np.array_equal(FrankenPulsar(stock).pos_t, np.tile(stock.pos, (60, 1)))


def test_other_per_toa_arrays_come_along(inputs):
    inputs["ng"].injected = 2 * inputs["ng"]._residuals
    psr = FrankenPulsar(inputs)
    psr.filter_data(start_time=55000)
    expected = np.where(psr.flags["dataset"] == "ng", 2 * psr.residuals, np.nan)
    assert np.array_equal(psr.injected, expected, equal_nan=True)


def test_all_zero_columns_are_kept(inputs):
    inputs["eu"]._designmatrix[:, 3] = 0
    psr = FrankenPulsar(inputs)
    assert [name for name, used in zip(psr.fitpars, psr.Mmat.any(axis=0), strict=True) if not used] == [
        "eu:RAJ"
    ]


def test_rows_that_a_stock_filter_left_behind_are_not_used(inputs):
    inputs["eu"].filter_data(start_time=56000)
    psr = FrankenPulsar(inputs)
    assert np.isnan(psr.stoas[psr.flags["dataset"] == "eu"]).all()


@pytest.mark.parametrize("apply", [lambda psr, mask: psr.filter_data(mask), model_utils.mask_filter])
@given(seed=st.integers(0, 1000), drop_dataset=st.booleans())
def test_filters_keep_everything_in_step(apply, seed, drop_dataset):
    """This also pins the private attributes that enterprise_extensions' filters cut."""
    whole = FrankenPulsar({"a": make_pulsar(seed=1), "b": make_pulsar(seed=2)})
    mask = np.random.default_rng(seed).random(120) < 0.6
    mask &= (whole.flags["dataset"] == "b") | (not drop_dataset)
    psr = copy.copy(whole)
    apply(psr, mask)
    for name in PER_TOA:
        assert np.array_equal(getattr(psr, name), getattr(whole, name)[mask])
    assert psr.flags.keys() == {"f", "pta", "dataset"}
    assert all(np.array_equal(psr.flags[name], whole.flags[name][mask]) for name in psr.flags)
    columns = slice(5 if drop_dataset else 0, None)
    assert np.array_equal(psr.Mmat, whole.Mmat[mask, columns])
    assert psr.fitpars == whole.fitpars[columns]
    assert psr.datasets == list(split_datasets(psr)) == ["a", "b"][drop_dataset:]


def test_a_column_that_sums_to_zero_survives_a_stock_filter(inputs):
    inputs["ng"]._designmatrix[:, 4] = np.resize([1.0, -1.0], 60)
    psr = FrankenPulsar(inputs)
    model_utils.mask_filter(psr, psr.flags["dataset"] == "ng")
    assert psr.fitpars[-1] == "ng:DECJ"
    assert psr.Mmat.shape == (60, 5)


def test_filter_by_time_and_its_refusals(inputs):
    psr = FrankenPulsar(inputs)
    toas = psr.toas
    psr.filter_data(start_time=55000, end_time=56000)
    assert np.array_equal(psr.toas, toas[(toas >= 55000 * DAY) & (toas <= 56000 * DAY)])
    with pytest.raises(FrankenError, match="no TOAs"):
        psr.filter_data(end_time=100)
    with pytest.raises(FrankenError, match="shape"):
        psr.filter_data([True])
    with pytest.raises(FrankenError, match="booleans"):
        psr.filter_data(np.arange(len(psr.toas)))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda psr: pickle.loads(pickle.dumps(psr))])
def test_set_flags_on_a_copy(inputs, duplicate):
    original = FrankenPulsar(inputs)
    psr = duplicate(original)
    late = psr.toas > 56000 * DAY
    psr.set_flags("group", np.where(late, "late", ""))
    assert np.array_equal(psr.backend_flags, np.where(late, "late", original.backend_flags))
    assert "group" not in original.flags
    with pytest.raises(FrankenError, match="cannot be set"):
        psr.set_flags("dataset", psr.flags["f"])


def test_split_gives_the_datasets_back(inputs):
    for label, part in split_datasets(FrankenPulsar(inputs)).items():
        for name in (*PER_TOA, "Mmat", "fitpars"):
            assert np.array_equal(getattr(part, name), getattr(inputs[label], name))
        assert part.noisedict == inputs[label].noisedict


def test_wideband_beside_narrowband(inputs):
    inputs["ng"].set_flags("pp_dm", np.full(60, "10.001"))
    check_wideband([FrankenPulsar(inputs["ng"])])
    with pytest.warns(FrankenWarning, match=r"wideband TOAs \(in ng\)"):
        psr = FrankenPulsar(inputs)
    with pytest.raises(FrankenError, match=r"60 TOAs of .*dataset eu"):
        check_wideband([psr])


def test_dmx_windows_keep_their_total_dm(inputs):
    for dm, part in zip((10.0, 10.5), inputs.values(), strict=True):
        part._dm, part._dmx = dm, {"DMX_0001": {"DMX": 0.25, "fit": True}}
    psr = FrankenPulsar(inputs)
    totals = {name: psr.dm + window["DMX"] for name, window in psr.dmx.items()}
    assert totals == {"ng:DMX_0001": 10.25, "eu:DMX_0001": 10.75}


@pytest.mark.parametrize(
    ("field", "values", "message"),
    [("EPHEM", ("DE440", "DE436"), "ephem="), ("CLOCK", ("TT(BIPM2019)", "TT(TAI)"), "clk=")],
)
def test_different_ephemerides_or_clocks_warn(inputs, recwarn, field, values, message):
    for part in inputs.values():
        part.model = SimpleNamespace(**{field: SimpleNamespace(value=values[0])})
    FrankenPulsar(inputs)
    assert not recwarn
    getattr(inputs["eu"].model, field).value = values[1]
    with pytest.warns(FrankenWarning, match=f"in ng, .* in eu.*{message}"):
        FrankenPulsar(inputs)
