import signal
import time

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
