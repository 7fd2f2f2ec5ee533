"""The arguments that choose pulsars and a model, for the commands that sample."""

import argparse
import ast
import shlex
from contextlib import suppress
from pathlib import Path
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
    from enterprise_franken.models import load_model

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
        help="a keyword of the model, such as n_gwbfreqs=14, noisedict=FILE or extra=FILE.py:NAME; "
        "may be repeated",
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


class _Fractions(ast.NodeTransformer):
    """Lets a literal hold a number such as 13/3."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.Div):
            return node
        return ast.Constant(ast.literal_eval(node.left) / ast.literal_eval(node.right))


def _value(text: str) -> Any:
    with suppress(KeyError):
        return {"true": True, "false": False, "none": None}[text.lower()]
    with suppress(ValueError, SyntaxError, TypeError, ZeroDivisionError):
        return ast.literal_eval(_Fractions().visit(ast.parse(text, mode="eval")))
    return text


def add_without_argument(parser: argparse.ArgumentParser) -> None:
    text = "leave this pulsar out, but keep the frequencies; may be repeated"
    parser.add_argument("--without", action="append", default=[], metavar="NAME", help=text)


def add_noise_argument(parser: argparse.ArgumentParser) -> None:
    text = "what 'franken noise' wrote, which is then not sampled again; it brings its -O options"
    parser.add_argument("--noise", dest="stored_noise", metavar="FOLDER", help=text)


def chosen(args: argparse.Namespace, psrs: list[Any]) -> list[Any]:
    """Return the pulsars that --pulsar and --without leave."""
    known, wanted, unwanted = (
        [psr.name for psr in psrs],
        getattr(args, "pulsar", None),
        getattr(args, "without", ()),
    )
    for flag, names in (("--pulsar", wanted or ()), ("--without", unwanted)):
        if unknown := [name for name in names if name not in known]:
            raise FrankenError(f"{flag} {unknown[0]}: no such pulsar. There are: {', '.join(known)}.")
    if not (left := [psr for psr in psrs if (not wanted or psr.name in wanted) and psr.name not in unwanted]):
        raise FrankenError("--without leaves no pulsar.")
    return left


def stored_options(folder: str | Path) -> tuple[dict[str, Any], float]:
    """Return the keywords that a noise folder was sampled with, and its span."""
    from enterprise_franken.inference import read_header
    from enterprise_franken.models import as_recorded

    header = read_header(Path(folder))
    options = parse_options([f"{name}={text}" for name, text in header["options"].items()])
    return as_recorded(options), header["Tspan"]


def build(
    args: argparse.Namespace, options: dict[str, Any], speaks: bool, span: float | None = None
) -> tuple[list[Any], Any]:
    """The chosen pulsars and their model. `span` is that of stored noise, whose frequencies are kept."""
    from enterprise_franken.inference import span_of
    from enterprise_franken.models import build_model, only
    from enterprise_franken.pulsar import load_pulsars

    options, everyone = with_noise_file_read(options), load_pulsars(args.pulsars)
    psrs = chosen(args, everyone)
    if span and not options.get("Tspan"):
        options = options | {"Tspan": span_of(everyone, span)}
    modelled = everyone if span or not args.pulsar else [psr for psr in everyone if psr.name in args.pulsar]
    pta = only(build_model(args.model, modelled, options), [psr.name for psr in psrs])
    if speaks:
        print(f"{args.model}: {len(psrs)} pulsar(s), {len(pta.param_names)} free parameters", flush=True)
    return psrs, pta


def next_command(args: argparse.Namespace) -> str:
    """What to do with a converged chain."""
    if args.model in ("curn", "hd") and not args.pulsar:
        more = [word for name in getattr(args, "without", ()) for word in ("--without", name)]
        more += ["--noise", args.stored_noise] if getattr(args, "stored_noise", None) else []
        return shlex.join(
            ["franken", "detect", *args.pulsars, "--chain", args.output, *more, "-o", "report/"]
        )
    return f"in Python, la_forge.core.Core(chaindir={args.output!r})"


def with_noise_file_read(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with the values of a noise file or folder in place of its name in `noisedict`."""
    if not isinstance(options.get("noisedict"), str):
        return options
    from enterprise_franken.readers import read_noise

    return options | {"noisedict": read_noise(options["noisedict"]).flat()}
