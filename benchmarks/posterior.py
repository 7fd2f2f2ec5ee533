"""The wall time and memory of the commands that sample, from start to finish.

    python benchmarks/posterior.py detect psrs/ report/     the first page, and the whole report
    python benchmarks/posterior.py stored psrs/ noise/      each question, from the noise in that folder
    python benchmarks/posterior.py other psrs/ noise/       another spectrum, and other correlations
    python benchmarks/posterior.py fresh psrs/ --peer v0.2/ CURN and HD with nothing stored, beside a peer
    python benchmarks/posterior.py white psrs/ J1713+0747   one pulsar's noise, with the white noise free
    python benchmarks/posterior.py check psrs/ noise/       the search for faults
    python benchmarks/posterior.py growth                   the second stage, for 30 and 300 pulsars

Every job is a process of its own, so loading, building the model and the warm-up all count. The memory is
the peak over it and its workers, with pages that they share counted once. The peer is a folder that holds
another release's package, such as `git worktree add v0.2 4e5eb30` makes.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

OPTIONS, SEED = ["-O", "n_gwbfreqs=14"], ["--seed", "1"]
FRANKEN = ["-m", "enterprise_franken"]
BAYES_FACTOR = """
import sys, enterprise_franken as ef
psrs, noise, *posteriors = ef.load(sys.argv[1]), *sys.argv[2:]
hd, curn = (build(psrs, n_gwbfreqs=14) for build in (ef.models.hd, ef.models.curn))
print(ef.bayes_factor(hd, curn, seed=1, posteriors=posteriors, noise=noise))
"""
GROWTH = """
import sys, time, enterprise_franken as ef
psrs = ef.simulate(n_pulsars=int(sys.argv[1]), cadence=float(sys.argv[2]), gw_log10_A=-15, seed=1).combined
start, noise = time.monotonic(), ef.sample_noise(psrs, ess=400, seed=1, n_gwbfreqs=14, n_rnfreqs=14)
pta = ef.models.curn(psrs, n_gwbfreqs=14, n_rnfreqs=14)
pta.backend_summary()  # the one pass over the TOAs
middle, found = time.monotonic(), ef.sample_posterior(pta, noise=noise, seed=1)
print(sum(len(psr.toas) for psr in psrs), "TOAs; converged:", found.converged)
print(f"first stage {middle - start:.0f} s, second {time.monotonic() - middle:.0f} s")
"""


def gigabytes(process):
    total = 0
    with contextlib.suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            memory = each.memory_full_info()
            total += getattr(memory, "pss", memory.uss)
    return total / 1e9


def timed(label, *words, peer=None):
    """Run Python, and print each line of its output with the time and the peak memory so far."""
    start, before, peak = time.monotonic(), sum(os.times()[2:4]), 0.0
    command = [sys.executable, "-u", *map(str, words)]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, cwd=peer) as process:

        def watch():
            nonlocal peak
            while process.returncode is None:
                peak = max(peak, gigabytes(process))
                time.sleep(2)

        threading.Thread(target=watch, daemon=True).start()
        for line in process.stdout:
            print(f"  [{time.monotonic() - start:5.0f} s, {peak:.1f} GB] {line}", end="", flush=True)
    seconds, cpu = time.monotonic() - start, sum(os.times()[2:4]) - before
    print(
        f"{label}: {seconds:.0f} s, {cpu:.0f} CPU s, {peak:.1f} GB, status {process.returncode}", flush=True
    )
    return seconds


def posterior(label, psrs, folder, *more, peer=None):
    return timed(label, *FRANKEN, "posterior", psrs, "-o", folder / label, *OPTIONS, *SEED, *more, peer=peer)


def stored(args, folder):
    noise = ["--noise", Path(args.more).resolve()]
    posterior("CURN", args.pulsars, folder, *noise)
    posterior("HD", args.pulsars, folder, *noise, "--model", "hd")
    timed("ln B", "-c", BAYES_FACTOR, args.pulsars, noise[1], folder / "HD", folder / "CURN")
    posterior("Free spectrum", args.pulsars, folder, *noise, "-O", "psd=spectrum")


def other(args, folder):
    noise = ["--noise", Path(args.more).resolve()]
    posterior("Turnover", args.pulsars, folder, *noise, "-O", "psd=turnover")
    posterior("Scalar-transverse", args.pulsars, folder, *noise, "--model", "hd", "-O", "orf=st")


def fresh(args, folder):
    for model in [args.more] if args.more else ["curn", "hd"]:
        ours = posterior(model, args.pulsars, folder, "--model", model)
        if args.peer:
            theirs = posterior(f"{model}, peer", args.pulsars, folder, "--model", model, peer=args.peer)
            print(f"{model} takes {ours / theirs:.2f} times as long as in the peer")


def detect(args, _):
    timed("The whole report", *FRANKEN, "detect", args.pulsars, "-o", args.more, *OPTIONS, *SEED)


def check(args, folder):
    timed("The check", *FRANKEN, "check", args.pulsars, "-o", folder / "check", "--noise", args.more)


def white(args, folder):
    options = [*OPTIONS, *SEED, "--pulsar", args.more, "-O", "white_vary=true"]
    options += ["--dataset", args.dataset] if args.dataset else []
    timed(args.more, *FRANKEN, "noise", args.pulsars, "-o", folder / "noise", *options)


def growth(*_):
    for count, cadence in ((30, 18), (30, 180), (300, 18)):
        timed(f"{count} pulsars, with {cadence} TOAs a year", "-c", GROWTH, count, cadence)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (detect, stored, other, fresh, check, white, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("pulsars", nargs="?", type=os.path.abspath, help="what `franken combine` wrote")
    parser.add_argument("more", nargs="?", help="a folder, a pulsar or a model, as above")
    parser.add_argument("--peer")
    parser.add_argument("--dataset", help="for white: use only this release's TOAs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        jobs[args.job](args, Path(scratch))
