"""Search combined pulsars for Hellings-Downs correlations, and write a report.

It samples each pulsar's noise, and from that the 'curn' and 'hd' models, for the combination and
for each release alone. It gives the amplitude, the noise-marginalised S/N and the Bayes factor.
FOLDER/index.html appears as soon as the combination has those, and gains the slower sections as
they finish.

examples:
  franken detect psrs/ -o report/ -O n_gwbfreqs=14
  franken detect psrs/ -o fewer/ --noise report/posteriors/combined/noise --without J1909-3744
  franken detect psrs/ -o report/ --chain post/      (reuses what 'franken posterior' wrote)
  franken detect psrs/ -o report/ --quick --lite --covariance
  mpiexec -n 4 franken detect psrs/ -o report/       (a chain for each process)

The exit status is 3 if a posterior or a Bayes factor has not converged. A search that was
stopped or killed continues when you repeat its command with --resume.
"""

import argparse
import math
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.cli._device import add_device_argument, on_device
from enterprise_franken.cli._model_arguments import (
    add_noise_argument,
    add_option_argument,
    parse_options,
    stored_options,
    whole_number,
    with_noise_file_read,
)
from enterprise_franken.cli._posterior import NOT_CONVERGED
from enterprise_franken.cli._selection import add_selection_arguments, load_selected, selection_words

if TYPE_CHECKING:
    from enterprise_franken.detection import ChainSamples

_METHODS = ("lite", "covariance")
_LEAST = {
    "draws": 1,
    "bins": 1,
    "seed": 0,
    "red_noise_penalty": 0,
    "shifts": 1,
    "ess": 1,
    "max_minutes": 0,
    "slices": 2,
}
_MOST = {"draws": 1_000_000, "bins": 100_000, "shifts": 10_000_000, "slices": 50}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(model="hd")
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the report goes")
    add_option_argument(parser)
    add("--quick", action="store_true", help="sample nothing, and analyse the best fits alone")
    add(
        "--chain",
        metavar="PATH",
        help="a folder from 'franken posterior', which is then not sampled again; "
        "or one from 'franken sample', or a saved la_forge core, to compare with",
    )
    add_noise_argument(parser)
    add_selection_arguments(parser)
    add(
        "--slices",
        type=int,
        metavar="N",
        help="also analyse the data up to N end dates, each with its own noise",
    )
    add("--resume", action="store_true", help="continue the search in FOLDER, or start one if there is none")
    add("--force", action="store_true", help="replace the report in FOLDER")
    add("--ess", type=float, default=400, metavar="N", help="each parameter's least (default: %(default)s)")
    add("--max-minutes", type=float, metavar="M", help="stop each posterior after this long")
    add(
        "--draws",
        type=whole_number,
        default=1000,
        metavar="N",
        help="samples for the S/N (default: %(default)s)",
    )
    add("--shifts", type=whole_number, default=10_000, metavar="N", help="phase shifts (default: 10000)")
    add("--bins", type=int, default=15, metavar="N", help="bins of separation (default: %(default)s)")
    add(
        "--red-noise-penalty",
        type=float,
        default=2.0,
        metavar="X",
        help="in a best fit, a pulsar keeps its own red noise only if that gains X in ln posterior; "
        "0 gives the plain maximum (default: %(default)s)",
    )
    add("--lite", action="store_true", help="also fit the most sensitive dataset of each pulsar")
    add("--covariance", action="store_true", help="also analyse each dataset as a pulsar of its own")
    add("--seed", type=int, default=0, metavar="N", help="for every random choice (default: %(default)s)")
    add("--title", metavar="TEXT", help="the heading of the page")
    add_device_argument(parser)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check(args: argparse.Namespace) -> None:
    for name, least in _LEAST.items():
        if (value := getattr(args, name)) is not None and not least <= value < math.inf:
            raise FrankenError(f"{_flag(name)} must be a number of at least {least}, not {value}.")
    for name, most in _MOST.items():
        if (value := getattr(args, name) or 0) > most:
            raise FrankenError(f"{_flag(name)} can be at most {most:,}, not {value:,}.")
    if args.resume and args.force:
        raise FrankenError("--resume continues a search and --force replaces it: give only one.")
    if args.stored_noise and args.quick:
        raise FrankenError("--quick samples nothing, so it has no use for --noise: give only one.")
    if args.resume and args.quick:
        raise FrankenError("--quick samples nothing, so there is nothing for --resume to continue.")


@contextmanager
def remembered_warnings(*, shown: bool) -> Iterator[list[str]]:
    """Collect our warnings for the report, whatever the user's filters, and still show each once."""
    messages: list[str] = []
    show = warnings.showwarning

    def remember(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, FrankenWarning):
            if str(message) in messages:
                return
            messages.append(str(message))
        if shown:
            show(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FrankenWarning)
        warnings.showwarning = remember
        yield messages


def _model(options: Mapping[str, Any], chain: "ChainSamples | None") -> dict[str, Any]:
    """Return every keyword of `curn`: as given, or as the chain was sampled, or its default."""
    from enterprise_franken.models import as_recorded
    from enterprise_franken.search import OUR_MODELS, curn_defaults

    defaults, given = curn_defaults(), with_noise_file_read(dict(options))
    if unknown := [name for name in given if name not in defaults]:
        raise FrankenError(
            f"--option {unknown[0]}: curn and hd have no such keyword. They have: {', '.join(defaults)}."
        )
    if chain is None or chain.model not in OUR_MODELS:
        return defaults | given
    recorded = parse_options([f"{name}={text}" for name, text in chain.options.items() if name in defaults])
    if "noisedict" in given and isinstance(recorded.get("noisedict"), str):
        recorded["noisedict"] = given["noisedict"]  # The file may have moved; the likelihood is checked.
    sampled = defaults | with_noise_file_read(as_recorded(recorded))
    for name, value in given.items():
        if value != sampled[name] and not (name in ("orf", "also") and chain.model == "curn"):
            difference = (
                "other noise values" if name == "noisedict" else f"{name}={sampled[name]}, not {value}"
            )
            raise FrankenError(
                f"{chain.source} was sampled with {difference}. "
                f"Leave out -O {name}: the chain's options are used."
            )
    return sampled | given


