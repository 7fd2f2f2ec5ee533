"""Search for one circular black-hole binary, over frequency and the whole sky.

FOLDER gets a page, its numbers in cw.json, and the best candidate's posterior.

examples:
  franken cw psrs/ -o cw/ --noise noise/
  franken cw psrs/ -o cw/ --noise noise/ --frequencies 3e-9 6e-9 --model curn
  franken cw psrs/ -o 3c66b/ --noise noise/ --position 35.7975 42.9921 --frequencies 6.04e-8 --distance 85

The exit status is 3 if a result has not converged. A search that was stopped or killed continues
when you repeat its command with --resume.
"""

import argparse
import math
import shlex
import sys
from datetime import UTC, datetime
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import sole_writer
from enterprise_franken._version import __version__
from enterprise_franken.cli._detect import remembered_warnings
from enterprise_franken.cli._device import add_device_argument, on_device
from enterprise_franken.cli._model_arguments import (
    add_noise_argument,
    add_option_argument,
    parse_options,
    with_noise_file_read,
)
from enterprise_franken.cli._posterior import NOT_CONVERGED
from enterprise_franken.cli._selection import add_selection_arguments, load_selected, selection_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the page and the results go")
    add_noise_argument(parser)
    add(
        "--frequencies",
        nargs="+",
        type=float,
        metavar="HZ",
        help="a range, or one frequency (default: 1e-9 1e-7)",
    )
    add("--position", nargs=2, type=float, metavar=("RA", "DEC"), help="search only here, in degrees")
    add(
        "--distance", type=float, metavar="MPC", help="the luminosity distance of the galaxy at that position"
    )
    add("--model", default="hd", choices=("hd", "curn"), help="the background's (default: %(default)s)")
    add_option_argument(parser)
    add_selection_arguments(parser)
    add("--seed", type=int, metavar="N", help="makes the run repeatable (default: random, and recorded)")
    add("--resume", action="store_true", help="continue the search in FOLDER, or start one if there is none")
    add("--force", action="store_true", help="replace the search in FOLDER")
    add_device_argument(parser)


def _command(args: argparse.Namespace, seed: int) -> str:
    words = ["franken", "cw", *args.pulsars, "-o", args.output, "--model", args.model, "--seed", str(seed)]
    words += ["--noise", args.stored_noise] * bool(args.stored_noise)
    for flag, values in (
        ("frequencies", args.frequencies),
        ("position", args.position),
        ("distance", args.distance and [args.distance]),
    ):
        words += [f"--{flag}", *map(repr, values)] if values else []
    return shlex.join(
        [*words, *(word for option in args.option for word in ("-O", option)), *selection_words(args)]
    )


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.inference import Noise
    from enterprise_franken.provenance import write_provenance
    from enterprise_franken.report import CW_FORMAT, write_binary_search
    from enterprise_franken.search import BinarySettings, Checkpoints, run_binary_search

    if args.position and not (0 <= args.position[0] <= 360 and abs(args.position[1]) <= 90):
        raise FrankenError(
            "--position takes a right ascension from 0 to 360 degrees, and a declination within ±90."
        )
    folder, options = Path(args.output), parse_options(args.option)
    settings = BinarySettings(
        args.frequencies,
        args.position and tuple(map(math.radians, args.position)),
        args.distance,
        args.model,
        args.seed,
        options=with_noise_file_read(options),
        described={key: repr(value) for key, value in options.items()},
        force=args.force,
    )
    with sole_writer(folder), remembered_warnings(shown=True) as messages, on_device(args.device):
        (kept := Checkpoints(folder)).check(resume=args.resume, force=args.force)
        everyone, psrs = load_selected(args)
        try:
            found = run_binary_search(psrs, everyone, settings, Noise.of(args.stored_noise), kept)
        except KeyboardInterrupt:
            print("To continue, repeat the command with --resume.", file=sys.stderr)
            raise
        entries, posterior = found.entries, found.posterior
        header = {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": {"enterprise_franken": __version__},
            "command": _command(args, entries["seed"]),
            "warnings": [text for text in messages if text not in entries["doubts"]],
        }
        posterior._save(folder / "posterior")
        draws = dict(zip(posterior.param_names, posterior._interleaved().T, strict=True))
        write_binary_search(folder, CW_FORMAT | header | entries, draws)
        write_provenance(folder, found._about, entries["seed"])
    print(f"{found}\n\nWrote index.html, cw.json and posterior/ in {args.output}.")
    return 0 if found.converged else NOT_CONVERGED
