"""What `kill -9` leaves of a run."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from synthetic import make_pulsar

from enterprise_franken._scratch import scratch_folder
from enterprise_franken.cli import main

# It waits in the middle of writing, with the workers that read par/tim files alive and idle.
SCRIPT = """
import os, sys, time, types
from enterprise_franken.pulsar import save_pulsars
from enterprise_franken.readers.partim._load import workers

pool = workers(1)
worker = pool.submit(os.getpid).result()

def stall(path):
    path.write_text("half")
    print(worker, flush=True)
    time.sleep(600)

save_pulsars([types.SimpleNamespace(name="J0100+0100", to_feather=stall)], "out/psrs")
"""


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_a_killed_run_leaves_no_worker_and_no_folder(tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path, **pipes) as run:
        worker = int(run.stdout.readline())
        assert is_running(worker) and len(list((tmp_path / "out").iterdir())) == 1
        run.kill()
    for _ in range(600):
        if not is_running(worker) and not list((tmp_path / "out").iterdir()):
            return
        time.sleep(0.1)
    if is_running(worker):
        os.kill(worker, signal.SIGKILL)
    pytest.fail("the worker or the folder outlived the run")


@pytest.mark.parametrize("place", [".", "psrs"])
def test_the_next_run_removes_what_a_dead_run_left_but_not_a_live_runs(tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    make_pulsar(n_epochs=4).to_feather("one.feather")
    dead = Path(place, f".franken-{'0' * 32}.part")
    (dead / "half").mkdir(parents=True)
    with scratch_folder(Path(place)) as live:
        assert main(["combine", "a=one.feather", "-o", "psrs"]) == 0
        assert live.exists() and not dead.exists()
