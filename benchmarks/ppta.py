"""Check the PPTA's noise model against the PPTA's own results.

    python benchmarks/ppta.py DATA [--pulsars NAME ...] [--ess 100] [--max-minutes M]
    python benchmarks/ppta.py DATA --common [--ess 100]

The first samples each pulsar with free white noise, and names every median outside the released 16 to 84%
range. It needs the released quantiles in DATA/../published. The second samples the common process of the
pulsars in the PPTA's search, with the published noise model and with the basic one.
"""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from ppta_quantiles import medians, outside, released_quantiles

import enterprise_franken as ef

NOT_SEARCHED = ("J1741+1351", "J1824-2452A")


def single_pulsars(data, names, options):
    for name in names or released_quantiles(data):
        start, theirs = time.process_time(), released_quantiles(data)[name]
        posterior, ours = medians(data, name, **options)
        misses, shared = outside(ours, theirs), ours.keys() & theirs.keys()
        print(f"{name}: {len(shared) - len(misses)} of {len(shared)} inside. Outside: {misses}")
        print(f"  In one model only: {sorted(ours.keys() ^ theirs.keys())}")
        print(f"  {time.process_time() - start:.0f} CPU s. {str(posterior).splitlines()[-1]}", flush=True)


def common_process(data, options):
    ef.work_offline(data / "clock")
    psrs = ef.combine({"ppta": data / "ppta_dr3_full"}, on_error="skip", ephem="DE440")
    psrs = [psr for psr in psrs if psr.name not in NOT_SEARCHED]
    count = int(np.ptp(np.concatenate([psr.toas for psr in psrs])) / 86400 / 240)
    for model in ("basic", "published"):
        start = time.process_time()
        found = ef.sample_posterior(
            ef.models.curn(psrs, n_gwbfreqs=count, noise_model=model), seed=0, **options
        )
        points = {
            name: found.quantiles(name, (0.16, 0.5, 0.84)).round(2) for name in ("gw_log10_A", "gw_gamma")
        }
        print(f"{model}, {len(psrs)} pulsars, {count} frequencies: {points}")
        print(f"  {time.process_time() - start:.0f} CPU s. {str(found).splitlines()[-1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of public releases")
    parser.add_argument("--common", action="store_true")
    parser.add_argument("--pulsars", nargs="+")
    parser.add_argument("--ess", type=float, default=100)
    parser.add_argument("--max-minutes", type=float)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    limits = {"ess": args.ess, "max_minutes": args.max_minutes}
    if args.common:
        common_process(args.data.resolve(), limits)
    else:
        single_pulsars(args.data.resolve(), args.pulsars, limits)
