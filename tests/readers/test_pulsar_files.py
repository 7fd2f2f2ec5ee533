import json
import os
import pickle

import h5py
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather
from stock_reference import write_discovery_feather, write_hdf5
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, Source
from enterprise_franken.readers import _dataset, dataset_from_pulsar, partim
from enterprise_franken.readers._text import decode_text

WRITERS = {
    "enterprise.feather": lambda psr, path: psr.to_feather(str(path)),
    "discovery.FEATHER": write_discovery_feather,
    "with spaces.hdf5": write_hdf5,
    "psr.pkl": lambda psr, path: path.write_bytes(pickle.dumps(psr)),
}


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    def write(psr):
        WRITERS[request.param](psr, tmp_path / request.param)
        return tmp_path / request.param

    return write


def test_every_format_gives_the_same_pulsar_quietly(written, capsys, recwarn):
    stock = make_pulsar()
    stock._planetssb[:, :2] = np.nan
    path = written(stock)
    capsys.readouterr()
    psr = FrankenPulsar(path)
    for name in ("toas", "stoas", "residuals", "toaerrs", "freqs", "Mmat", "pos", "theta", "planetssb"):
        assert np.array_equal(getattr(psr, name), getattr(stock, name), equal_nan=True), name
    assert np.array_equal(psr.backend_flags, stock.backend_flags)
    assert len(psr.fitpars) == 5
    assert capsys.readouterr() == ("", "")
    assert not recwarn


def with_metadata(path, **fields):
    make_pulsar().to_feather(str(path))
    table = feather.read_table(path, memory_map=False)
    metadata = json.loads(table.schema.metadata[b"json"]) | fields
    feather.write_feather(table.replace_schema_metadata({"json": json.dumps(metadata)}), path)
    return path


@pytest.mark.parametrize(
    "fields",
    [{"dmx": [0.0, 1e-3]}, {"dmx": ["DMX_0001"]}, {"dmx": {"DMX_0001": 0.1}}, {"dm": [1, 2]}, {"setpars": 3}],
)
def test_a_field_that_no_analysis_uses_never_stops_a_file(tmp_path, fields, recwarn):
    psr = FrankenPulsar(with_metadata(tmp_path / "old.feather", **fields))
    psr.to_feather(tmp_path / "new.feather")
    assert np.array_equal(FrankenPulsar(tmp_path / "new.feather").residuals, make_pulsar().residuals)
    assert not recwarn


@pytest.mark.parametrize("fields", [{"pdist": 1.5}, {"noisedict": [1.0]}, {"fitpars": 5}])
def test_a_malformed_field_that_a_model_may_use_is_named(tmp_path, fields):
    with pytest.warns(FrankenWarning, match=f"old.feather: its {next(iter(fields))} was left out"):
        psr = FrankenPulsar(with_metadata(tmp_path / "old.feather", **fields))
    assert np.array_equal(psr.Mmat, make_pulsar().Mmat)


def test_a_folder_whose_name_is_not_utf8(written, tmp_path):
    path, folder = written(make_pulsar()), tmp_path / os.fsdecode("Nançay".encode("latin-1"))
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    FrankenPulsar(path.rename(folder / path.name)).to_feather(folder / "saved.feather")
    assert np.array_equal(FrankenPulsar(folder / "saved.feather").residuals, make_pulsar().residuals)


@pytest.mark.parametrize(("fraction", "cause"), [(0, "empty"), (0.5, "truncated"), (0.99, "truncated")])
def test_truncated_files(written, fraction, cause):
    path = written(make_pulsar())
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(FrankenError, match=f"{path.name} is {cause}"):
        FrankenPulsar(path)


@pytest.mark.parametrize(
    ("array", "value", "cause"),
    [
        ("_toaerrs", 0.0, "uncertainty"),
        ("_toaerrs", -1e-6, "uncertainty"),
        ("_toaerrs", np.nan, "uncertainty"),
        ("_residuals", np.inf, "residual"),
        ("_toas", np.nan, "time"),
        ("_ssbfreqs", np.nan, "frequency"),
        ("_designmatrix", np.nan, "design matrix"),
    ],
)
def test_unusable_values(written, array, value, cause):
    stock = make_pulsar()
    getattr(stock, array)[3] = value
    path = written(stock)
    with pytest.raises(FrankenError, match=f"{path.name}.*1 of 60 TOAs.*{cause}"):
        FrankenPulsar(path)


