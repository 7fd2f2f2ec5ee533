"""Check the PPTA's noise model against the PPTA's own results.

    python benchmarks/ppta.py DATA FOLDER [--pulsars NAME ...] [--chains 4]
    python benchmarks/ppta.py DATA FOLDER --common basic published

The first samples each pulsar with free white noise, and names every median outside the released 16 to 84%
range. It needs the released quantiles in DATA/../published. The second samples the common process of the
pulsars in the PPTA's search; "fixed" is the published model with system_noise="fixed". The posteriors go to
FOLDER, so a repeated command resumes.
"""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from ppta_quantiles import medians, outside, released_quantiles, sample

import enterprise_franken as ef

NOT_SEARCHED = ("J1741+1351", "J1824-2452A")
MODELS = {"basic": {"noise_model": "basic"}, "published": {}, "fixed": {"system_noise": "fixed"}}


def single_pulsars(data, folder, names, options):
    for name in names or released_quantiles(data):
        start, theirs = time.process_time(), released_quantiles(data)[name]
        posterior = sample(data, name, outdir=folder / name, **options)
        ours = medians(posterior, name)
        misses, shared = outside(ours, theirs), ours.keys() & theirs.keys()
        print(f"{name}: {len(shared) - len(misses)} of {len(shared)} inside. Outside: {misses}")
        print(f"  In one model only: {sorted(ours.keys() ^ theirs.keys())}")
        print(f"  {time.process_time() - start:.0f} CPU s. {str(posterior).splitlines()[-1]}", flush=True)


def common_process(data, folder, models, options):
    ef.work_offline(data / "clock")
    psrs = ef.combine({"ppta": data / "ppta_dr3_full"}, on_error="skip", ephem="DE440")
    psrs = [psr for psr in psrs if psr.name not in NOT_SEARCHED]
    count = int(np.ptp(np.concatenate([psr.toas for psr in psrs])) / 86400 / 240)
    for model in models:
        start = time.process_time()
        found = ef.sample_posterior(
            ef.models.curn(psrs, n_gwbfreqs=count, **MODELS[model]), folder / model, seed=0, **options
        )
        points = {
            name: found.quantiles(name, (0.16, 0.5, 0.84)).round(2) for name in ("gw_log10_A", "gw_gamma")
        }
        print(f"{model}, {len(psrs)} pulsars, {count} frequencies: {points}")
        print(f"  {time.process_time() - start:.0f} CPU s. {str(found).splitlines()[-1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of public releases")
    parser.add_argument("folder", type=Path, help="where the posteriors go")
    parser.add_argument("--common", nargs="+", choices=MODELS)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--pulsars", nargs="+")
    parser.add_argument("--ess", type=float, default=100)
    parser.add_argument("--max-minutes", type=float)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    limits = {"ess": args.ess, "max_minutes": args.max_minutes, "chains": args.chains, "resume": True}
    if args.common:
        common_process(args.data.resolve(), args.folder, args.common, limits)
    else:
        single_pulsars(args.data.resolve(), args.folder, args.pulsars, limits)
