import hashlib
import json
import pickle

import numpy as np
import pytest
from enterprise.pulsar import Pulsar
from pyarrow import feather
from stock_reference import white_lnlikelihood, write_hdf5
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, Source
from enterprise_franken.pulsar import _meta, dataset_info

STOCK = (
    *("name", "toas", "stoas", "residuals", "toaerrs", "freqs", "backend_flags", "telescope", "Mmat"),
    *("pos", "phi", "theta", "pos_t", "sunssb", "planetssb", "fitpars", "setpars", "pdist", "dm"),
)


def assert_same(a, b):
    for name in STOCK:
        assert np.array_equal(getattr(a, name), getattr(b, name)), name
    assert a.flags.keys() == b.flags.keys()
    assert all(np.array_equal(a.flags[name], b.flags[name]) for name in a.flags)
    assert a.noisedict == b.noisedict


@pytest.fixture
def psr():
    second = make_pulsar(seed=2, radec=(1.0, 0.5 + 1e-6))
    second.set_flags("observer", np.full(60, "Nançay"))
    second.noisedict |= {f"{second.name}_{key}": 3.0 for key in ("dm_gp_gamma", "expd-1.0_10_20_t0", "odd")}
    sources = {"a": make_pulsar(seed=1, radec=(1.0, 0.5)), "b": Source(second, equad="tn")}
    return FrankenPulsar(sources, name="Renamed", position="truncate")


@pytest.fixture
def saved(psr, tmp_path):
    path = tmp_path / "a folder" / "psr.feather"
    psr.noisedict["Renamed_red_noise_gamma"] = 4.0
    psr.to_feather(path)
    return path


def test_reloads_whole(psr, saved, recwarn):
    reloaded = FrankenPulsar(saved)
    assert_same(reloaded, psr)
    assert dataset_info(reloaded) == dataset_info(psr)
    assert not recwarn


def test_stock_enterprise_reads_it_without_a_word(psr, saved, capsys):
    stock = Pulsar(str(saved))
    assert_same(stock, psr)
    assert white_lnlikelihood(stock, stock.noisedict) == white_lnlikelihood(psr, psr.noisedict)
    assert capsys.readouterr().out == ""


def test_absent_and_extra_arrays_survive(tmp_path):
    stock = make_pulsar()
    stock.weights = np.arange(120).reshape(60, 2)
    psr = FrankenPulsar(stock, planets=False)
    psr.to_feather(tmp_path / "psr.feather")
    reloaded = FrankenPulsar(tmp_path / "psr.feather")
    assert reloaded.planetssb is None
    assert np.array_equal(reloaded.weights, stock.weights[stock.isort])
    assert np.isnan(Pulsar(str(tmp_path / "psr.feather")).planetssb).all()


def test_combining_again_equals_combining_at_once(tmp_path):
    a, b, c = (make_pulsar(seed=i, radec=(1.0, 0.5 + i * 1e-6)) for i in range(3))
    b = Source(b, equad="tn")
    FrankenPulsar({"a": a, "b": b}).to_feather(tmp_path / "ab.feather")
    again = FrankenPulsar({"ab": tmp_path / "ab.feather", "c": c})
    assert_same(again, FrankenPulsar({"a": a, "b": b, "c": c}))


def test_provenance_has_files_checksums_and_options(tmp_path):
    stock = make_pulsar()
    data, noise = write_hdf5(stock, tmp_path / "psr.hdf5"), tmp_path / "noise.json"
    noise.write_text(json.dumps(stock.noisedict))
    FrankenPulsar(Source(data, noise=noise, equad="tn")).to_feather(tmp_path / "psr.feather")
    record = json.loads(feather.read_table(tmp_path / "psr.feather").schema.metadata[b"json"])["franken"]
    provenance = record["datasets"][0]["provenance"]
    assert record["format_version"] == 2
    assert provenance["files"] == {str(f): hashlib.sha256(f.read_bytes()).hexdigest() for f in (data, noise)}
    assert provenance["options"] == {"equad": "tn"}


def test_nothing_is_replaced_without_force_or_half_written(psr, saved, monkeypatch):
    before = saved.read_bytes()
    psr.filter_data(start_time=56000)
    with pytest.raises(FrankenError, match="force"):
        psr.to_feather(saved)

    def run_out_of_space(table, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(feather, "write_feather", run_out_of_space)
        with pytest.raises(FrankenError, match="No space"):
            psr.to_feather(saved, force=True)
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [before]
    psr.to_feather(saved, force=True)
    assert_same(FrankenPulsar(saved), psr)


def test_a_newer_format_is_refused(psr, saved, tmp_path, monkeypatch):
    table = feather.read_table(saved)
    metadata = {"json": json.dumps({"franken": {"format_version": 4}})}
    feather.write_feather(table.replace_schema_metadata(metadata), tmp_path / "new.feather")
    monkeypatch.setattr(_meta, "version_for", lambda _: 4)
    psr.to_pickle(tmp_path)
    for name in ("new.feather", "Renamed.pkl"):
        with pytest.raises(FrankenError, match=f"{name}.*version 4.*Upgrade"):
            FrankenPulsar(tmp_path / name)


def test_an_edited_design_matrix_is_not_cut_in_silence(psr, tmp_path):
    psr._designmatrix[:, 0] = 1.0
    with pytest.raises(FrankenError, match="edited"):
        FrankenPulsar(psr)


def test_pickles(psr, tmp_path):
    psr.to_pickle(tmp_path)
    assert_same(pickle.loads((tmp_path / "Renamed.pkl").read_bytes()), psr)
    assert_same(FrankenPulsar(tmp_path / "Renamed.pkl"), psr)
    with pytest.raises(FrankenError, match="force"):
        psr.to_pickle(tmp_path)


def test_a_name_cannot_leave_the_folder(tmp_path):
    FrankenPulsar(make_pulsar(), name="../up").to_pickle(tmp_path / "out")
    assert [file.parent.name for file in tmp_path.rglob("*.pkl")] == ["out"]


def test_saved_equads_are_not_converted_twice(psr, saved):
    with pytest.raises(FrankenError, match="already in the t2 convention"):
        FrankenPulsar(Source(saved, equad="tn"))
    once = FrankenPulsar(Source(make_pulsar(), equad="tn"))
    assert FrankenPulsar(Source(once, equad="tn")).noisedict == once.noisedict


def test_new_noise_values_for_a_saved_pulsar(psr, saved):
    noise = {"Renamed_L_GUPPI_b_efac": 2.0, "Renamed_L_GUPPI_b_log10_tnequad": -6.0}
    values = FrankenPulsar(Source(saved, noise=noise)).noisedict
    assert 10 ** values["Renamed_L_GUPPI_b_log10_t2equad"] == pytest.approx(0.5e-6, rel=1e-12)
    assert values["Renamed_L_GUPPI_efac"] == psr.noisedict["Renamed_L_GUPPI_efac"]
