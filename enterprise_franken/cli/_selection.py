"""The arguments that choose pulsars, datasets and dates, which every command that analyses pulsars takes."""

import argparse
import math
import warnings
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning

_DAY = 86400.0
_DATES = (30_000, 100_000)


def add_selection_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing the data").add_argument
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    add("--pulsar", **names, help="use only this pulsar; may be repeated")
    add("--without", **names, help="leave this pulsar out, but keep the frequencies; may be repeated")
    add(
        "--dataset",
        action="append",
        default=[],
        metavar="LABEL",
        help="use only this release's TOAs; may be repeated",
    )
    add("--since", type=float, metavar="MJD", help="use only the TOAs from this date on")
    add("--until", type=float, metavar="MJD", help="use only the TOAs up to this date")


def selection_words(args: argparse.Namespace) -> list[str]:
    """The selection, as the words of another command."""
    listed = [
        (f"--{flag}", each) for flag in ("pulsar", "without", "dataset") for each in getattr(args, flag)
    ]
    dates = [
        (f"--{flag}", f"{mjd:.15g}")
        for flag in ("since", "until")
        if (mjd := getattr(args, flag)) is not None
    ]
    return [word for pair in (*listed, *dates) for word in pair]


def _check(flag: str, kind: str, given: list[str], known: list[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise FrankenError(f"{flag} {unknown[0]}: no such {kind}. There are: {', '.join(known)}.")


def load_selected(args: argparse.Namespace) -> tuple[list[Any], list[Any]]:
    """Return all the pulsars that have TOAs of the chosen datasets and dates, and the chosen ones among them.

    The common frequencies are those of the first list.
    """
    from enterprise_franken.pulsar import cut_pulsars, load_pulsars

    for flag in ("since", "until"):
        if (mjd := getattr(args, flag)) is not None and not _DATES[0] <= mjd <= _DATES[1]:
            raise FrankenError(f"--{flag} takes a modified Julian date, such as 58000, not {mjd:g}.")
    since, until = args.since or -math.inf, args.until or math.inf
    if since >= until:
        raise FrankenError(f"--since {since:g} must come before --until {until:g}.")
    everyone = load_pulsars(args.pulsars)
    names, labels = [psr.name for psr in everyone], [label for psr in everyone for label in psr.datasets]
    _check("--pulsar", "pulsar", args.pulsar, names)
    _check("--without", "pulsar", args.without, names)
    _check("--dataset", "dataset", args.dataset, list(dict.fromkeys(labels)))
    if args.dataset or args.since or args.until:
        idle = {
            "--dataset": args.dataset and set(args.dataset) == set(labels),
            "--since": args.since and all(psr.toas.min() >= since * _DAY for psr in everyone),
            "--until": args.until and all(psr.toas.max() <= until * _DAY for psr in everyone),
        }
        for flag in (flag for flag, is_idle in idle.items() if is_idle):
            warnings.warn(f"{flag} leaves out no TOA.", FrankenWarning, stacklevel=2)
        everyone = cut_pulsars(everyone, args.dataset, since, until)
    psrs = [psr for psr in everyone if psr.name in (args.pulsar or names) and psr.name not in args.without]
    if not psrs:
        flags = dict.fromkeys(selection_words(args)[::2])
        raise FrankenError(f"{' with '.join(flags)} leaves no pulsar.")
    return everyone, psrs
