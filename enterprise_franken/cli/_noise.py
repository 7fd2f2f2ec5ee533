"""Sample each pulsar's noise once, so that any later question about the array takes minutes.

FOLDER gets a folder for each pulsar, with its posterior and a page of its residuals and noise
processes. FOLDER/index.html links to them all. Give FOLDER to 'posterior' or 'detect' as --noise.

examples:
  franken noise psrs/ -o noise/ -O n_gwbfreqs=14
  franken noise psrs/ -o noise/ --pulsar J1713+0747 -O white_vary=true
  franken noise psrs/ -o noise/ --resume         (samples what is new, unfinished or changed)
  mpiexec -n 8 franken noise psrs/ -o noise/     (the pulsars are shared among the processes)

The exit status is 3 if --max-minutes ends the run before every pulsar has converged.
"""

import argparse
import shlex
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from enterprise_franken.cli._device import add_device_argument, on_device
from enterprise_franken.cli._model_arguments import (
    add_option_argument,
    add_without_argument,
    chosen,
    parse_options,
    stored_options,
    with_noise_file_read,
)
from enterprise_franken.cli._posterior import NOT_CONVERGED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(model="curn")
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the draws and the pages go")
    add_option_argument(parser)
    add("--pulsar", action="append", metavar="NAME", help="sample only this pulsar; may be repeated")
    add_without_argument(parser)
    add("--ess", type=float, metavar="N", help="each parameter's least (default: 240 to 1200, by cost)")
    add("--jobs", type=int, metavar="N", help="how many cores to use (default: all, up to 8)")
    add("--max-minutes", type=float, metavar="M", help="stop sampling after this long, converged or not")
    add("--seed", type=int, metavar="N", help="makes the run repeatable (default: random, and recorded)")
    add("--resume", action="store_true", help="continue in FOLDER with its options, or start if it is new")
    add_device_argument(parser)


def _write_pages(folder: Path, psrs: list[Any], pta: Any, noise: Any) -> None:
    from enterprise_franken._progress import progress
    from enterprise_franken.inference import Noise, file_name, likeliest_common
    from enterprise_franken.models import only
    from enterprise_franken.report import write_noise_index, write_noise_page

    for psr in progress(psrs, what="Drawing", unit="pulsar"):
        own = folder / file_name(psr.name)
        if noise[psr.name].converged and not (own / "index.html").exists():
            common = partial(likeliest_common, pta, psr.name)
            write_noise_page(own, psr, only(pta, [psr.name]), noise[psr.name], fixed=common)
    rows = [
        (
            name,
            f"{file_name(name)}/index.html",
            each.converged,
            min(each.ess.values(), default=None),
            max(each.rhat.values(), default=None),
        )
        for name, each in (Noise.of(folder) or {}).items()
    ]
    write_noise_index(folder, rows)


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.inference import NoiseSettings, on_first_rank, run_noise, span_of, world
    from enterprise_franken.models import build_model, only
    from enterprise_franken.pulsar import load_pulsars

    folder, options, comm = Path(args.output), parse_options(args.option), world()
    settings, speaks = (
        NoiseSettings(args.ess, args.seed, args.jobs, args.resume, args.max_minutes),
        comm.Get_rank() == 0,
    )
    if not speaks:
        warnings.simplefilter("ignore")
    stored, span = (
        stored_options(folder) if on_first_rank(comm, lambda: settings.open(folder)) else ({}, None)
    )
    options, everyone = stored | options, load_pulsars(args.pulsars)
    psrs, span = chosen(args, everyone), options.pop("Tspan", None) or span_of(everyone, span)
    with on_device(args.device):
        whole = build_model("curn", everyone, with_noise_file_read(options) | {"Tspan": span})
        pta, described = (
            only(whole, [psr.name for psr in psrs]),
            {key: repr(value) for key, value in options.items()},
        )
        try:
            noise = run_noise(pta, folder, settings, span, described, None, comm)
        except KeyboardInterrupt:
            if speaks:
                print("To continue, repeat the command with --resume.", file=sys.stderr)
            raise
        on_first_rank(comm, lambda: _write_pages(folder, psrs, pta, noise))
    if speaks:
        detect = shlex.join(["franken", "detect", *args.pulsars, "--noise", args.output, "-o", "report/"])
        print(f"{noise}\nWrote {args.output}. Its index.html links to each pulsar's page.")
        print("Next:", detect if noise.converged else "repeat the command with --resume.")
    return 0 if noise.converged else NOT_CONVERGED
