"""Download public releases, each into a folder of its name, and check every file.

Clock files come with any par/tim release. A file that is already there is not downloaded
again, and a download that was stopped goes on where it was.

examples:
  franken fetch --list
  franken fetch ng15 epta_dr2 ppta_dr3 -o data/
  franken fetch ppta_dr3 -o data/ --mirror https://example.org/pta/
"""

import argparse
import os
import shlex
from pathlib import Path

from enterprise_franken import fetch
from enterprise_franken._errors import FrankenError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = list(fetch.catalogue())
    releases = add("releases", nargs="*", metavar="RELEASE", help=", ".join(names))
    releases.completer = lambda **_: names  # type: ignore[attr-defined]
    add("-o", "--output", metavar="FOLDER", help="where to put the releases' folders")
    add("--list", action="store_true", help="describe the releases, and download nothing")
    add(
        "--mirror",
        metavar="URL",
        help="a web server with a copy of such a FOLDER, to use instead (default: $FRANKEN_MIRROR)",
    )
    add("--force", action="store_true", help="replace files that differ from the release's")


def run(args: argparse.Namespace) -> None:
    releases = fetch.select(args.releases)
    if args.list:
        for release in releases or fetch.catalogue().values():
            print(f"{release.name}: {release.title}\n{_credit(release)}")
        return
    if not releases or not args.output:
        raise FrankenError(
            "Name the releases and a folder, as in 'franken fetch ng15 epta_dr2 -o data/'. "
            "'franken fetch --list' describes them."
        )
    output = Path(args.output)
    mirror = os.environ.get("FRANKEN_MIRROR") or None if args.mirror is None else args.mirror
    for release in releases:
        new = fetch.fetch_release(release, output, mirror=mirror, force=args.force)
        print(f"{output / release.name}: {release.title}")
        print(f"  Files:    {new} downloaded, {len(release.files) - new} already there")
        print(_credit(release), flush=True)
    if any(release.label for release in releases):
        print(f"Next: {shlex.join(_combine_command(releases, output))}")
    else:
        print(f"Next: give {shlex.quote(f'--offline={output / releases[0].name}')} to franken combine.")


def _credit(release: fetch.Release) -> str:
    rows = {
        "Credit": release.credit,
        "Licence": release.licence,
        "Cite": release.citation,
        "From": release.home,
        "Note": release.note,
    }
    return "".join(f"  {key + ':':9} {text}\n" for key, text in rows.items() if text)


def _combine_command(releases: list[fetch.Release], output: Path) -> list[str]:
    # Two forms of one release hold the same observations, so only the first is combined.
    chosen: dict[str, fetch.Release] = {}
    for release in releases:
        chosen.setdefault(release.label, release)
    clock = chosen.pop("", None)
    words = [f"{label}={output / release.name / release.read}" for label, release in chosen.items()]
    for label, release in chosen.items():
        words += ["--noise", f"{label}={output / release.name / release.noise}"] if release.noise else []
    if {"epta", "inpta"} <= set(chosen):
        words += ["--overlap", "drop"]
    offline = [f"--offline={output / clock.name}"] if clock else []
    return ["franken", "combine", *words, *offline, "-o", "psrs/"]
