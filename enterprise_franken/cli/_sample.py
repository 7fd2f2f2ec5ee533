"""Sample a model of combined pulsars with PTMCMCSampler, on the JAX backend.

It takes a set number of steps, and then says whether they have converged.
'franken posterior' converges far sooner.

examples:
  franken sample psrs/ -o chains/
  franken sample psrs/ -o chains/ --steps 1e6 --resume
  franken sample psrs/ -o hd/ --model hd -O n_gwbfreqs=14 -O gamma_common=13/3
  franken sample psrs/ -o noise/ --model single_pulsar --pulsar B1855+09 -O white_vary=true
  mpiexec -n 4 franken sample psrs/ -o chains/      (parallel tempering)

Open the result with la_forge.core.Core(chaindir="chains/"). A run that was stopped or
killed continues when you repeat its command with --resume.
"""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from enterprise_franken.cli._device import on_device
from enterprise_franken.cli._model_arguments import (
    add_model_arguments,
    build,
    next_command,
    parse_options,
    whole_number,
)

if TYPE_CHECKING:
    from enterprise_franken.inference.ptmcmc import RunSummary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--steps", type=whole_number, default=100_000, metavar="N", help="steps in all (default: 1e5)")
    add("--thin", type=whole_number, metavar="N", help="keep every Nth step (default: 10)")
    add("--save-every", type=whole_number, default=1000, metavar="N", help="steps a block (default: 1000)")
    add("--max-temperature", type=float, metavar="T", help="the hottest chain's, under mpiexec")


def run(args: argparse.Namespace) -> None:
    from enterprise_franken.inference import (
        RunSettings,
        check_run_folder,
        communicator,
        on_first_rank,
        sample,
    )
    from enterprise_franken.inference.ptmcmc import implied_options
    from enterprise_franken.models import load_model
    from enterprise_franken.provenance import describe_model, write_provenance

    options = parse_options(args.option)
    settings = RunSettings(
        args.steps, args.thin, args.save_every, args.seed, args.max_temperature, args.resume, args.force
    )
    comm = communicator()
    speaks = comm.Get_rank() == 0
    if not speaks:
        warnings.simplefilter("ignore")
    load_model(args.model)
    on_first_rank(comm, lambda: check_run_folder(args.output, settings))
    if args.resume:
        options = on_first_rank(comm, lambda: implied_options(Path(args.output))) | options
    with on_device(args.device):
        psrs, pta = build(args, options, speaks)
        result = sample(pta, psrs, args.output, settings, model=args.model, options=options)
    if speaks:
        write_provenance(Path(args.output), describe_model(pta), result.seed, finished=not result.interrupted)
        _print(args, result, pta.param_names)
    if result.interrupted:
        raise KeyboardInterrupt


def _print(args: argparse.Namespace, result: "RunSummary", names: list[str]) -> None:
    from enterprise_franken.inference.ptmcmc import diagnose_run

    if result.resumed_at:
        print(f"Resumed at step {result.resumed_at:,}.")
    if len(result.temperatures) > 1:
        print(f"Temperatures: {', '.join(f'{t:g}' for t in result.temperatures)}")
    found = None if result.interrupted else diagnose_run(Path(args.output), result, names)
    if found:
        print(found.verdict())
    print(f"{args.output} holds {result.steps:,} steps in {result.rows:,} rows (seed {result.seed}).")
    if found is None:
        print("To continue, repeat the command with --resume.")
    elif found.converged:
        print(f"Next: {next_command(args)}")
    else:
        print("Next: repeat the command with more --steps and --resume, or use 'franken posterior'.")
