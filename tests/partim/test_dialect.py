"""tempo2's dialect through PINT, on files whose true residuals are known."""

from decimal import Decimal

import numpy as np
import pytest
from partim_files import (
    F0,
    N_TOAS,
    assert_true_residuals,
    load,
    notes,
    par_text,
    tim_text,
    toa_line,
    toa_lines,
    write,
    write_pair,
)

from enterprise_franken import FrankenError, FrankenPulsar
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._par import read_par
from enterprise_franken.readers.partim._values import draft_model

PERIOD = 1 / float(F0)


def test_a_clean_pair_is_a_drop_in(tmp_path):
    from enterprise.pulsar import Pulsar

    par, tim = write_pair(
        tmp_path, par_text("JUMP -f B 1e-6 1"), toa_lines(12, 24, "-f B") + toa_lines(0, 12)
    )
    before = par.read_bytes(), tim.read_bytes()
    ours = FrankenPulsar(par, tim, timing_package="pint", drop_pintpsr=False)
    stock = Pulsar(str(par), str(tim), timing_package="pint")
    assert (par.read_bytes(), tim.read_bytes()) == before
    assert (ours.name, ours.fitpars) == (stock.name, stock.fitpars)
    for name in ("toas", "toaerrs", "freqs", "pos", "Mmat", "backend_flags", "planetssb"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(stock, name))
    np.testing.assert_allclose(ours.residuals, stock.residuals, rtol=0, atol=1e-11)
    assert list(ours.pint_toas["f"]) == ["B"] * 12 + ["A"] * 12


@pytest.mark.parametrize(
    ("units", "note"),
    [
        ("EPHVER 5", "implied by EPHVER 5"),
        ("units si", "converted from TCB"),
        ("EPHVER 2\nUNITS TCB", "NE_SW 9.961"),
    ],
)
def test_barycentred_toas_are_in_the_time_scale_of_the_par_file(tmp_path, units, note):
    dataset, warned = load(*write_pair(tmp_path, par_text(units=units)))
    assert_true_residuals(dataset)
    assert note in notes(dataset)
    assert "T2CMETHOD TEMPO" in warned if "EPHVER 2" in units else not warned


def test_an_unstated_time_scale_is_doubted_if_the_data_cannot_tell(tmp_path):
    dataset, warned = load(*write_pair(tmp_path, par_text(units="")))
    assert_true_residuals(dataset)
    assert "TDB was taken" in warned and "Add a UNITS line" in warned


def test_tempo2_does_not_disperse_barycentred_toas(tmp_path):
    assert_true_residuals(load(*write_pair(tmp_path, par_text("EPHVER 5", "DM 30")))[0])


def test_a_misread_time_scale_is_loud(tmp_path):
    _, warned = load(*write_pair(tmp_path, par_text("TRES 1.0", tcb=True)))
    assert "PHASE CONNECTION IS LOST" in warned
    assert "J0030+0451.par" in warned


def test_tres_and_ntoa_are_checked(tmp_path):
    assert not load(*write_pair(tmp_path, par_text("TRES 0.8", f"NTOA {N_TOAS}")))[1]
    lines = toa_lines(0, 10) + toa_lines(10, 20, late=4e-5) + [toa_line(20, name="C1.ar"), "what is this"]
    par = par_text("EPHVER 5", "TRES 0.8", f"NTOA {N_TOAS}", "START 54050 1")
    _, warned = load(*write_pair(tmp_path, par, lines))
    for doubt in ("MAY BE MISREAD", "20 TOAs, but NTOA is 24", "starts with C", "line 23", "outside START"):
        assert doubt in warned


def test_a_stale_tres_above_the_rms_is_no_misreading(tmp_path):
    dataset, warned = load(*write_pair(tmp_path, par_text("TRES 30")))
    assert not warned and "against TRES 30" in notes(dataset)


@pytest.mark.parametrize(
    ("par_lines", "header", "count", "doubt"),
    [
        ([], "C PINT_version: 1.1", 24, ""),
        (["EPHVER 5"], "C PINT_version: 1.1", 24, ""),
        ([], "", 24, "were kept"),
        (["EPHVER 5"], "", 20, "were left out"),
        (["NTOA 20"], "", 20, ""),
        (["EPHVER 5", "NTOA 24"], "", 24, ""),
    ],
)
def test_names_that_tempo2_takes_for_comments(tmp_path, par_lines, header, count, doubt):
    lines = [header, *toa_lines(0, 20), *toa_lines(20, 23, name="CHIME.ar"), toa_line(23, name="INPTA.ar")]
    dataset, warned = load(*write_pair(tmp_path, par_text(*par_lines), [*lines, f"C {toa_line(3)}"]))
    assert len(dataset.toas) == count
    assert doubt in warned if doubt else not warned


