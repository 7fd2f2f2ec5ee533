"""Peak memory of a model with ECORR, against enterprise, as the TOAs grow.

    python benchmarks/ecorr_memory.py [TOAS ...]

Each cell runs in a process of its own. It makes three pulsars with two backends and eight TOAs an epoch,
builds `curn` or the same model as `model_2a`, and evaluates it once. The memory includes the libraries.
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
CHANNELS = 8


def peak_gb():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def measure(toas, backend):
    logging.disable(logging.WARNING)
    from enterprise_extensions import models
    from synthetic import make_array

    import enterprise_franken as ef

    psrs = make_array(3, n_epochs=toas // CHANNELS, n_channels=CHANNELS)
    build = ef.models.curn if backend == "franken" else models.model_2a
    keywords = {} if backend == "franken" else {"tm_marg": True}
    start = time.process_time()
    pta = build(psrs, noisedict=ef.merged_noisedict(psrs), n_rnfreqs=30, n_gwbfreqs=14, **keywords)
    seconds, built = time.process_time() - start, peak_gb()
    value = pta.get_lnlikelihood({name: -14.0 if "log10_A" in name else 3.0 for name in pta.param_names})
    print(json.dumps([list(map(repr, pta.params)), float(value), seconds, built, peak_gb()]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("toas", nargs="*", type=int, default=[6_000, 20_000, 60_000])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(args.toas[0], args.measure)
    print(f"{'franken / enterprise':20}{'build (CPU s)':>18}{'built (GB)':>18}{'evaluated (GB)':>18}  Δ ln L")
    for toas in args.toas:
        commands = ([sys.executable, __file__, str(toas), "--measure", b] for b in ("franken", "enterprise"))
        ours, theirs = (json.loads(subprocess.check_output(command)) for command in commands)
        if ours[0] != theirs[0]:
            sys.exit("The two models have different parameters.")
        cells = "".join(f"{f'{a:.2f} / {b:.2f}':>18}" for a, b in zip(ours[2:], theirs[2:], strict=True))
        print(f"{f'3 x {toas:,}':20}{cells}  {ours[1] - theirs[1]:.0e}", flush=True)


if __name__ == "__main__":
    main()
