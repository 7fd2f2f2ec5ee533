"""The tim parser against the rules of tempo2's readTimfile.C."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from partim_files import tim_text, toa_line, toa_lines, write, write_pair

from enterprise_franken import FrankenError
from enterprise_franken.readers.partim import _tim
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._toa import parse_free


def parse(folder, lines, **others):
    par, tim = write_pair(folder, lines=lines)
    for name, inner in others.items():
        write(folder / f"{name}.tim", tim_text(inner))
    return _tim.read_tim(tim, Files(par, tim))


def numbers(tim):
    return [int(toa.frequency) - 1400 for toa in tim.toas]


def shifts(tim):
    """How far each TOA was moved, in s."""
    written = [Decimal(toa_line(index).split()[2]) for index in numbers(tim)]
    return [round(float((toa.mjd - mjd) * 86400), 9) for toa, mjd in zip(tim.toas, written, strict=True)]


def test_comments_and_indentation(tmp_path):
    comments = [f"{mark}{toa_line(9)}" for mark in ("C ", " C ", "\tC ", "c ", "CC ", "#", "  # ", "I ")]
    tim = parse(
        tmp_path, [toa_line(0), *comments, "", "  ", f" {toa_line(1)}", f"\t{toa_line(2)}", " -padd 0.5"]
    )
    assert numbers(tim) == [0, 1, 2]
    assert not tim.unread and not tim.doubtful
    assert not tim.toas[2].has("padd")


def test_names_that_look_like_something_else(tmp_path):
    names = ["c", "time1.ar", "END.ar", "skip", "a"]
    lines = [toa_line(index, name=name) for index, name in enumerate(names)]
    tim = parse(tmp_path, [*lines, toa_line(5, name="CHIME.ar"), " " + toa_line(6, name="CHIME.ar")])
    assert numbers(tim) == [0, 1, 2, 3, 4, 6]
    assert tim.doubtful == ["J0030+0451.tim, line 7"]


def test_skip_hides_commands_too_and_end_ends_one_file(tmp_path):
    lines = [toa_line(0), "SKIP", toa_line(1), "TIME 5", "INCLUDE absent.tim", "NOSKIP", "INCLUDE a.tim"]
    tim = parse(tmp_path, [*lines, toa_line(4)], a=[toa_line(2), "END", toa_line(3)])
    assert numbers(tim) == [0, 2, 4]
    assert shifts(tim) == [0, 0, 0]


def test_time_adds_up_and_stays_in_its_file(tmp_path):
    lines = ["TIME 1", toa_line(0), "INCLUDE a.tim", toa_line(3), "time -0.25", toa_line(4)]
    lines += [toa_line(5, "-addsat +1 -to -0.5")]
    tim = parse(tmp_path, lines, a=[toa_line(1), "TIME 10", toa_line(2)])
    assert shifts(tim) == [1, 0, 10, 1, 0.75, 1.25]


def test_includes_are_relative_to_the_including_file(tmp_path):
    write(tmp_path / "tims" / "a.tim", tim_text([toa_line(1), "  INCLUDE deeper/b c.tim"]))
    write(tmp_path / "tims" / "deeper" / "b c.tim", tim_text([toa_line(2)]))
    assert numbers(parse(tmp_path, [toa_line(0), "include tims/a.tim", toa_line(3)])) == [0, 1, 2, 3]


def test_commands_on_uncertainties(tmp_path):
    lines = ["EQUAD 4", "EFAC 2", toa_line(0, error="3"), "EMAX 11", toa_line(1, error="5"), "EQUAD 0"]
    lines += ["SIGMA 0.5", toa_line(2), "EFLOOR 7", toa_line(3), "FMAX 1404.5", *toa_lines(4, 6)]
    tim = parse(tmp_path, lines)
    assert numbers(tim) == [0, 2, 3, 4]
    assert [toa.error for toa in tim.toas] == [10, 1, 7, 7]


def test_flags_without_a_value():
    toa = parse_free(toa_line(0, "-projid -beconfig -group G -gis -padd 0.5 -x -3 -last").split())
    assert toa.flags == (("projid", "-beconfig"), ("group", "G"), ("gis", "-padd"), ("x", "-3"))
    assert toa.labels == {"group": "G", "padd": "0.5", "x": "-3"}


def test_fixed_columns_without_format_1(tmp_path):
    princeton = f"{'3':<15}{'430.000':>9}{'55000.1234567890123':<20}{'2.50':>9}"
    parkes = f" {'a file':<24}{'1400.000':>9}{'55001.9876543210123':>21}{'0.25':>8}{'1.50':>8}{'7':>9}"
    par, tim = write_pair(tmp_path)
    write(tim, f"{princeton}\n{parkes}\n")
    first, second = _tim.read_tim(tim, Files(par, tim)).toas
    assert (first.site, first.frequency, str(first.mjd)[:19], first.error) == (
        "3",
        430,
        "55000.1234567890123",
        2.5,
    )
    assert (second.site, second.mjd, second.total("padd")) == ("7", Decimal("55001.9876543210123"), 0.25)


word = st.text("abcxyzB_.0189", min_size=1, max_size=6).map("k".__add__)


@given(st.lists(st.tuples(word, word)), st.sampled_from([" ", "\t", "   "]))
def test_any_whole_flags_come_back(flags, gap):
    line = toa_line(0, " ".join(f"-{name} {value}" for name, value in flags)).replace(" ", gap)
    toa = parse_free(line.split())
    assert toa.flags == tuple(flags)
    assert toa.labels == dict(flags)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "holds no TOAs"),
        ([toa_line(0, error="nan")], "line 2: the uncertainty is nan"),
        ([toa_line(0, error="0")], "uncertainty is 0"),
        (["EQUAD 1", toa_line(0, error="-1")], "uncertainty is -1"),
        ([toa_line(0), "x.ar 1400 55000.12", toa_line(1)], "line 3 is a truncated or damaged TOA"),
        (["x.ar 1400,0 55000,12 1,0 @"], "damaged TOA"),
        (["x.ar 1400 nan 1.0 @"], "not a modified Julian date"),
        ([toa_line(0, "-padd half")], "-padd needs a number"),
        (["TIME soon"], "TIME needs a number"),
        (["INCLUDE absent.tim"], "absent.tim, which is not a file"),
        (["INCLUDE J0030+0451.tim"], "INCLUDE loop"),
        (["INCLUDE a.tim", "INCLUDE a.tim"], "a second time"),
        ([toa_line(0), toa_line(1, "-pp_dm 4.3 -pp_dme 0.1")], "mixes 1 wideband TOAs"),
    ],
)
def test_bad_lines_are_refused_by_name(tmp_path, lines, cause):
    with pytest.raises(FrankenError, match=cause) as refusal:
        parse(tmp_path, lines, a=[toa_line(3)])
    assert "J0030+0451.tim" in str(refusal.value)


@pytest.mark.parametrize("cut", [8, 17, 30, 48, 60])
def test_a_file_cut_in_its_last_line(tmp_path, cut):
    par, tim = write_pair(tmp_path)
    write(tim, tim_text(toa_lines(0, 3, "-f A -be B"))[:-cut])
    with pytest.raises(FrankenError, match="truncated"):
        _tim.read_tim(tim, Files(par, tim))


def test_limits(tmp_path, monkeypatch):
    chain = {f"f{depth}": [f"INCLUDE f{depth + 1}.tim"] for depth in range(40)}
    with pytest.raises(FrankenError, match="limit of 32"):
        parse(tmp_path, ["INCLUDE f0.tim"], **chain)
    doubling = {f"f{depth}": [f"INCLUDE f{depth + 1}.tim"] * 2 for depth in range(30)}
    monkeypatch.setattr(_tim, "MAX_INCLUDES", 200)
    with pytest.raises(FrankenError, match="more INCLUDEs than the limit"):
        parse(tmp_path, ["INCLUDE f0.tim"], **doubling, f30=[])
    monkeypatch.setattr(_tim, "MAX_TOAS", 20)
    with pytest.raises(FrankenError, match="more TOAs than the limit"):
        parse(tmp_path, toa_lines())
