"""Sample a model of combined pulsars until every parameter has converged.

examples:
  franken posterior psrs/ -o post/ -O n_gwbfreqs=14
  franken posterior psrs/ -o hd/ --model hd -O n_gwbfreqs=14 --max-minutes 60 --resume
  franken posterior psrs/ -o hd/ --model hd --noise noise/ --without J1909-3744
  franken posterior psrs/ -o alone/ --model single_pulsar --pulsar B1855+09 -O white_vary=true
  mpiexec -n 4 franken posterior psrs/ -o post/      (a chain for each process)

The exit status is 3 if --max-minutes ends the run before it has converged. A run that was
stopped or killed continues when you repeat its command with --resume.
"""

import argparse
import sys
import warnings
from pathlib import Path

from enterprise_franken.cli._device import on_device
from enterprise_franken.cli._model_arguments import (
    add_model_arguments,
    add_noise_argument,
    build,
    next_command,
    parse_options,
    stored_options,
)

NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_noise_argument(parser)
    add = parser.add_argument
    add("--ess", type=float, default=400, metavar="N", help="each parameter's least (default: %(default)s)")
    add("--chains", type=int, default=4, metavar="N", help="how many (default: %(default)s)")
    add("--max-minutes", type=float, metavar="M", help="stop sampling after this long, converged or not")


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.inference import (
        Noise,
        PosteriorSettings,
        check_folder,
        on_first_rank,
        run_posterior,
        world,
    )
    from enterprise_franken.models import load_model

    options, span = parse_options(args.option), None
    if args.stored_noise and args.model in ("curn", "hd"):
        stored, span = stored_options(args.stored_noise)
        options = stored | options
    described = {key: repr(value) for key, value in options.items()}
    settings = PosteriorSettings(
        args.ess, args.chains, args.seed, args.max_minutes, args.resume, args.force, args.model, described
    )
    comm = world()
    speaks = comm.Get_rank() == 0
    if not speaks:
        warnings.simplefilter("ignore")
    load_model(args.model)
    on_first_rank(comm, lambda: check_folder(Path(args.output), resume=args.resume, force=args.force))
    with on_device(args.device):
        pta = build(args, options, speaks, span)[1]
        try:
            posterior = run_posterior(
                pta, args.output, settings, None, comm, noise=Noise.of(args.stored_noise)
            )
        except KeyboardInterrupt:
            if speaks:
                print("To continue, repeat the command with --resume.", file=sys.stderr)
            raise
    if speaks:
        print(posterior)
        print(f"Wrote {args.output} (seed {posterior._record.seed}), which la_forge and ArviZ open.")
        print("Next:", next_command(args) if posterior.converged else "repeat the command with --resume.")
    return 0 if posterior.converged else NOT_CONVERGED
