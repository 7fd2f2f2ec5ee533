"""Progress in a log."""

import pytest
import tqdm.std

from enterprise_franken._progress import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    return now


def test_a_log_gets_a_plain_line_now_and_then(clock, capsys):
    with progress(what="Sampling", unit="step", total=7000) as bar:
        for step in range(70):
            clock[0] += 1
            bar.set_postfix_str(f"ESS {step}")
            bar.update(100)
    assert capsys.readouterr().err == (
        "Sampling: 2,900 of 7,000 steps in 00:30, about 00:42 left, ESS 29\n"
        "Sampling: 5,900 of 7,000 steps in 01:00, about 00:11 left, ESS 59\n"
    )


def test_a_day_of_work_takes_few_lines(clock, capsys):
    for _ in progress(iter(range(1440)), what="Fitting", unit="array"):
        clock[0] += 60
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Fitting: 1 arrays in 01:00" and 144 <= len(lines) < 170


@pytest.mark.parametrize(("seconds", "show"), [(1, True), (100, False)])
def test_short_or_hidden_work_prints_nothing(clock, capsys, seconds, show):
    for _ in progress(range(5), what="Reading", unit="pulsar", show=show):
        clock[0] += seconds
    assert capsys.readouterr().err == ""
