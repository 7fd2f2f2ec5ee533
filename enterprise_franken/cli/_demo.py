"""Simulate three small PTAs, combine them, sample the result and search it. It needs no data.

It writes the combined pulsars, their chain and demo.png, and prints the optimal-statistic S/N
of each PTA beside that of the combination.
"""

import argparse
import itertools
import shlex
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder
from enterprise_franken.cli._device import add_device_argument, on_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", help="a new folder (default: demo, then demo-2, demo-3, ...)")
    add("--pulsars", type=int, default=40, metavar="N", help="pulsars in each PTA (default: %(default)s)")
    add("--steps", type=int, default=50_000, metavar="N", help="sampler steps (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="another seed is another sky (default: %(default)s)")
    add_device_argument(parser)


def _folder(chosen: str | None) -> Path:
    if chosen is None:
        names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
        chosen = next(name for name in names if not Path(name).exists())
    elif Path(chosen).is_dir() and any(Path(chosen).iterdir()):
        raise FrankenError(f"{chosen} is not empty. Choose another folder, or leave out -o.")
    return check_output_folder(chosen)


def run(args: argparse.Namespace) -> None:
    if args.pulsars < 3:
        raise FrankenError(f"--pulsars must be at least 3, not {args.pulsars}.")
    folder = _folder(args.output)
    print(f"Simulating three PTAs that time the same {args.pulsars} pulsars, and combining them.", flush=True)

    from enterprise_franken.report._demo_plot import write_demo_plot
    from enterprise_franken.study._demo import run_demo

    with on_device(args.device):
        demo = run_demo(folder, n_pulsars=args.pulsars, steps=args.steps, seed=args.seed)
    write_demo_plot(demo, folder / "demo.png")
    amplitude = f"{demo.log10_A.mean():.2f} +/- {demo.log10_A.std():.2f}"
    print(f"\nBackground: log10 A = {amplitude} (injected: {demo.injected:.2f})\n")
    print(f"{'Array':<10}{'Hellings-Downs S/N':>20}")
    for label, statistic in demo.statistics.items():
        print(f"{label:<10}{statistic.snr:>20.2f}")
    print(f"\nPlot: {folder / 'demo.png'}")
    print(
        f"Next: franken detect {shlex.quote(str(folder / 'psrs'))} -o {shlex.quote(str(folder / 'report'))}"
    )
