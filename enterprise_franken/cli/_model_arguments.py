"""The arguments that choose pulsars and a model, for the commands that sample."""

import argparse
import ast
import shlex
from contextlib import suppress
from fractions import Fraction
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.cli._device import add_device_argument


class _ListModels(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from enterprise_franken.models import available_models

        print("\n".join(available_models()))
        parser.exit()


class _Help(argparse.Action):
    """The usual help, and then the keywords of the model that was named before it."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, *_: Any, **__: Any) -> None:
        print(parser.format_help(), flush=True)
        try:
            print(_keywords(namespace.model))
        except FrankenError as error:
            parser.error(str(error))
        parser.exit()


def _keywords(model: str) -> str:
    import inspect
    import logging

    logging.getLogger("enterprise").setLevel(logging.ERROR)
    from enterprise_franken.models._registry import load_model

    _, *keywords = inspect.signature(load_model(model)).parameters.values()
    lines = [f"  {k.name}" + ("" if k.default is k.empty else f"={k.default}") for k in keywords]
    return "\n".join([f"-O keys of {model}, with their defaults:", *lines])


def add_option_argument(parser: argparse.ArgumentParser) -> None:
    """-O, and a --help that lists its keys."""
    add = parser.add_argument
    add("-h", "--help", action=_Help, nargs=0, help="show this help and the model's -O keys, and exit")
    add(
        "-O",
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a keyword of the model, such as n_gwbfreqs=14 or noisedict=FILE; may be repeated",
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the chains go")
    add(
        "--model",
        default="curn",
        metavar="NAME",
        help="any registered model (default: curn)",
    )
    add("--list-models", action=_ListModels, nargs=0, help="print the registered models and exit")
    add_option_argument(parser)
    add("--pulsar", action="append", metavar="NAME", help="use only this pulsar; may be repeated")
    add("--seed", type=int, metavar="N", help="makes the run repeatable (default: random, and recorded)")
    add("--resume", action="store_true", help="continue the run in FOLDER, or start one if there is none")
    add("--force", action="store_true", help="replace the run in FOLDER")
    add_device_argument(parser)


def whole_number(text: str) -> int:
    """An argument's type, which also takes 1e6."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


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


def build(args: argparse.Namespace, options: dict[str, Any], speaks: bool) -> tuple[list[Any], Any]:
    """The chosen pulsars and their model."""
    from enterprise_franken.models._registry import build_model
    from enterprise_franken.pulsar import load_pulsars

    options = with_noise_file_read(options)
    psrs = load_pulsars(args.pulsars)
    known = [psr.name for psr in psrs]
    if unknown := [name for name in args.pulsar or () if name not in known]:
        raise FrankenError(f"--pulsar {unknown[0]}: no such pulsar. There are: {', '.join(known)}.")
    psrs = [psr for psr in psrs if not args.pulsar or psr.name in args.pulsar]
    pta = build_model(args.model, psrs, options)
    if speaks:
        print(f"{args.model}: {len(psrs)} pulsar(s), {len(pta.param_names)} free parameters", flush=True)
    return psrs, pta


def next_command(args: argparse.Namespace) -> str:
    """What to do with a converged chain."""
    if args.model in ("curn", "hd") and not args.pulsar:
        return shlex.join(["franken", "detect", *args.pulsars, "--chain", args.output, "-o", "report/"])
    return f"in Python, la_forge.core.Core(chaindir={args.output!r})"


def with_noise_file_read(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with the values of a noise file or folder in place of its name in `noisedict`."""
    if not isinstance(options.get("noisedict"), str):
        return options
    from enterprise_franken.readers import read_noise

    return options | {"noisedict": read_noise(options["noisedict"]).flat()}
