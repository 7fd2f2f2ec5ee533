"""The effective sample size a CPU second of the CURN posterior, beside PTMCMC's.

    python benchmarks/ptmcmc.py psrs/

Each job has a process and one core. Its CPU seconds run from the loaded pulsars to the result, so they count
building the model, compilation and warm-up. PTMCMC is `franken sample` on `curn`, judged without its first
quarter. On stock enterprise it would make the same chain, so only the time of a step is measured there.
"""

import argparse
import logging
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import enterprise_franken as ef

OPTIONS = {"n_gwbfreqs": 14}
COMMON = ("gw_log10_A", "gw_gamma")
STEPS, STOCK_STEPS = 100_000, (50, 350)


def described(ess, draws, seconds):
    return {
        "CPU s": round(seconds),
        "worst ESS": round(min(ess.values())),
        "common ESS": round(min(ess[name] for name in COMMON)),
        **{name: np.quantile(draws[name], [0.05, 0.5, 0.95]).round(2).tolist() for name in COMMON},
    }


def posterior(psrs, folder, seed):
    start, pta = time.process_time(), ef.models.curn(psrs, **OPTIONS)
    found = ef.sample_posterior(pta, folder / "curn", seed=seed)
    seconds, draws = time.process_time() - start, dict(zip(found.param_names, found.samples.T, strict=True))
    return described(found.ess, draws, seconds) | {"converged": found.converged, "GB": peak()}


def ptmcmc(psrs, folder, seed):
    from enterprise.signals.signal_base import PTA

    from enterprise_franken.inference import RunSettings, diagnose, sample

    def seconds(pta, steps):
        start = time.process_time()
        sample(pta, psrs, folder / "chain", RunSettings(steps, seed=seed, force=True), model="", options={})
        return time.process_time() - start

    start, pta = time.process_time(), ef.models.curn(psrs, **OPTIONS)
    total = time.process_time() - start + seconds(pta, STEPS)
    chain = np.loadtxt(folder / "chain" / "chain_1.txt")
    names, chain = pta.param_names, chain[len(chain) // 4 :, :-4]
    ess = dict(zip(names, diagnose(chain[None], names).ess, strict=True))
    row = described(ess, dict(zip(names, chain.T, strict=True)), total) | {"GB": peak()}
    stock = PTA(pta.pulsarmodels)
    _, short, long = (seconds(stock, steps) for steps in (10, *STOCK_STEPS))
    return row | {"stock CPU s": round((long - short) / np.ptp(STOCK_STEPS) * STEPS)}


def peak():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 1)


def job(work, source, *arguments):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    return work(ef.load(source), *arguments)


def run(label, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        start, row = time.monotonic(), pool.submit(job, *arguments).result()
    print(f"{label}: {row}, {time.monotonic() - start:.0f} s in all", flush=True)
    return row


def compare(pulsars, folder, seed):
    curn = run("CURN", posterior, pulsars, folder, seed)
    peer = run("PTMCMC", ptmcmc, pulsars, folder, seed)
    for kind in ("worst ESS", "common ESS"):
        ratios = [curn[kind] / curn["CPU s"] * peer[time] / peer[kind] for time in ("CPU s", "stock CPU s")]
        print(f"{kind} a second: {ratios[0]:.1f} times accelerated PTMCMC's, {ratios[1]:.0f} times stock's")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars", help="what `franken combine` wrote")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    os.environ["FRANKEN_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        compare(args.pulsars, Path(scratch), args.seed)
