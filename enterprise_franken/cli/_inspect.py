"""List each pulsar's datasets with their spans and backends, its noise terms, and what is missing.

It reads what 'franken combine' wrote, or a release as it is published.

examples:
  franken inspect psrs/
  franken inspect psrs/B1855+09.feather --verbose
  franken inspect data/ppta_dr3 --offline data/clock --json
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

_JSON_VERSION = 1
_DAY = 86400.0
_YEAR = 365.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="+", metavar="PATH", help="folders or files of pulsars")
    add(
        "-v",
        "--verbose",
        action="store_true",
        help="also show each backend's noise values, the source files, and what was adapted to read them",
    )
    add("--json", action="store_true", help="print all of it as JSON")
    add("--offline", metavar="CLOCK_DIR", help="for par/tim files: take clock files from this folder")


def run(args: argparse.Namespace) -> None:
    from enterprise_franken import provenance, pulsar, readers

    with readers.offline_within(args.offline):
        psrs = pulsar.load_pulsars(args.paths)
    provenance.warn_of_changed_sources(psrs, args.paths)
    pulsars = list(map(_describe, psrs))
    skipped = [failure for path in args.paths for failure in pulsar.read_skipped(path)]
    if args.json:
        record = {"format_version": _JSON_VERSION, "pulsars": pulsars, "skipped": list(map(asdict, skipped))}
        print(json.dumps(record, indent=2))
        return
    datasets = [(psr["name"], dataset) for psr in pulsars for dataset in psr["datasets"]]
    _print_table(datasets)
    print("\nNoise terms, beside white noise:")
    for psr in pulsars:
        print(f"  {psr['name']}: {', '.join(psr['terms']) or 'none'}")
    if sharing := [(name, dataset) for name, dataset in datasets if dataset["sharing"]]:
        print("\nShared timing:", *(_sharing(*each) for each in sharing), sep="\n  ")
    for key, heading in (("edits", "Edits"), ("injections", "Simulated signals")):
        if lines := [_change(name, dataset, entry) for name, dataset in datasets for entry in dataset[key]]:
            print(f"\n{heading}:", *lines, sep="\n  ")
    if args.verbose:
        for name, dataset in datasets:
            _print_details(name, dataset)

    shared = sum(len(psr["datasets"]) > 1 for psr in pulsars)
    toas = sum(dataset["toas"] for _, dataset in datasets)
    years = (max(d["last_mjd"] for _, d in datasets) - min(d["first_mjd"] for _, d in datasets)) / _YEAR
    print(f"\n{count(len(pulsars), 'pulsar')} ({shared} shared), {count(toas, 'TOA')} over {years:.1f} years")
    lacking = [(name, dataset) for name, dataset in datasets if dataset["missing_noise"]]
    print("Backends with missing noise values:" if lacking else "No noise values are missing.")
    for name, dataset in lacking:
        print(f"  {name}, {dataset['label']}: {', '.join(map(_backend, dataset['missing_noise']))}")
    if fitted := [(name, dataset) for name, dataset in datasets if dataset["fitted_noise"]]:
        print("Backends whose white noise was fitted by 'franken noise', and is not their release's:")
    for name, dataset in fitted:
        print(f"  {name}, {dataset['label']}: {', '.join(map(_backend, dataset['fitted_noise']))}")
    left_out = [f"Left out: {failure}" for failure in skipped]
    if texts := dict.fromkeys([*(text for psr in pulsars for text in psr["warnings"]), *left_out]):
        print("Warnings from reading and combining:", *texts, sep="\n  ")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _backend(name: str) -> str:
    return name or "(unlabelled)"


def _sharing(name: str, dataset: dict[str, Any]) -> str:
    sharing, label = dataset["sharing"], dataset["label"]
    parts = [f"{part} ({' '.join(names)})" for part, names in sharing["parts"].items()]
    own = f"; keeps its own {' and '.join(sharing['apart'])}" if sharing["apart"] else ""
    role = " (the reference)" if label == sharing["reference"] else ""
    return f"{name}, {label}{role}: shares {', '.join(parts) or 'nothing'}{own}"


def _change(name: str, dataset: dict[str, Any], entry: dict[str, Any]) -> str:
    note = "".join(letter if letter.isprintable() else " " for letter in entry.get("note", ""))
    return f"{name}, {dataset['label']}: {entry['summary']}{f'. {note}' if note else ''}"


def _describe(psr: Any) -> dict[str, Any]:
    import numpy as np

    from enterprise_franken import pulsar
    from enterprise_franken.models import noise_summary
    from enterprise_franken.readers import fitted_backends

    days, labels, backends = psr.toas / _DAY, psr.flags["dataset"], psr.backend_flags
    missing, noise = pulsar.missing_noise(psr), noise_summary(psr)
    datasets = []
    for label, info in pulsar.dataset_info(psr).items():
        own = labels == label
        names, sizes = np.unique(backends[own], return_counts=True)
        datasets.append(
            {
                "label": label,
                "name": info.name,
                "release": noise.releases[label],
                "toas": int(own.sum()),
                "first_mjd": float(days[own].min()),
                "last_mjd": float(days[own].max()),
                "backends": {
                    str(name): {"toas": int(size), **_white(psr, str(name))}
                    for name, size in zip(names, sizes, strict=True)
                },
                "missing_noise": missing.get(label, []),
                "fitted_noise": fitted_backends(info),
                "processes": list(info.noise.processes),
                "ephemeris": info.provenance.ephemeris,
                "clock": info.provenance.clock,
                "files": info.provenance.files,
                "adaptations": list(info.provenance.adaptations),
                "sharing": info.sharing and asdict(info.sharing),
                "edits": list(info.edits),
                "injections": list(info.injections),
            }
        )
    return {"name": psr.name, "datasets": datasets, "terms": noise.terms, "warnings": list(psr.warnings)}


def _white(psr: Any, backend: str) -> dict[str, float]:
    prefix = "_".join(filter(None, (psr.name, backend)))
    kinds = ("efac", "log10_t2equad", "log10_equad", "log10_ecorr")
    return {kind: float(psr.noisedict[key]) for kind in kinds if (key := f"{prefix}_{kind}") in psr.noisedict}


def _print_table(datasets: Sequence[tuple[str, dict[str, Any]]]) -> None:
    rows = [("Pulsar", "Dataset", "TOAs", "Span (MJD)", "Years", "Backends")]
    for name, dataset in datasets:
        first, last = dataset["first_mjd"], dataset["last_mjd"]
        label = dataset["label"] + ("" if dataset["name"] == name else f" ({dataset['name']})")
        span = (f"{first:.0f}-{last:.0f}", f"{(last - first) / _YEAR:.1f}")
        rows.append(
            (name, label, f"{dataset['toas']:,}", *span, ", ".join(map(_backend, dataset["backends"])))
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    for *cells, backends in rows:
        padded = (f"{cell:{side}{width}}" for cell, side, width in zip(cells, "<<><>", widths, strict=True))
        print(*padded, backends, sep="  ")


def _print_details(name: str, dataset: dict[str, Any]) -> None:
    print(f"\n{name}, {dataset['label']}")
    for key in ("release", "ephemeris", "clock"):
        print(f"  {key}: {dataset[key] or 'not stated'}")
    print(f"  the release's noise processes: {', '.join(dataset['processes']) or 'none'}")
    for backend, values in dataset["backends"].items():
        noise = ", ".join(f"{key} {value:.4g}" for key, value in values.items() if key != "toas")
        print(f"  backend {_backend(backend)}: {count(values['toas'], 'TOA')}, {noise or 'no noise values'}")
    for path, checksum in dataset["files"].items():
        print(f"  file: {path} (SHA-256 {checksum[:12]})")
    for adaptation in dataset["adaptations"]:
        print(f"  note: {adaptation}")
