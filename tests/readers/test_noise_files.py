import json

import numpy as np
import pytest
from stock_reference import write_discovery_feather
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, Source, merged_noisedict
from enterprise_franken.pulsar import dataset_info, missing_noise
from enterprise_franken.readers import Dip, Process

J, B = "J1857+0943", "B1855+09"
PAL2 = "# Nançay\nefac-X 2.0\n\nequad-X\t-6.0\njitter_q-X -6.5\nRN-Amplitude -13.8\nRN-spectral-index 3.9\n"
HALF_MICROSECOND = pytest.approx(np.log10(0.5e-6), abs=1e-12)


def pulsar(name=J, **options):
    options = {"backends": ("X",), "pta": "EPTA", "noise": False} | options
    return make_pulsar(name, radec=(4.96372, 0.16967), **options)


def white(source):
    psr = FrankenPulsar(source)
    return {key.removeprefix(f"{psr.name}_"): value for key, value in psr.noisedict.items()}


def model(source):
    return dataset_info(FrankenPulsar({"a": source}))["a"].noise


def write(path, values):
    path.write_text(json.dumps(values))
    return path


@pytest.mark.parametrize(("name", "key"), [(J, J), (J, B), (B, J), (J, J[1:]), ("fake_1", "fake_1")])
def test_either_name_works_and_a_neighbours_does_not(name, key):
    noise = {f"{key}_X_efac": 1.5, "J1857+1000_X_efac": 9.0, "B1855+02_X_efac": 9.0, "fake_2_X_efac": 9.0}
    assert white(Source(pulsar(name), noise=noise)) == {"X_efac": 1.5}


def test_a_cluster_neighbours_values_are_not_taken():
    with pytest.warns(FrankenWarning, match="has no values"):
        assert white(Source(pulsar(f"{J}A"), noise={f"{B}B_X_efac": 9.0, f"{J}C_X_efac": 9.0})) == {}


def test_a_folder_of_files_for_each_pulsar(tmp_path):
    write(tmp_path / f"{B}_noise.JSON", {"X_efac": 1.5, "dm_gp_gamma": 2.0, "nmodel": 0.1})
    write(tmp_path / "J0030+0451_noise.json", {"X_efac": 9.0, "nmodel": 0.2})
    write(tmp_path / "dm_dict.json", {J: 92, "J0030+0451": 5})
    write(tmp_path / "red_dict.json", {J: None})
    write(tmp_path / "settings.json", {"efac": 9.0})
    (tmp_path / "README.txt").write_text("Noise files of the release.")
    source = Source(pulsar(), noise=tmp_path)
    assert white(source) == {"X_efac": 1.5}
    assert model(source).processes == {"dm": Process(2.0, gamma=2.0, components=92)}
    assert model(source).unused == {"nmodel": 0.1}


def test_nested_and_pulsar_wide_keys():
    noise = {J: {"efac": 1.5, f"{J}_Y_efac": 2.0}, "J0030+0451": {"efac": 9.0}}
    assert white(Source(pulsar(backends=("X", "Y")), noise=noise)) == {"X_efac": 1.5, "Y_efac": 2.0}