@pytest.mark.parametrize(
    ("lines", "conflict"),
    [
        (["NE_SW 4", "NE_SW 4.000"], False),
        (["PX 1.5D0 0 0.1", "PX +1.50 0.2"], False),
        (["NE_SW 4", "NE_SW 4.001"], True),
        (["PX 1.5 1", "PX 1.5"], True),
        (["DM1 0", "DM001 1e-3"], True),
    ],
)
def test_a_repeated_line_conflicts_only_if_its_meaning_differs(tmp_path, lines, conflict):
    par, tim = write_pair(tmp_path, par_text(*lines))
    assert bool(read_par(par, Files(par, tim)).doubts) == conflict


def test_pints_own_jumps_are_not_said_to_be_ignored(tmp_path):
    par = par_text("FD1JUMP -f B 2e-5 0", "DMJUMP -f B 1e-3 0", "DMJUMPS -f B 1e-3 0")
    late = [2e-5 * np.log((1400 + index) / 1000) for index in range(N_TOAS)]
    lines = toa_lines(0, 12) + [toa_line(index, "-f B", late=late[index]) for index in range(12, N_TOAS)]
    dataset, warned = load(*write_pair(tmp_path, par, lines))
    assert_true_residuals(dataset)
    assert "PINT ignores the timing-model parameters DMJUMPS. Check" in warned


def test_jumps_reach_the_toas_that_tempo2_gives_them(tmp_path):
    jumps = ["-j X 1e-5 1", "-j Y 2e-5 1", "-B low 3e-5 0", "-b low 9e-5 0", "-fb.*_[1,2] 1 4e-5"]
    jumps += [
        "NAME special 5e-5 0",
        "MJD 55400 55500 6e-5 1",
        "-z 1 1e-5 0",
        "-z 1 1e-5 0",
        "-new 1",
        "-absent 1 0 1",
    ]
    lines = [
        *toa_lines(0, 3, "-j X -j Y", late=-3e-5),
        *toa_lines(3, 5, "-j Y", late=-2e-5),
        *toa_lines(5, 7, "-B low", late=-3e-5),
        *toa_lines(7, 9, "-fb.*_[1,2] 1", late=-4e-5),
        *toa_lines(9, 11, name="a_special.ar", late=-5e-5),
        *toa_lines(11, 13, "-z 1", late=-2e-5),
        *toa_lines(13, 15, "-novalue -j X"),
        *toa_lines(15, 17, "-new 1"),
        *toa_lines(17, 19, late=-6e-5),
        "JUMP",
        *toa_lines(19, 21),
        "JUMP",
        *toa_lines(21, 24),
    ]
    par = par_text("EPHVER 5", *(f"JUMP {jump}" for jump in jumps))
    dataset, warned = load(*write_pair(tmp_path, par, lines))
    assert_true_residuals(dataset)
    columns = [dataset.Mmat[:, at] for at, name in enumerate(dataset.fitpars) if name.startswith("JUMP")]
    fitted = sorted(np.flatnonzero(column).tolist() for column in columns)
    assert fitted == [[0, 1, 2], [0, 1, 2, 3, 4], [15, 16], [17, 18], [19, 20]]
    assert "reach no TOA, and are not fitted" in notes(dataset)
    assert "JUMP -j X misses 2 TOAs" in warned
    assert dataset.flags["B"][5] == "low"


def test_offsets_and_track_without_pulse_numbers(tmp_path):
    lines = [
        *toa_lines(0, 6, "-padd 0.1 -padd 0.15", late=-0.25 * PERIOD),
        *toa_lines(6, 12, "-radd 1e-3", late=-1e-3),
        *toa_lines(12, 18, "-addsat -1 -projid -beconfig -f A", late=1),
        "TIME +10",
        *toa_lines(18, 24, late=-10),
    ]
    dataset, warned = load(*write_pair(tmp_path, par_text("TRACK -2"), lines))
    assert_true_residuals(dataset)
    assert "TRACK -2 without pulse numbers" in notes(dataset)
    assert not warned


