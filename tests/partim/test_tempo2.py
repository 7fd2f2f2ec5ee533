"""The real tempo2: as the oracle of the PINT path, and behind the libstempo path."""

import os
import subprocess
import sys

import generated_pairs
import numpy as np
import pytest
from partim_files import (
    F0,
    NOISE,
    load,
    notes,
    par_text,
    tim_text,
    toa_lines,
    write,
    write_clocks,
    write_pair,
)
from tempo2_oracle import Tempo2, compare, runtime

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning
from enterprise_franken.readers import offline_within

_OWN_TABLES = "leap.sec ut* *_tai.clk"


@pytest.mark.slow
def test_generated_pairs_agree_with_tempo2_to_ten_nanoseconds(tempo2_prefix, tmp_path):
    clocks = generated_pairs.write_clocks(tmp_path / "clock")
    found = {}
    with offline_within(clocks), Tempo2(runtime(tmp_path / "runtime", clocks, keep=_OWN_TABLES)) as tempo2:
        for recipe in map(generated_pairs.draw, (0, 3, 9, 12, 16, 21, 25)):
            par, tim, theirs = generated_pairs.simulate(tempo2, tmp_path, recipe)
            ours, _ = load(par, tim, sort=False)
            found[recipe.name] = compare(ours.residuals, ours.Mmat, theirs)[:2]
    assert {
        name: (gap, ranks) for name, (gap, ranks) in found.items() if gap > 10 or ranks[0] != ranks[1]
    } == {}


@pytest.mark.slow
def test_rare_terms_agree_with_tempo2_to_three_nanoseconds(tempo2_prefix, tmp_path):
    """The terms are held fixed, so that the fit cannot hide an error in them."""
    recipes = [generated_pairs.Recipe(1, orbit=orbit) for orbit in generated_pairs.RARE_ORBITS]
    recipes += [generated_pairs.Recipe(2, terms=[term]) for term in ("large CM", "undilated CM", "padded")]
    recipes += [generated_pairs.Recipe(3, units="TDB", terms=["large CM"])]
    clocks = generated_pairs.write_clocks(tmp_path / "clock")
    gaps = {}
    with offline_within(clocks), Tempo2(runtime(tmp_path / "runtime", clocks, keep=_OWN_TABLES)) as tempo2:
        for recipe in recipes:
            par, tim, theirs = generated_pairs.simulate(tempo2, tmp_path, recipe)
            ours, _ = load(par, tim, sort=False)
            gaps[recipe.name] = compare(ours.residuals, ours.Mmat, theirs)[0]
    assert {name: gap for name, gap in gaps.items() if gap > 3} == {}


@pytest.fixture
def libstempo(tempo2_prefix, tmp_path, monkeypatch):
    """libstempo is found, and tempo2 has none of its own clock tables but those that lead to TAI."""
    monkeypatch.syspath_prepend(tempo2_prefix / "python")
    monkeypatch.setenv("TEMPO2", str(runtime(tmp_path / "runtime", tmp_path, keep=_OWN_TABLES)))


def test_libstempo_is_the_default_and_counts_global_noise_once(libstempo, tmp_path, capfd):
    lines = toa_lines()
    pair = write_pair(tmp_path, par_text("TNGlobalEF 0.30103", "TNGlobalEQ -6"), ["INCLUDE my toas.tim"])
    (tmp_path / "my toas.tim").write_text(tim_text(lines).replace(" ", "\t"), encoding="utf-16")
    psr, pint = FrankenPulsar(*pair), FrankenPulsar(*pair, timing_package="pint")
    assert psr._infos[psr.datasets[0]].provenance.options["timing_package"] == "tempo2"
    np.testing.assert_allclose(psr.residuals - psr.residuals.mean(), NOISE - NOISE.mean(), atol=1e-9)
    np.testing.assert_allclose(psr.toaerrs, 1e-6)
    assert psr.noisedict and psr.noisedict == pint.noisedict
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_libstempo_takes_the_offline_clocks_and_pints_name_for_the_standard(libstempo, tmp_path):
    par = par_text().replace("CLK TT(TAI)", "CLOCK TT(BIPM2019)")
    pair = write_pair(tmp_path, par, toa_lines(site="pks"))
    with pytest.raises(FrankenError, match=r"no clock table for TT\(BIPM2019\)"):
        load(*pair, timing_package="tempo2")

    def times(folder, parkes, bipm):
        table = f"# TAI TT(BIPM2019)\n50000.0 {32.184 + bipm}\n70000.0 {32.184 + bipm}\n"
        write(write_clocks(folder, parkes) / "tai2tt_bipm2019.clk", table)
        with offline_within(folder):
            dataset, warned = load(*pair, timing_package="tempo2")
        assert "no clock correction" not in warned
        return dataset.toas

    later = times(tmp_path / "off", 1e-3, 2e-3) - times(tmp_path / "right", 0.0, 0.0)
    np.testing.assert_allclose(later, 3e-3, atol=3e-6)


