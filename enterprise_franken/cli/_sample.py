"""Sample a model of combined pulsars with PTMCMCSampler, on the JAX backend.

examples:
  franken sample psrs/ -o chains/
  franken sample psrs/ -o chains/ --steps 500000 --resume
  franken sample psrs/ -o hd/ --model hd -O n_gwbfreqs=14 -O gamma_common=13/3
  franken sample psrs/ -o noise/ --model single_pulsar --pulsar B1855+09 -O white_vary=true
  mpiexec -n 4 franken sample psrs/ -o chains/      (parallel tempering)

Open the result with la_forge.core.Core(chaindir="chains/"). A run that was stopped or
killed continues when you repeat its command with --resume.
"""

import argparse
import ast
import warnings
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError


class _ListModels(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from enterprise_franken.models import available_models

        print("\n".join(available_models()))
        parser.exit()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the chains go")
    add("--model", default="curn", metavar="NAME", help="any registered model (default: %(default)s)")
    add("--list-models", action=_ListModels, nargs=0, help="print the registered models and exit")
    add(
        "-O",
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a keyword of the model, such as n_gwbfreqs=14 or gamma_common=13/3; may be repeated",
    )
    add("--pulsar", action="append", metavar="NAME", help="use only this pulsar; may be repeated")
    add("--steps", type=int, default=100_000, metavar="N", help="steps in all (default: %(default)s)")
    add("--thin", type=int, metavar="N", help="keep every Nth step (default: 10)")
    add("--save-every", type=int, default=1000, metavar="N", help="steps a block (default: %(default)s)")
    add("--seed", type=int, metavar="N", help="makes the run repeatable (default: random, kept in run.json)")
    add("--max-temperature", type=float, metavar="T", help="the hottest chain's, under mpiexec")
    add("--resume", action="store_true", help="continue the run in FOLDER, or start one if there is none")
    add("--force", action="store_true", help="replace the run in FOLDER")


def parse_options(pairs: list[str]) -> dict[str, Any]:
    """KEY=VALUE texts -> keywords. A value is a Python literal, a fraction, true/false/none, or text."""
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (equals and key and text):
            raise FrankenError(f"--option takes KEY=VALUE, such as n_gwbfreqs=14, not {pair!r}.")
        if key in options:
            raise FrankenError(f"--option {key} is given twice.")
        options[key] = _value(text)
    return options


def _value(text: str) -> Any:
    with suppress(KeyError):
        return {"true": True, "false": False, "none": None}[text.lower()]
    with suppress(ValueError, SyntaxError, TypeError):
        return ast.literal_eval(text)
    with suppress(ValueError, ZeroDivisionError):
        return float(Fraction(text))
    return text


def _chosen(psrs: list[Any], names: list[str] | None) -> list[Any]:
    known = [psr.name for psr in psrs]
    if unknown := [name for name in names or () if name not in known]:
        raise FrankenError(f"--pulsar {unknown[0]}: no such pulsar. There are: {', '.join(known)}.")
    return [psr for psr in psrs if not names or psr.name in names]


def run(args: argparse.Namespace) -> None:
    from enterprise_franken.inference import (
        RunSettings,
        check_run_folder,
        communicator,
        on_first_rank,
        sample,
    )
    from enterprise_franken.inference.ptmcmc._run_folder import implied_options
    from enterprise_franken.models._registry import build_model, load_model
    from enterprise_franken.pulsar import load_pulsars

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
    psrs = _chosen(load_pulsars(args.pulsars), args.pulsar)
    pta = build_model(args.model, psrs, options)
    if speaks:
        print(f"{args.model}: {len(psrs)} pulsar(s), {len(pta.param_names)} free parameters", flush=True)
    result = sample(pta, psrs, args.output, settings, model=args.model, options=options)
    if speaks:
        if result.resumed_at:
            print(f"Resumed at step {result.resumed_at:,}.")
        if len(result.temperatures) > 1:
            print(f"Temperatures: {', '.join(f'{t:g}' for t in result.temperatures)}")
        print(f"{args.output} holds {result.steps:,} steps in {result.rows:,} rows (seed {result.seed}).")
        if result.interrupted:
            print("To continue, repeat the command with --resume.")
    if result.interrupted:
        raise KeyboardInterrupt
