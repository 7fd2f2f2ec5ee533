"""Simulate three small PTAs, combine them, and run 'franken detect' on the result. It needs no data.

FOLDER gets the combined pulsars, their chains, the report, and a summary of it in demo.png.
"""

import argparse
import itertools
import shlex
import shutil
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder, held_in, sole_writer
from enterprise_franken.cli import _detect
from enterprise_franken.cli._device import add_device_argument, on_device

_SEARCH = ("--ess", "100", "--draws", "200", "--bins", "8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", help="a new folder (default: demo, then demo-2, demo-3, ...)")
    add("--pulsars", type=int, default=40, metavar="N", help="pulsars in each PTA (default: %(default)s)")
    add("--steps", type=int, metavar="N", help="make chains/ with N steps of PTMCMCSampler instead")
    add("--quick", action="store_true", help="report the best fits alone, as 'franken detect --quick' does")
    add("--seed", type=int, default=0, metavar="N", help="another seed is another sky (default: %(default)s)")
    add_device_argument(parser)


def _folder(chosen: str | None) -> Path:
    if chosen is None:
        names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
        chosen = next(name for name in names if not Path(name).exists())
    elif held_in(Path(chosen)):
        raise FrankenError(f"{chosen} is not empty. Choose another folder, or leave out -o.")
    return check_output_folder(chosen)


def _search(folder: Path, args: argparse.Namespace) -> dict[str, Any]:
    """Run the command that the page shows."""
    from enterprise_franken.inference import Alone
    from enterprise_franken.study import OPTIONS

    words = [*_SEARCH, *(f"--option={name}={value}" for name, value in OPTIONS.items())]
    words += ["--quick"] * args.quick + [f"--chain={folder / 'chains'}"] * (args.steps is not None)
    parser = argparse.ArgumentParser(add_help=False)
    _detect.add_arguments(parser)
    search = parser.parse_args([*words, f"--output={folder / 'report'}", "--", str(folder / "psrs")])
    search.title = "Three simulated PTAs"
    result = _detect.search_and_report(search, Alone())
    assert result is not None
    return result


def run(args: argparse.Namespace) -> None:
    if args.pulsars < 3:
        raise FrankenError(f"--pulsars must be at least 3, not {args.pulsars}.")
    folder = _folder(args.output)
    with sole_writer(folder):
        _demonstrate(folder, args)


def _demonstrate(folder: Path, args: argparse.Namespace) -> None:
    print(f"Simulating three PTAs that time the same {args.pulsars} pulsars, and combining them.", flush=True)

    from enterprise_franken.inference import RunSettings, sample
    from enterprise_franken.models import curn
    from enterprise_franken.pulsar import save_pulsars
    from enterprise_franken.report import summary, write_demo_plot
    from enterprise_franken.study import LOG10_A, OPTIONS, demo_pulsars

    ptmcmc = None if args.steps is None else RunSettings(args.steps, seed=args.seed)
    chains = folder / "chains"
    with on_device(args.device):
        psrs = demo_pulsars(args.pulsars, args.seed)
        save_pulsars(psrs, folder / "psrs")
        if (
            ptmcmc
            and sample(curn(psrs, **OPTIONS), psrs, chains, ptmcmc, model="curn", options=OPTIONS).interrupted
        ):
            raise KeyboardInterrupt
        result = _search(folder, args)
    if not (ptmcmc or args.quick):
        shutil.copytree(folder / "report" / "posteriors" / "combined" / "curn", chains)
    write_demo_plot(result, LOG10_A, folder / "demo.png")
    print(f"\n{summary(result)}\nThe injected background has log10 A = {LOG10_A} and gamma = 4.33.")
    print(f"\nWrote {folder / 'report' / 'index.html'} and {folder / 'demo.png'}.")
    print(f"Next: open the first. Then try: {shlex.join(['franken', 'inspect', str(folder / 'psrs')])}")