def _command(args: argparse.Namespace) -> str:
    """The command, with every setting that a number depends on."""
    words = ["franken", "detect", *args.pulsars, "-o", args.output]
    words += [word for option in args.option for word in ("-O", option)]
    words += selection_words(args)
    words += ["--noise", args.stored_noise] * bool(args.stored_noise)
    words += [_flag(name) for name in ("quick", *_METHODS) if getattr(args, name)]
    valued = ["chain", *(["draws"] if args.chain or not args.quick else [])]
    valued += [] if args.quick else ["ess", "max_minutes", "shifts"]
    for name in (*valued, "slices", "red_noise_penalty", "bins", "seed"):
        if (value := getattr(args, name)) is not None:
            words += [_flag(name), f"{value:.15g}" if isinstance(value, float) else str(value)]
    return shlex.join(words)


def search_and_report(args: argparse.Namespace, comm: Any) -> dict[str, Any] | None:
    """Return the contents of result.json on the first of the ranks `comm`, which alone writes."""
    from enterprise_franken.detection import read_chain
    from enterprise_franken.inference import Noise, on_first_rank, span_of
    from enterprise_franken.provenance import warn_of_changed_sources
    from enterprise_franken.pulsar import read_skipped
    from enterprise_franken.report import ReportFolder
    from enterprise_franken.search import Sampling, SearchSettings, search

    options, speaks = parse_options(args.option), comm.Get_rank() == 0
    folder = ReportFolder(args.output, force=args.force, resume=args.resume, samples=not args.quick)
    result: dict[str, Any] | None = None
    shown = False

    def write(found: dict[str, Any]) -> None:
        nonlocal result, shown
        result = found | {"command": _command(args), "title": args.title, "warnings": list(messages)}
        if folder.write(result) and result["pending"] and not shown:
            shown = True
            print(f"{folder.path / 'index.html'} has the first results, and will grow.", flush=True)

    with ExitStack() as held, remembered_warnings(shown=speaks) as messages:
        on_first_rank(comm, lambda: held.enter_context(folder.claim(args.chain, args.stored_noise)))
        chain = read_chain(args.chain) if args.chain else None
        stored, span = stored_options(args.stored_noise) if args.stored_noise else ({}, None)
        model, (everyone, psrs) = _model(stored | options, chain), load_selected(args)
        warn_of_changed_sources(psrs, args.pulsars)
        if args.pulsar and not span:  # As in 'franken posterior', only stored noise keeps the others' span.
            everyone = [psr for psr in everyone if psr.name in args.pulsar]
        if span and (model["Tspan"] or span_of(everyone, span) == span_of(everyone)):
            span = None
        for failure in (each for path in args.pulsars for each in read_skipped(path)):
            warnings.warn(f"Left out when combining: {failure}", FrankenWarning, stacklevel=1)
        sampling = Sampling(
            lambda: on_first_rank(comm, folder.posteriors),
            comm,
            args.ess,
            args.max_minutes,
            Noise.of(args.stored_noise),
        )
        settings = SearchSettings(
            model,
            args.red_noise_penalty,
            sampling=None if args.quick else sampling,
            methods=[name for name in _METHODS if getattr(args, name)],
            chain=chain,
            draws=args.draws,
            shifts=args.shifts,
            bins=args.bins,
            slices=args.slices or 0,
            seed=args.seed,
            left_out=[psr for psr in everyone if psr not in psrs],
            span=span,
            announce=lambda step: print(f"{step} ...", flush=True) if speaks else None,
        )
        search(psrs, settings, lambda found: on_first_rank(comm, lambda: write(found)))
    return result


def run(args: argparse.Namespace) -> int:
    _check(args)

    from enterprise_franken.inference import abort_together, world
    from enterprise_franken.report import summary, unconverged_runs

    comm = world()
    try:
        with on_device(args.device), abort_together(comm, spare=FrankenError):
            result = search_and_report(args, comm)
    except KeyboardInterrupt:
        if not args.quick:
            advice = ", and without --force" * args.force
            print(f"To continue, repeat the command with --resume{advice}.", file=sys.stderr)
        raise
    if result is None:
        return int(comm.bcast(None))
    unfinished = unconverged_runs(result)
    written = "index.html, result.json" + (
        ", figures/ and tables/" if args.quick else ", figures/, tables/ and posteriors/"
    )
    print(f"\n{summary(result)}\n\nWrote {written} in {args.output}.")
    if unfinished:
        given = result["chain"] and result["chain"]["reused"] and not result["chain"]["converged"]
        first = f"continue {args.chain} with 'franken posterior --resume', then " if given else ""
        print(f"Not converged: {'; '.join(unfinished)}.\nNext: {first}repeat the command with --resume.")
    elif args.quick:
        print("Next: open index.html. For numbers to publish, leave out --quick.")
    else:
        print("Next: open index.html.")
    return int(comm.bcast(NOT_CONVERGED if unfinished else 0))
