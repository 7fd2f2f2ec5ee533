"""Combine releases into one folder of pulsars, matching the pulsars by sky position.

A release is a folder of feathers, HDF5 files or par/tim pairs, a .tar.gz or .zip of one,
a file, or a quoted glob.
Its noise files are found beside it. A pulsar takes its name from the first release that has it.

examples:
  franken combine ng15=data/ng15 epta=data/epta_dr2 -o psrs/
  franken combine old=psrs/ ppta=data/ppta_dr3 --offline data/clock -o more/
  franken combine old=psrs/ ng15=update/ --replace ng15 -o updated/
  franken combine old=psrs/ --edits edits.toml -o mended/
  franken combine epta=EPTA-DR2.zip/EPTA-DR2/DR2new+ --on-error skip -o psrs/
  franken combine epta=data/epta_dr2_partim ppta=data/ppta_dr3 --timing shared -o psrs/
  franken combine 'ng15=narrowband/par/*.nb.par' --noise ng15=noise.json -o psrs/
"""

import argparse
import shlex
from collections import Counter
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import sole_writer
from enterprise_franken._scratch import sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "releases",
        nargs="+",
        metavar="LABEL=PATH",
        help="a release; repeat a label to add files to it; with no label, the folder's name is used",
    )
    add("-o", "--output", required=True, metavar="FOLDER", help="where to write one feather for each pulsar")
    add("--force", action="store_true", help="replace all the pulsars that an earlier run left in FOLDER")
    add(
        "--noise",
        action="append",
        default=[],
        metavar="LABEL=PATH",
        help="a release's noise file or folder, or what 'franken noise' wrote, instead of the files found "
        "beside it (repeatable)",
    )
    add(
        "--equad",
        action="append",
        default=[],
        metavar="LABEL=tn|t2",
        help="the convention of a release's EQUADs, whatever its keys say (repeatable)",
    )
    add(
        "--overlap",
        choices=("error", "drop", "keep"),
        default="error",
        help="observations in two releases: refuse them (default), keep the first release's, or keep all",
    )
    add(
        "--position",
        choices=("consensus", "truncate", "j2000"),
        default="consensus",
        help="the mean J2000 position (default), the paper's truncation, or the mean with no B1950 warning",
    )
    add(
        "--on-error",
        choices=("raise", "skip"),
        default="raise",
        help="a dataset that fails: stop (default), or leave it out and list it in FOLDER/skipped.json",
    )
    add(
        "--replace",
        action="append",
        default=[],
        metavar="LABEL",
        help="this release is a new version, which takes the old one's place (repeatable)",
    )
    add("--edits", metavar="FILE", help="jumps to add and TOAs to drop, as 'franken check' writes them")
    add("-j", "--jobs", type=int, metavar="N", help="pulsars to read at once (default: the cores, up to 8)")
    add = parser.add_argument_group("par/tim files").add_argument
    add(
        "--timing",
        choices=("separate", "shared"),
        default="separate",
        help="a timing model for each dataset (default), or one astrometry, spin and orbit for all",
    )
    add("--reference", metavar="LABEL", help="whose astrometry and spin are shared (default: the longest)")
    add("--offline", metavar="CLOCK_DIR", help="use no network: take clock files from this folder")
    add("--ephem", metavar="NAME", help="one ephemeris for all, such as DE440")
    add("--clk", metavar="NAME", help="one clock for all, such as 'TT(BIPM2021)'")
    add(
        "--beyond-clock",
        choices=("keep", "drop"),
        help="TOAs outside the dates of a clock file: keep them with a warning (default), or leave them out",
    )
    add("--timing-package", choices=("pint", "tempo2"), help="default: tempo2 if libstempo is installed")


