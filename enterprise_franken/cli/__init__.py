"""The `franken` command: argument parsing and printing, nothing else.

Each command is a module with `add_arguments(parser)` and `run(args)`, which may return an exit
status. Its docstring is its help, and it imports what is slow to load inside `run`, so that
`--help` answers at once.
"""

import _thread
import argparse
import io
import logging
import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from enterprise_franken import __version__
from enterprise_franken._errors import FrankenError, FrankenWarning

_COMMANDS = {
    "demo": "simulate three small PTAs, combine them and search the result",
    "fetch": "download public releases and their clock files",
    "combine": "combine releases into one folder of pulsars",
    "inspect": "list the datasets, spans, backends and missing noise values of pulsars",
    "noise": "sample each pulsar's noise once, for all later questions",
    "check": "find the PTA, telescope or backend at fault, and propose edits",
    "posterior": "sample a model until it has converged",
    "detect": "search for Hellings-Downs correlations, and write a report",
    "cw": "search for a single black-hole binary, and set upper limits",
    "verify": "check that the files behind a result are unchanged, and say how to rebuild it",
    "sample": "sample a model with PTMCMCSampler",
    "study": "run the FrankenStat paper's simulation study",
}

_COMBINE_FLAG = re.compile(
    r"\(--(equad|noise|position|overlap|offline|ephem|clk|timing-package|jobs|on-error)\b[^()]*\)"
)


class _PrintCompletion(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, values: Any, option_string: Any = None
    ) -> None:
        import argcomplete

        print(argcomplete.shellcode([parser.prog], shell=values))
        parser.exit()


def _complete() -> None:
    """Answer a shell that asks what may follow the words typed so far, and exit."""
    import argcomplete

    argcomplete.autocomplete(_parser(os.environ.get("COMP_LINE", "").split()[1:]))


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="franken",
        description="Combine pulsar timing array data with FrankenStat, and search it on JAX.",
        epilog="Run 'franken COMMAND --help' for a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument(
        "--completion",
        action=_PrintCompletion,
        choices=("bash", "zsh", "fish", "tcsh"),
        metavar="SHELL",
        help='print the code that makes Tab complete commands: eval "$(franken --completion bash)"',
    )
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            conflict_handler="resolve",  # a command may bring its own --help
        )
        if name in argv[:1]:
            module = import_module(f"{__name__}._{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _advice_for(args: argparse.Namespace, message: object) -> str:
    """The readers advise the flags of `combine`, in brackets, whichever command called them."""

    def fitting(found: re.Match[str]) -> str:
        has_flag = found[1].replace("-", "_") in vars(args)
        return found[0] if has_flag else "(or see 'franken combine --help')"

    return _COMBINE_FLAG.sub(fitting, str(message))


def _show_warning(
    args: argparse.Namespace, message: object, category: type[Warning], *_: Any, **__: Any
) -> None:
    if issubclass(category, FrankenWarning):
        print(f"warning: {_advice_for(args, message)}", file=sys.stderr)


@contextmanager
def _interrupts_kept() -> Iterator[None]:
    """Repeat a Ctrl-C that Python drops, as it does when one lands in JAX's garbage-collector callback."""
    before = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            before(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before


def _recorded(argv: Sequence[str], args: argparse.Namespace) -> AbstractContextManager[None]:
    """Let each folder that the command writes say which command it was, and which files that read."""
    from enterprise_franken._invocation import Invocation, invoked

    given = vars(args)
    labelled = [*given.get("releases", ()), *given.get("noise", ())] if argv[0] == "combine" else []
    named = [text.partition("=")[2] or text for text in labelled]
    named += [
        text.partition("=")[2].strip() for text in given.get("option", ()) if text.startswith("noisedict")
    ]
    named += [given.get(key) for key in ("stored_noise", "chain", "edits", "offline")]
    pulsars = given["pulsars"] if isinstance(given.get("pulsars"), list) else []
    inputs = [*pulsars, *filter(None, named)]
    return invoked(Invocation(list(argv), given.get("output"), inputs, given.get("seed", 0) is None))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if "_ARGCOMPLETE" in os.environ:
        _complete()
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv).parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A file's name need not be in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    # enterprise logs every optional package that it lacks and every constant that it sets.
    logging.getLogger("enterprise").setLevel(logging.ERROR)
    with warnings.catch_warnings(), _interrupts_kept():
        warnings.simplefilter("default", FrankenWarning)
        warnings.showwarning = partial(_show_warning, args)
        try:
            with _recorded(argv, args):
                status = args.run(args)
        except (FrankenError, OSError) as error:
            print(f"franken: error: {_advice_for(args, error)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("franken: interrupted", file=sys.stderr)
            return 130
    return status or 0
