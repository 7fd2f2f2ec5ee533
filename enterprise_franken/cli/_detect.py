"""Fit the noise, search for Hellings-Downs correlations and write a report.

The combination and each release alone are fitted with the 'curn' model. FOLDER gets
result.json, a self-contained index.html, and hellings_downs.png.

examples:
  franken detect psrs/ -o report/
  franken detect psrs/ -o report/ -O n_gwbfreqs=14 -O gamma_common=13/3
  franken detect psrs/ -o report/ --lite --covariance --chain chains/
"""

import argparse
import inspect
import math
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import check_output_folder
from enterprise_franken.cli._sample import parse_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the report goes")
    add(
        "-O",
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a keyword of the curn model, such as n_gwbfreqs=14 or gamma_common=13/3; may be repeated",
    )
    add(
        "--red-noise-penalty",
        type=float,
        default=2.0,
        metavar="X",
        help="a pulsar keeps its own red noise only if that gains X in ln posterior; "
        "0 gives the plain maximum (default: %(default)s)",
    )
    add("--lite", action="store_true", help="also analyse the most sensitive dataset of each pulsar")
    add("--covariance", action="store_true", help="also analyse each dataset as a pulsar of its own")
    add("--chain", metavar="PATH", help="a folder from 'franken sample', or a saved la_forge core")
    add("--draws", type=int, default=1000, metavar="N", help="chain samples for S/N (default: %(default)s)")
    add("--bins", type=int, default=15, metavar="N", help="bins of separation (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="for restarts and draws (default: %(default)s)")
    add("--title", metavar="TEXT", help="the heading of the page")
    add("--force", action="store_true", help="replace the report in FOLDER")


@contextmanager
def _remembered_warnings() -> Iterator[list[str]]:
    """Collect our warnings for the report, whatever the user's filters, and still show each once."""
    messages: list[str] = []
    show = warnings.showwarning

    def remember(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, FrankenWarning):
            if str(message) in messages:
                return
            messages.append(str(message))
        show(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FrankenWarning)
        warnings.showwarning = remember
        yield messages


def _model(options: Mapping[str, Any], chain: str | None, psrs: Sequence[Any]) -> dict[str, Any]:
    """Return every keyword of `curn`: as given, or as the chain was sampled, or its default."""
    from enterprise_franken.inference.ptmcmc._run_folder import RECORD, fingerprints, read_record
    from enterprise_franken.models import curn

    defaults = {
        name: each.default for name, each in inspect.signature(curn).parameters.items() if name != "psrs"
    }
    if unknown := [name for name in options if name not in defaults]:
        raise FrankenError(f"--option {unknown[0]}: curn has no such keyword. It has: {', '.join(defaults)}.")
    record = read_record(Path(chain)) if chain and (Path(chain) / RECORD).is_file() else None
    if record is None or record.model not in ("curn", "hd"):
        if chain:
            warnings.warn(
                f"The chain {chain} is not recorded as a run of curn or hd, so only its parameter names are "
                "checked. Give the options that it was sampled with, such as -O n_gwbfreqs=14.",
                FrankenWarning,
                stacklevel=2,
            )
        return defaults | dict(options)
    if changed := sorted({name for name, _ in record.pulsars.items() ^ fingerprints(psrs).items()}):
        raise FrankenError(
            f"The chain {chain} was sampled on other data: {', '.join(changed[:5])} differ. "
            "Give the pulsars that 'franken sample' was given."
        )
    sampled = defaults | parse_options([f"{k}={v}" for k, v in record.options.items() if k in defaults])
    for name, value in options.items():
        if value != sampled[name]:
            raise FrankenError(
                f"The chain {chain} was sampled with {name}={sampled[name]}, not {value}. "
                f"Leave out -O {name}: the chain's options are used."
            )
    return sampled


def _command(args: argparse.Namespace) -> str:
    words = ["franken", "detect", *args.pulsars, "-o", args.output]
    words += [word for option in args.option for word in ("-O", option)]
    words += [f"--{name}" for name in ("lite", "covariance") if getattr(args, name)]
    words += ["--chain", args.chain, "--draws", str(args.draws)] if args.chain else []
    words += ["--red-noise-penalty", f"{args.red_noise_penalty:g}"]
    return shlex.join([*words, "--bins", str(args.bins), "--seed", str(args.seed)])


def _print_table(result: Mapping[str, Any]) -> None:
    rows = [("combined", result["combined"])]
    rows += [(f"{each['label']} alone", each["alone"]) for each in result["releases"] if each["alone"]]
    rows += result["methods"].items()
    width = max(len(name) for name, _ in rows)
    print(f"\n{'':{width}}  pulsars  log10_A  gamma     S/N   p-value  sigma")
    for name, row in rows:
        print(
            f"{name:{width}}  {row['pulsars']:7d}  {row['log10_A']:7.2f}  {row['gamma']:5.2f}  "
            f"{row['hd']['snr']:6.2f}  {row['hd']['p_value']:8.1e}  {row['hd']['sigma']:5.2f}"
        )
    if chain := result["chain"]:
        print(f"S/N over {chain['draws']} draws: {chain['snr']['mean']:.2f} +- {chain['snr']['std']:.2f}")


def run(args: argparse.Namespace) -> None:
    options = parse_options(args.option)
    for name, least in (("draws", 1), ("bins", 1), ("seed", 0), ("red-noise-penalty", 0)):
        if not least <= (value := getattr(args, name.replace("-", "_"))) < math.inf:
            raise FrankenError(f"--{name} must be a number of at least {least}, not {value}.")
    folder = check_output_folder(args.output, force=args.force)

    from enterprise_franken.detection import read_chain, search
    from enterprise_franken.pulsar import load_pulsars
    from enterprise_franken.report import detection_result, write_detection

    with _remembered_warnings() as messages:
        chain = read_chain(args.chain) if args.chain else None
        psrs = load_pulsars(args.pulsars)
        found = search(
            psrs,
            model=_model(options, args.chain, psrs),
            red_noise_penalty=args.red_noise_penalty,
            methods=[name for name in ("lite", "covariance") if getattr(args, name)],
            chain=chain,
            draws=args.draws,
            seed=args.seed,
            announce=lambda step: print(f"{step} ...", flush=True),
        )
    result = detection_result(
        psrs, found, warnings=messages, bins=args.bins, title=args.title, command=_command(args)
    )
    write_detection(result, folder, force=args.force)
    _print_table(result)
    print(f"\nWrote {folder / 'index.html'} and {folder / 'result.json'}.")
