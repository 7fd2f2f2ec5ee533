"""Set-up time, time a call and peak memory, against enterprise, as the array grows.

    python benchmarks/growth.py [psrs/]

Each row runs in a process of its own: load or simulate, build `model_2a` or `model_3a`, and evaluate
it at prior draws. psrs/, from `franken combine`, adds rows for that array.
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

SIMULATED = ["50x720", "50x7200", "200x720"]  # pulsars x TOAs


def pulsars(array):
    import enterprise_franken as ef
    from enterprise_franken.pulsar import load_pulsars

    if array not in SIMULATED:
        return load_pulsars(array)
    count, toas = map(int, array.split("x"))
    return ef.combine(ef.simulate(n_pulsars=count, cadence=toas / 20).releases)


def measure(array, builder, backend):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    from enterprise_extensions import models

    import enterprise_franken as ef

    # The parent saved the pulsars, so that enterprise's process never loads JAX.
    psrs = pulsars(array)
    noise = ef.merged_noisedict(psrs)
    pta = getattr(models, builder)(psrs, noisedict=noise, n_rnfreqs=30, n_gwbfreqs=14, tm_marg=True)
    np.random.seed(0)
    points = [np.hstack([p.sample() for p in pta.params]) for _ in range(200)]
    start = time.perf_counter()
    if backend == "franken":
        pta = ef.accelerate(pta)
    pta.get_lnlikelihood(points[0])
    first = time.perf_counter() - start
    count, deadline = 1, time.perf_counter() + 4
    while count < len(points) and (count < 6 or time.perf_counter() < deadline):
        pta.get_lnlikelihood(points[count])
        count += 1
    # The same points again, now that nothing is left to compile.
    start = time.perf_counter()
    for x in points[:count]:
        pta.get_lnlikelihood(x)
    call = (time.perf_counter() - start) / count
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([first, 1e3 * call, peak / 1e9]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars", nargs="*")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--save", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(*args.measure)
    if args.save:
        from enterprise_franken.pulsar import save_pulsars

        return save_pulsars(pulsars(args.save[0]), args.save[1])

    def child(*arguments):
        return subprocess.run([sys.executable, __file__, *arguments], check=True, capture_output=True).stdout

    print(f"{'franken / enterprise':32}{'first call (s)':>20}{'call (ms)':>20}{'peak (GB)':>20}")
    for array in [*args.pulsars, *SIMULATED]:
        with tempfile.TemporaryDirectory() as folder:
            if array in SIMULATED:
                child("--save", array, folder)
            for builder in ("model_2a", "model_3a"):
                where = folder if array in SIMULATED else array
                both = [json.loads(child("--measure", where, builder, b)) for b in ("franken", "enterprise")]
                cells = "".join(
                    f"{f'{ours:.2f} / {theirs:.2f}':>20}" for ours, theirs in zip(*both, strict=True)
                )
                print(f"{array[-22:]:23}{builder:9}{cells}", flush=True)


if __name__ == "__main__":
    main()