@pytest.mark.parametrize("array", ["_residuals", "_designmatrix", "_ssbfreqs"])
@pytest.mark.parametrize("length", [59, 61])
def test_arrays_of_unequal_length(tmp_path, array, length):
    stock = make_pulsar()
    setattr(stock, array, getattr(stock, array)[np.arange(length) % 60])
    for source in (stock, write_hdf5(stock, tmp_path / "psr.h5")):
        with pytest.raises(FrankenError, match="unequal length"):
            FrankenPulsar(source)


def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    path = write_hdf5(make_pulsar(), tmp_path / "huge.hdf5")
    with h5py.File(path, "a") as file:
        del file["Design matrix"]
        file.create_dataset("Design matrix", shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
    with pytest.raises(FrankenError, match=r"huge\.hdf5.*beyond the limit"):
        FrankenPulsar(path)


def test_the_limit_holds_for_every_format_and_for_the_combination(written, monkeypatch):
    path = written(make_pulsar(n_epochs=60))
    monkeypatch.setattr(_dataset, "MAX_TOAS", 100)
    for sources in ([path], [make_pulsar(seed=1), make_pulsar(seed=2)]):
        with pytest.raises(FrankenError, match=r"120 TOAs.*beyond the limit"):
            FrankenPulsar(*sources)


def test_hdf5_in_other_units_is_refused(tmp_path):
    path = write_hdf5(make_pulsar(), tmp_path / "psr.hdf5")
    with h5py.File(path, "a") as file:
        file["TOA uncertainties"].attrs["units"] = "us"
    with pytest.raises(FrankenError, match="TOA uncertainties in us"):
        FrankenPulsar(path)


def test_things_that_are_not_a_pulsar(tmp_path):
    feather.write_feather(pa.table({"x": [1.0]}), tmp_path / "chain.feather")
    h5py.File(tmp_path / "other.h5", "w").close()
    (tmp_path / "notes.txt").write_text("hello")
    for sources, cause in [
        ([tmp_path / "chain.feather"], "not of a pulsar"),
        ([tmp_path / "other.h5"], "has no Name"),
        ([tmp_path / "notes.txt"], "Cannot tell"),
        ([tmp_path / "absent.feather"], "No such file"),
        ([tmp_path], "combine"),
        (["a.par"], "needs its tim"),
        ([("a.feather", "b.feather")], "not a .par, tim. pair"),
        ([42], "not a whole pulsar"),
        ([{1: make_pulsar()}], "label"),
        ([], "needs a dataset"),
    ]:
        with pytest.raises(FrankenError, match=cause):
            FrankenPulsar(*sources)


def test_arguments_of_pulsar_pass_through(monkeypatch):
    calls = []

    def read_partim(par, tim, **options):
        calls.append((str(par), str(tim), options))
        stock = make_pulsar(seed=len(calls))
        stock.parfile = "PSR J0001+0001"
        return dataset_from_pulsar(stock)

    monkeypatch.setattr(partim, "read_partim", read_partim)
    assert FrankenPulsar("a.par", "a.tim", drop_pintpsr=False).parfile == "PSR J0001+0001"
    FrankenPulsar("b.TIM", "b.PAR", Source(("c.eph", "c.toa"), ephem="DE436"), ephem="DE440", planets=False)
    assert calls == [
        ("a.par", "a.tim", {"drop_pintpsr": False}),
        ("b.PAR", "b.TIM", {"ephem": "DE440", "planets": False}),
        ("c.eph", "c.toa", {"ephem": "DE436", "planets": False}),
    ]


def test_filepath_is_a_source_as_in_enterprise(written):
    assert FrankenPulsar(filepath=str(written(make_pulsar()))).name == "J0001+0001"


@pytest.mark.parametrize(("option", "message"), [("ephem", "only to par and tim"), ("ephemeris", "Ignoring")])
def test_options_without_effect_warn(option, message):
    with pytest.warns(FrankenWarning, match=message):
        FrankenPulsar(make_pulsar(), **{option: "DE440"})


@pytest.mark.parametrize("option", [{"position": "mean"}, {"overlap": True}, {"equad": "tn"}, {"name": ""}])
def test_wrong_options_are_refused(option):
    with pytest.raises(FrankenError, match=next(iter(option))):
        FrankenPulsar(make_pulsar(), **option)


@given(
    lines=st.lists(st.text("aZ09 -+.\t#çé°", max_size=20), max_size=5),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_decodes_the_same_however_it_was_saved(lines, encoding, newline):
    lines = ["PSR J0001+0001", *lines]
    assert decode_text(newline.join(lines).encode(encoding), "file").split("\n") == lines
