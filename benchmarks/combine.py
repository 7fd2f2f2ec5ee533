"""How the time and memory of `combine` grow at ten times the TOAs.

    python benchmarks/combine.py

Each figure comes from a fresh process on simulated releases, with one job, and leaves out the imports.
The peer is stock enterprise merely reading the same files. Memory is the growth of the peak resident size.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np

COLUMNS = 100


def write_feathers(folder, n_toas):
    """Three releases of the same four pulsars."""
    from enterprise_franken import FrankenPulsar

    rng = np.random.default_rng(0)
    for release in range(3):
        for index in range(4):
            name = f"J{index:02d}00+0000"
            psr = SimpleNamespace(
                name=name,
                pos=np.array([np.cos(index), np.sin(index), 0.0]),
                toas=np.sort(rng.uniform(53000, 59000, n_toas)) * 86400,
                residuals=1e-6 * rng.standard_normal(n_toas),
                toaerrs=np.full(n_toas, 1e-6),
                freqs=rng.uniform(700, 3000, n_toas),
                Mmat=rng.standard_normal((n_toas, COLUMNS)),
                telescope=np.full(n_toas, f"dish{release}"),
                flags={"f": rng.choice([f"L{release}", f"S{release}"], n_toas)},
            )
            FrankenPulsar({f"r{release}": psr}).to_feather(folder / f"r{release}" / f"{name}.feather")
    return 12 * n_toas


def write_partim(folder, n_toas):
    """One pulsar of 100 Hz, with its TOAs at the barycentre, where they need no clock file."""
    (folder / "r0").mkdir(parents=True)
    model = ["PSR J0000+0000", "RAJ 01:00:00", "DECJ 10:00:00", "PMRA 1", "PMDEC 1", "F0 100 1", "F1 0 1"]
    model += ["PEPOCH 55000", "DM 0 1", "UNITS TDB", "EPHEM DE440", "CLK TT(TAI)"]
    (folder / "r0" / "J0000+0000.par").write_text("\n".join(model) + "\n")
    seconds = np.sort(np.random.default_rng(0).integers(0, 4000 * 86400, n_toas)).tolist()
    lines = [f"x.ar {1000 + at % 900} {53000 + Decimal(at) / 86400:.17f} 1.0 @ -f L\n" for at in seconds]
    (folder / "r0" / "J0000+0000.tim").write_text("FORMAT 1\n" + "".join(lines))
    return n_toas


def measure(task, folder):
    from enterprise.pulsar import Pulsar

    from enterprise_franken import combine, work_offline

    work_offline(folder)
    memory, cpu = peak_mib(), time.process_time()
    if task == "combine":
        combine({path.name: path for path in sorted(folder.glob("r?"))}, jobs=1, timing_package="pint")
    else:
        with contextlib.redirect_stdout(io.StringIO()):
            kept = [Pulsar(str(path)) for path in folder.glob("r?/*.feather")]
        for par in folder.glob("r?/*.par"):
            kept.append(Pulsar(str(par), str(par.with_suffix(".tim")), timing_package="pint"))
    print(json.dumps([time.process_time() - cpu, peak_mib() - memory]))


def peak_mib():
    if sys.platform == "linux":
        # ru_maxrss would start from the parent's peak.
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return int(status["VmHWM"].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(task, folder):
    env = os.environ | {"FRANKEN_CACHE": str(folder / "cache"), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--measure", task, str(folder)]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure(args.measure[0], Path(args.measure[1]))
        return

    print("| Input | TOAs | CPU (s) | Memory (MiB) | CPU / enterprise's |\n|---|--:|--:|--:|--:|")
    for kind, write, size in (("feathers", write_feathers, 4000), ("par/tim", write_partim, 1500)):
        rows = {}
        for n_toas in (size, 10 * size):
            with tempfile.TemporaryDirectory() as name:
                total = write(Path(name), n_toas)
                peer, _ = in_new_process("enterprise", Path(name))
                for case in (kind, "par/tim, cached") if kind == "par/tim" else (kind,):
                    rows.setdefault(case, []).append((total, *in_new_process("combine", Path(name)), peer))
        for case, (small, large) in rows.items():
            for total, cpu, memory, peer in (small, large):
                print(f"| {case} | {total:,} | {cpu:.2f} | {memory:.0f} | {cpu / peer:.2f} |")
            growth = f"×{large[1] / small[1]:.1f} | ×{large[2] / max(small[2], 1):.1f}"
            print(f"| growth | ×10 | {growth} | |", flush=True)


if __name__ == "__main__":
    main()
