"""Search the pulsars for faults of a PTA, a telescope or a backend.

It looks for steps, drifts, bad stretches of dates, outliers, and backends whose whitened residuals
are not white. FOLDER gets a page, check.json and edits.toml. The pulsars are never changed: read
edits.toml, and give it to 'franken combine --edits'.

examples:
  franken check psrs/ -o check/ --noise noise/
  franken check psrs/ -o check/ --noise noise/ --pulsar J1909-3744
  franken check psrs/ -o check/ -O n_gwbfreqs=14       (samples the noise first, and does not keep it)

The exit status is 0 whether or not anything is found.
"""

import argparse
import shlex
from datetime import UTC, datetime
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder, held_in, sole_writer
from enterprise_franken._version import __version__
from enterprise_franken.cli._detect import remembered_warnings
from enterprise_franken.cli._model_arguments import (
    add_noise_argument,
    add_option_argument,
    parse_options,
    with_noise_file_read,
)
from enterprise_franken.cli._selection import add_selection_arguments, load_selected, selection_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(model="curn")
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the page and the edits go")
    add_noise_argument(parser)
    add_option_argument(parser)
    add_selection_arguments(parser)
    add("--force", action="store_true", help="replace the check in FOLDER, with any changes to its edits")


def _command(args: argparse.Namespace) -> str:
    words = ["franken", "check", *args.pulsars, "-o", args.output]
    words += ["--noise", args.stored_noise] * bool(args.stored_noise)
    words += [*(word for option in args.option for word in ("-O", option)), *selection_words(args)]
    return shlex.join(words)


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.detection import check_among
    from enterprise_franken.provenance import write_provenance
    from enterprise_franken.pulsar import edits_text
    from enterprise_franken.report import CHECK_FORMAT, write_check

    folder, options = Path(args.output), with_noise_file_read(parse_options(args.option))
    with sole_writer(folder), remembered_warnings(shown=True) as messages:
        check_output_folder(folder, force=args.force)
        if "index.html" in (held := held_in(folder)) and "check.json" not in held:
            raise FrankenError(f"{folder} has an index.html that is not of a check. Choose another folder.")
        everyone, psrs = load_selected(args)
        found = check_among(psrs, everyone, args.stored_noise, options)
        sources = [f"old{number or ''}={path}" for number, path in enumerate(args.pulsars)]
        mend = shlex.join(
            ["franken", "combine", *sources, "--edits", str(folder / "edits.toml"), "-o", "mended/"]
        )
        header = {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": {"enterprise_franken": __version__},
            "command": _command(args),
            "next_command": mend,
            "warnings": messages,
        }
        write_check(folder, CHECK_FORMAT | header | found.entries(), edits_text(found.edits))
        write_provenance(folder, found._about)
    print(f"{found}\n\nWrote index.html, check.json and edits.toml in {args.output}.")
    if found.edits:
        print(f"Next: open index.html, choose the edits in edits.toml, and run {mend}")
    return 0