def test_pulse_numbers_count_only_with_track(tmp_path):
    def numbered(index):
        pulse = round((Decimal(toa_line(index).split()[2]) - 55000) * 86400 * F0)
        return toa_line(index, f"-pn {pulse - (index == 5)}")

    lines = [numbered(index) for index in range(N_TOAS)]
    assert_true_residuals(load(*write_pair(tmp_path, par_text("EPHVER 5"), lines))[0])
    tracked, _ = load(*write_pair(tmp_path, par_text("EPHVER 5", "TRACK -2"), lines))
    assert tracked.residuals[5] - tracked.residuals[4] == pytest.approx(PERIOD, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "orbit"),
    [("ELL1", ["TASC 55000", "EPS1 1e-5", "EPS2 0"]), ("DD", ["T0 55000", "ECC 0.1", "OM 30"])],
)
def test_binary_t2(tmp_path, model, orbit):
    def read(name):
        par = par_text("EPHVER 5", f"BINARY {name}", "PB 12.3 1", "A1 1e-4 1", *orbit)
        return load(*write_pair(tmp_path, par))[0]

    general = read("T2")
    np.testing.assert_array_equal(general.residuals, read(model).residuals)
    assert np.ptp(general.residuals) > 1e-4
    assert f"BINARY T2 read as {model}" in notes(general)


def test_ignored_parameters_are_named(tmp_path):
    par = par_text("EPHVER 5", "DMASSPLANET5 1e-9", "TNsubtractDM 1", "NITS 1", "CHI2R 1.0 22")
    _, warned = load(*write_pair(tmp_path, par))
    assert "PINT ignores the timing-model parameters DMASSPLANET5." in warned


def test_what_tempo2_leaves_unsaid(tmp_path):
    def spelled(*lines):
        par, tim = write_pair(tmp_path, par_text(*lines))
        return draft_model(read_par(par, Files(par, tim))).values

    values = spelled(
        "EPHVER 5", "PLANET_SHAPIRO -1", "DM_SERIES POLY", "DM2 1 1", "DM3 1D0", "px 1", "PX 2 # new"
    )
    assert values["NE_SW"] == ["4"] and values["CORRECT_TROPOSPHERE"] == ["Y"]
    assert values["PLANET_SHAPIRO"] == ["N"]
    assert (values["DM2"], values["DM3"], values["PX"]) == (["2", "1"], ["6", "0"], ["2"])
    assert "NE_SW" not in spelled()


def test_white_noise_in_par_and_tim_files(tmp_path):
    lines = ["T2EFAC -f B 1.5", *toa_lines(0, 12), *toa_lines(12, 24, "-f B")]
    pair = write_pair(tmp_path, par_text("EPHVER 5", "TNEF -f A 1.25"), lines)
    psr = FrankenPulsar(*pair, timing_package="pint")
    assert (psr.noisedict["J0030+0451_A_efac"], psr.noisedict["J0030+0451_B_efac"]) == (1.25, 1.5)
    np.testing.assert_allclose(psr.toaerrs, 1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_as_other_systems_save_them(tmp_path, encoding):
    folder = tmp_path / "my data"
    folder.mkdir()
    texts = {"P.PAR": par_text("# Nançay"), "P.TIM": "INCLUDE in.tim\n", "in.tim": tim_text() + "C Nançay\n"}
    for name, text in texts.items():
        (folder / name).write_bytes(text.replace(" ", "\t").replace("\n", "\r\n\r\n").encode(encoding))
    dataset, warned = load(folder / "P.PAR", folder / "P.TIM")
    assert_true_residuals(dataset)
    assert set(dataset.backend_flags) == {"A"}
    assert not warned


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty, truncated or not a par file"),
        (par_text()[:50], "it has no F0, PEPOCH"),
        (par_text("F1 nan"), "F1 is 'nan'"),
        (par_text(units="UNITS UTC"), "must be TCB or TDB"),
        (par_text("BINARY T2", "PB 3"), "PINT cannot read"),
    ],
)
def test_bad_par_files(tmp_path, text, cause):
    par, tim = write_pair(tmp_path)
    with pytest.raises(FrankenError, match=cause) as refusal:
        load(write(par, text), tim)
    assert str(par) in str(refusal.value)


def test_bad_sites_and_options(tmp_path):
    pair = write_pair(tmp_path, lines=toa_lines(site="nowhere"))
    with pytest.raises(FrankenError, match="does not know: nowhere"):
        load(*pair)
    with pytest.raises(FrankenError, match="Unknown option ephemeris"):
        load(*pair, ephemeris="DE440")
    with pytest.raises(FrankenError, match='beyond_clock must be "keep" or "drop"'):
        load(*pair, beyond_clock=True)
    with pytest.raises(FrankenError, match='must be "pint" or "tempo2"'):
        load(*pair, timing_package="tempo")