def run(args: argparse.Namespace) -> None:
    paths = _releases(args.releases)
    noise = _by_label("--noise", args.noise, paths)
    equad = _by_label("--equad", args.equad, paths)
    for label, conventions in equad.items():
        if set(conventions) not in ({"tn"}, {"t2"}):
            raise FrankenError(f"--equad {label}= takes one of tn and t2, not {' and '.join(conventions)}.")

    from enterprise_franken import provenance, pulsar, readers
    from enterprise_franken.cli._inspect import count

    releases = {
        label: readers.Source(given, noise=noise.get(label), equad=equad.get(label, [None])[0])
        for label, given in paths.items()
    }
    options = {
        name: getattr(args, name)
        for name in ("ephem", "clk", "timing_package", "beyond_clock")
        if getattr(args, name)
    }
    output, replacing = Path(args.output), pulsar.Replacement(args.replace)
    with sole_writer(output, tidy=True):
        pulsar.check_folder(args.output, force=args.force)
        with readers.offline_within(args.offline):
            psrs, skipped = pulsar.combine_releases(
                releases,
                position=args.position,
                overlap=args.overlap,
                on_error=args.on_error,
                timing=args.timing,
                reference=args.reference,
                edits=args.edits,
                replacing=replacing,
                jobs=args.jobs,
                **options,
            )
        for psr in psrs:
            # An ambiguous EQUAD is refused now, and not by the first model that is built on it.
            pulsar.white_noise(psr)
        provenance.read_inputs()  # now, since the output may take their place
        pulsar.save_pulsars(psrs, args.output, force=args.force, skipped=skipped)
        provenance.write_provenance(output, {"pulsars": provenance.describe_pulsars(psrs)})
    # A killed run that had no folder yet worked beside it.
    sweep(output.resolve().parent)

    shared = sum(len(psr.datasets) > 1 for psr in psrs)
    toas = sum(len(psr.toas) for psr in psrs)
    print(f"Wrote {count(len(psrs), 'pulsar')} ({shared} shared, {count(toas, 'TOA')}) to {args.output}")
    for label, number in Counter(label for psr in psrs for label in psr.datasets).items():
        print(f"  {label}: {count(number, 'pulsar')}")
    if replacing.changes:
        print(f"Replaced {', '.join(args.replace)}:", *replacing.changes, sep="\n  ")
    if args.timing == "shared":
        tied = sum(any(i.sharing and i.sharing.parts for i in pulsar.dataset_info(p).values()) for p in psrs)
        print(f"Timing parameters are shared in {count(tied, 'pulsar')}: 'franken inspect' lists them.")
    if edited := sum(any(info.edits for info in pulsar.dataset_info(psr).values()) for psr in psrs):
        print(f"There are edits in {count(edited, 'pulsar')}: 'franken inspect' lists them.")
    if simulated := sum(any(info.injections for info in pulsar.dataset_info(psr).values()) for psr in psrs):
        print(f"There are simulated signals in {count(simulated, 'pulsar')}: 'franken inspect' lists them.")
    if skipped:
        names = ", ".join(f"{failure.pulsar or 'an input'} of {failure.release}" for failure in skipped)
        print(f"Left out {names}: 'franken inspect' says why.")
    folder = shlex.quote(args.output)
    missing = sum(len(backends) for psr in psrs for backends in pulsar.missing_noise(psr).values())
    if missing:
        print(f"No noise values for {count(missing, 'backend')}: 'franken inspect' lists them.")
        print(f"To fit them: franken noise {folder} -o noise/, and give noise/ to 'franken combine --noise'.")
    print(f"Next: franken inspect {folder}, or franken detect {folder} -o report/")


def _releases(arguments: list[str]) -> dict[str, list[str]]:
    from enterprise_franken.readers import is_archive, plain_name

    paths: dict[str, list[str]] = {}
    guessed = set()
    for argument in arguments:
        label, equals, path = argument.partition("=")
        bare = not equals or "/" in label
        if bare:
            place = Path(argument).absolute()
            label, path = (place.resolve() if place.is_dir() else place.parent).name, argument
            if is_archive(place):
                label = plain_name(place).stem
        if not label or not path or (bare and set(label) & set("*?[")):
            raise FrankenError(f"{argument!r} is not of the form LABEL=PATH, such as ng15=data/ng15.")
        if bare and Path(path).is_dir():
            if label in guessed:
                raise FrankenError(f"Two releases are in folders named {label}. Give each as LABEL=PATH.")
            guessed.add(label)
        paths.setdefault(label, []).append(path)
    return paths


def _by_label(option: str, arguments: list[str], releases: dict[str, list[str]]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for argument in arguments:
        label, _, value = argument.partition("=")
        if label not in releases or not value:
            raise FrankenError(
                f"{option} {argument} must be LABEL=VALUE, and the labels are {', '.join(releases)}."
            )
        values.setdefault(label, []).append(value)
    return values