@pytest.mark.parametrize("package", ["pint", pytest.param("tempo2", marks=pytest.mark.slow)])
def test_toas_beyond_a_clock_file_are_named_and_can_be_left_out(libstempo, tmp_path, package):
    """The last two of these six TOAs, which stand first in the file, come after MJD 54300."""
    pair = write_pair(tmp_path, lines=toa_lines(4, 6, "-f B", site="pks") + toa_lines(0, 4, site="pks"))
    with offline_within(write_clocks(tmp_path / "clock", parkes=8e-6, last=54300)):
        whole, warned = load(*pair, timing_package=package)
        cut, quiet = load(*pair, timing_package=package, beyond_clock="drop")
    for fact in ("2 TOAs (pks; MJD 54332.028, 54415.043)", "pks2gps.clk", " 8 µs", "--beyond-clock drop"):
        assert fact in warned
    assert "clock" not in quiet.replace(str(tmp_path), "") and "left out 2 TOAs" in notes(cut)
    np.testing.assert_array_equal(cut.toas, whole.toas[:4])
    assert list(cut.flags["f"]) == ["A"] * 4
    turns = np.diff(cut.residuals - whole.residuals[:4]) * float(F0)
    np.testing.assert_allclose(turns, np.round(turns), rtol=0, atol=1e-9)
    write_clocks(tmp_path / "clock", last=53000)
    with offline_within(tmp_path / "clock"), pytest.raises(FrankenError, match="leaves nothing"):
        load(*pair, timing_package=package, beyond_clock="drop")


def test_tempo2_is_given_the_toas_of_pints_pair_that_look_like_comments(libstempo, tmp_path):
    pair = write_pair(tmp_path, lines=toa_lines(0, 12) + toa_lines(12, 24, name="CHIME.ar"))
    dataset, _ = load(*pair, timing_package="tempo2")
    np.testing.assert_allclose(dataset.residuals - dataset.residuals.mean(), NOISE - NOISE.mean(), atol=1e-9)


def test_a_missing_observatory_clock_is_named(libstempo, tmp_path):
    pair = write_pair(tmp_path, lines=toa_lines(site="wsrt"))
    with pytest.warns(FrankenWarning) as caught:
        FrankenPulsar(*pair)
    assert any("no clock correction from utc(wsrt)" in str(each.message).lower() for each in caught)


def test_an_unknown_observatory_is_an_error_and_not_the_end_of_the_process(libstempo, tmp_path):
    with pytest.raises(FrankenError, match="nowhere' not found"):
        FrankenPulsar(*write_pair(tmp_path, lines=toa_lines(site="nowhere")))


def test_a_missing_runtime_or_libstempo_is_named(tempo2_prefix, tmp_path, monkeypatch):
    pair = write_pair(tmp_path)
    with pytest.raises(FrankenError, match="needs libstempo"):
        load(*pair, timing_package="tempo2")
    monkeypatch.syspath_prepend(tempo2_prefix / "python")
    monkeypatch.setenv("TEMPO2", str(tmp_path))
    with pytest.raises(FrankenError, match="not a runtime folder"):
        load(*pair, timing_package="tempo2")
    monkeypatch.delenv("TEMPO2")
    for name in ("PATH", "HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    with pytest.raises(FrankenError, match="TEMPO2 is not set"):
        load(*pair, timing_package="tempo2")


@pytest.mark.slow
def test_libstempos_own_object_can_be_kept(libstempo, tempo2_prefix, tmp_path):
    script = "import sys, enterprise_franken as ef; p = ef.FrankenPulsar(*sys.argv[1:], drop_t2pulsar=False)"
    done = subprocess.run(
        [sys.executable, "-c", f"{script}; print(p.t2pulsar.nobs)", *write_pair(tmp_path)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout == f"{len(NOISE)}\n"
