"""Every public par/tim pair through PINT, beside the real tempo2 (`make tempo2`).

python benchmarks/tempo2.py DATA [--keep FOLDER] [--only TEXT ...]
python benchmarks/tempo2.py --generated 300

Both packages get DE440 and the clock files in DATA/clock. Each one's timing model is fitted out of its own
residuals, by weighted least squares.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from tempo2_oracle import Tempo2, compare, installation, runtime

import enterprise_franken as franken
from enterprise_franken.readers.release._layout import find_release

RELEASES = [
    "epta_dr2_partim",
    "epta_dr2_south",
    "epta_dr2full",
    "inpta_dr2",
    "ppta_dr2",
    "ppta_dr3",
    "ppta_dr3_full",
]


def public_pairs(data, scratch, keep, only):
    franken.work_offline(data / "clock")
    print("| Release | Pulsar | TOAs | Difference (ns) | Rank | tempo2's | χ² minus tempo2's |")
    print("|---|---|--:|--:|--:|--:|--:|")
    with Tempo2(runtime(scratch / "runtime", data / "clock")) as tempo2:
        for release in RELEASES:
            for par, tim in find_release(data / release).inputs:
                stored = keep / f"{release}-{par.stem}.npz"
                if only and not any(text in stored.name for text in only):
                    continue
                if not stored.exists():
                    tempo2.time(par, tim, stored, ephem="DE440", maxobs=20_000)
                psr = franken.FrankenPulsar(par, tim, timing_package="pint", ephem="DE440", sort=False)
                gap, ranks, chi2 = compare(psr.residuals, psr.Mmat, np.load(stored))
                cells = (release, psr.name, len(psr.toas), f"{gap:.1f}", *ranks, f"{chi2[0] - chi2[1]:+.1f}")
                print("|", " | ".join(map(str, cells)), "|", flush=True)


def generated_pairs(count, scratch):
    from generated_pairs import draw, simulate, write_clocks

    franken.work_offline(write_clocks(scratch / "clock"))
    gaps = []
    with Tempo2(runtime(scratch / "runtime", scratch / "clock", keep="leap.sec ut* *_tai.clk")) as tempo2:
        for seed in range(count):
            par, tim, theirs = simulate(tempo2, scratch, draw(seed))
            try:
                psr = franken.FrankenPulsar(par, tim, timing_package="pint", sort=False)
            except franken.FrankenError as error:
                print(f"seed {seed}: {draw(seed).name}: {error}", flush=True)
                continue
            gap, ranks, _ = compare(psr.residuals, psr.Mmat, theirs)
            gaps.append(gap)
            if gap > 10 or ranks[0] != ranks[1]:
                print(f"seed {seed}: {gap:.1f} ns, ranks {ranks}: {draw(seed).name}", flush=True)
    print(f"{len(gaps)} of {count} pairs: median {np.median(gaps):.1f} ns, largest {max(gaps):.1f} ns")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, help="the folder of public releases")
    parser.add_argument("--keep", type=Path, help="a folder that keeps tempo2's results between runs")
    parser.add_argument("--only", nargs="+", default=[], help="parts of the names of releases or pulsars")
    parser.add_argument("--generated", type=int, metavar="N", help="compare N generated pairs instead")
    args = parser.parse_args()
    if installation() is None or not (args.data or args.generated):
        parser.error("run `make tempo2` first, and give DATA or --generated")
    warnings.simplefilter("ignore", franken.FrankenWarning)
    with tempfile.TemporaryDirectory() as folder:
        if args.generated:
            generated_pairs(args.generated, Path(folder))
        else:
            (args.keep or Path(folder)).mkdir(parents=True, exist_ok=True)
            public_pairs(args.data.resolve(), Path(folder), args.keep or Path(folder), args.only)
