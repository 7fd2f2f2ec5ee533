import signal
import time

from stock_reference import write_discovery_feather
from synthetic import make_pulsar

from enterprise_franken import cli
from enterprise_franken.cli import _inspect


def test_a_ctrl_c_that_lands_in_a_finaliser_still_stops_the_command(monkeypatch, capsys, request):
    # A background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def run(args):
        Interrupted()
        for _ in range(2000):
            time.sleep(0.01)

    monkeypatch.setattr(_inspect, "run", run)
    assert cli.main(["inspect", "psrs"]) == 130
    assert capsys.readouterr().err == "franken: interrupted\n"


def test_advice_names_only_the_flags_of_the_command(tmp_path, capsys):
    psr = make_pulsar()
    ambiguous = {key.replace("t2equad", "equad"): value for key, value in psr.noisedict.items()}
    path = str(write_discovery_feather(psr, tmp_path / "a.feather", ambiguous))
    assert cli.main(["combine", f"a={path}", "-o", str(tmp_path / "out")]) == 1
    assert "(--equad a=tn)" in capsys.readouterr().err
    assert cli.main(["posterior", path, "-o", str(tmp_path / "out")]) == 1
    error = capsys.readouterr().err
    assert "--equad" not in error and "franken combine --help" in error
