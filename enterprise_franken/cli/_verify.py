"""Check that the files behind a result are still those that it was made from.

It compares FOLDER's provenance.json with its inputs, its own files and the installed libraries,
names each difference, and prints the commands that rebuild FOLDER.

examples:
  franken verify report/
  franken verify psrs/

The exit status is 4 if anything differs.
"""

import argparse
from pathlib import Path

DIFFERS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="what any other command wrote")


def _shown(text: str) -> str:
    """A record may come from anyone, and must not send control codes to the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.cli._inspect import count
    from enterprise_franken.provenance import verify

    found = verify(Path(args.folder))
    print(f"Checked {count(found.checked, 'file')}: {count(len(found.differences), 'difference')}.")
    for line in (*found.differences, *(f"Note: {each}" for each in found.unrecorded)):
        print(f"  {_shown(line)}")
    if found.commands:
        print("\nTo rebuild it, move the folders that these commands write out of the way, and run:")
        print(*map(_shown, found.commands), sep="\n")
    return DIFFERS if found.differences else 0