def test_files_that_disagree_are_refused(tmp_path):
    for name, value in (("old", 1.0), ("new", 2.0)):
        write(tmp_path / f"{name}.json", {f"{J}_X_efac": value})
    with pytest.raises(FrankenError, match=r"two values of X_efac.*new\.json.*old\.json"):
        FrankenPulsar(Source(pulsar(), noise=tmp_path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_pal2_files_in_any_encoding(tmp_path, encoding, newline):
    path = tmp_path / f"{B} noise.TXT"
    path.write_text(PAL2, encoding=encoding, newline=newline)
    source = Source(pulsar(), noise=path, equad="tn")
    assert white(source) == {"X_efac": 2.0, "X_log10_t2equad": HALF_MICROSECOND, "X_log10_ecorr": -6.5}
    assert model(source).processes == {"red": Process(0.0, -13.8, 3.9)}


@pytest.mark.parametrize(
    ("key", "equad", "expected"),
    [
        ("t2equad", None, -6.0),
        ("tnequad", None, HALF_MICROSECOND),
        ("t2equad", "tn", HALF_MICROSECOND),
        ("tnequad", "t2", -6.0),
        ("equad", "t2", -6.0),
        ("equad", "tn", HALF_MICROSECOND),
    ],
)
def test_a_stated_convention_overrides_the_keys(key, equad, expected):
    noise = {f"{J}_X_efac": 2.0, f"{J}_X_log10_{key}": -6.0}
    assert white(Source(pulsar(), noise=noise, equad=equad)) == {"X_efac": 2.0, "X_log10_t2equad": expected}


@pytest.mark.parametrize(
    "text", [PAL2, '{"X_log10_equad": -6}', '{"X_log10_t2equad": -6, "X_log10_tnequad": -6}']
)
def test_an_ambiguous_equad_is_refused_with_the_option(tmp_path, text):
    (tmp_path / "noise.txt").write_text(text)
    with pytest.raises(FrankenError, match=r"equad=.*--equad"):
        FrankenPulsar(Source(pulsar(), noise=tmp_path / "noise.txt"))


def test_an_embedded_ambiguous_equad_loads_but_cannot_be_used(tmp_path):
    noise = {f"{J}_X_efac": 2.0, f"{J}_X_log10_equad": -6.0}
    with pytest.warns(FrankenWarning, match="ambiguous"):
        psr = FrankenPulsar({"old": write_discovery_feather(pulsar(), tmp_path / "old.feather", noise)})
    with pytest.raises(FrankenError, match=r"old\.feather.*ambiguous.*--equad old=tn"):
        merged_noisedict([psr])
    psr.to_feather(tmp_path / "saved.feather")
    assert white(Source(tmp_path / "saved.feather", equad="tn"))["X_log10_t2equad"] == HALF_MICROSECOND


def test_epta_feathers_warn_until_their_convention_is_stated(tmp_path, recwarn):
    path = write_discovery_feather(pulsar(noise=True), tmp_path / "epta.feather")
    FrankenPulsar(Source(path, equad="t2"))
    assert not recwarn
    with pytest.warns(FrankenWarning, match="--equad epta=tn"):
        FrankenPulsar({"epta": path})


def test_not_every_key_is_white_noise():
    keys = {
        "X_efac": 1.0,
        "gone_efac": 1.2,
        "rn_log10_A": -14.0,
        "rn_gamma": 2.0,
        "red_components": 73,
        "dm_gp_components": None,
        "cn_4.0_gp_gamma": 0.9,
        "chrom_components": 57,
        "expd-1.0_57490_57530_t0": 57514.0,
        "expd-1.0_57490_57530_log10_Amp": -5.8,
        "expd-1.0_57490_57530_log10_tau": 1.3,
        "basis_ecorr_20CM_uwl_log10_ecorr": -7.0,
        "gp_sw_gamma": -2.3,
    }
    source = Source(
        pulsar(), noise={f"{J}_{key}": value for key, value in keys.items()} | {J: 73, "n_earth": 9}
    )
    noise = model(source)
    assert white(source) == {"X_efac": 1.0}
    assert noise.processes == {"red": Process(0.0, -14.0, 2.0, 73), "chrom": Process(4.0, None, 0.9, 57)}
    assert noise.dips == (Dip(1.0, (57490, 57530), 57514.0, -5.8, 1.3),)
    assert noise.band_ecorr == {"20CM_uwl": -7.0}
    assert noise.unused == {"gone_efac": 1.2, "gp_sw_gamma": -2.3, "n_earth": 9}


def test_a_gamma_of_the_wrong_sign_is_not_passed_on():
    source = Source(pulsar(), noise={f"{J}_X_efac": 1.0, f"{J}_red_noise_gamma": -3.7})
    assert model(source).processes == {"red": Process(0.0)}
    assert not any("gamma" in key for key in merged_noisedict(FrankenPulsar(source)))


def test_given_values_replace_a_backends_embedded_ones():
    stock = pulsar(backends=("X", "Y"), noise=True)
    with pytest.warns(FrankenWarning, match="removes the EQUAD of X"):
        values = white(Source(stock, noise={f"{J}_X_efac": 3.0}))
    assert values == {
        "X_efac": 3.0,
        "Y_efac": stock.noisedict[f"{J}_Y_efac"],
        "Y_log10_t2equad": stock.noisedict[f"{J}_Y_log10_t2equad"],
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ('{"X_efac": 1.', "truncated"),
        ("[1, 2]", "one JSON object"),
        ('{"X_efac": 1, "X_efac": 2}', "twice"),
        ('{"X_efac": NaN}', "finite"),
        ('{"X_efac": "1,5"}', "finite"),
        ('{"X_efac": -1}', "positive"),
        ('{"X_log10_ecorr": 0.3}', "log10 of seconds"),
        ("efac-X 1.0\nequad-X", "line 2"),
        ("efac-X 1.0\0\0\0", "zero bytes"),
    ],
)
def test_bad_noise_files_name_file_and_cause(tmp_path, text, cause):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(FrankenError, match=rf"bad\.txt.*{cause}"):
        FrankenPulsar(Source(pulsar(), noise=tmp_path / "bad.txt"))


def with_par(text):
    stock = pulsar(backends=("X", "Y"), telescope="arecibo")
    stock._flags["band"] = np.where(stock._ssbfreqs < 1000, "low", "high")
    stock.parfile = f"PSR {J}\n# EFAC -f X 9\nC EFAC -f X 9\n{text}\n"
    return stock


@pytest.mark.parametrize(
    "text",
    [
        "EFAC -f X 2\nEQUAD -f X 0.5\nECORR -f X 0.1",
        "T2EFAC\t-f X 0.2D+01 0 0.1\n  T2EQUAD -f X 0.5 # fitted\nECORR -f X 0.1",
        "TNEF -band low 2\nTNEQ -band low -6\nTNECORR -band low 0.1",
        "EFAC -f X 2\nTNEQ -f X -6\nTNECORR -f X -7",
        "EFAC -f X 2\nTNEQ -f X -6\nTECORR -f X -7",
        "efac freq 0 1000 2\nT2EQUAD -f X 0.3\nTNEQ -f X -6.096910013008056\nECORR -f X 0.1\nECORR -f Y 0",
    ],
)
def test_white_noise_in_par_files(text):
    expected = {"X_efac": 2.0, "X_log10_t2equad": HALF_MICROSECOND, "X_log10_ecorr": pytest.approx(-7.0)}
    assert white(with_par(text)) == expected
    assert missing_noise(FrankenPulsar({"a": with_par(text)})) == {"a": ["Y"]}


def test_par_values_for_a_telescope_give_way_to_a_noise_file():
    source = Source(with_par("EFAC tel ao 2"), noise={f"{J}_Y_efac": 3.0})
    assert white(source) == {"X_efac": 2.0, "Y_efac": 3.0}


def test_par_values_that_split_a_backend_are_not_guessed():
    with pytest.warns(FrankenWarning, match="not one value for each of X, Y"):
        assert white(with_par("EFAC mjd 50000 56000 2")) == {}


@pytest.mark.parametrize(
    "line", ["EFAC -f X", "EFAC -f X 0", "EQUAD -f X -1", "TNECORR -f X -0.3", "TNEF -f X nan"]
)
def test_bad_par_noise_lines(line):
    with pytest.raises(FrankenError, match=line):
        FrankenPulsar(with_par(line))


def test_the_index_of_a_timing_models_cm_is_no_noise_process():
    assert model(with_par("CM 0.1\nTNChromIdx 3.3")).processes == {}
    assert model(with_par("TNChromAmp -14\nTNChromIdx 3.3")).processes == {"chrom": Process(3.3, -14.0)}
