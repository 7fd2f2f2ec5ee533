"""Share the timing of every pulsar that has two par/tim datasets, and time it beside a separate combination.

python benchmarks/shared_timing.py DATA

The datasets are the EPTA's and the PPTA's in DATA, and NANOGrav's 9-year files in the enterprise package.
Both combinations start with an empty cache. Two checks need no peer: the shared columns must lie in the span
of the separate ones, and outside that span the residuals must be the same.
"""

import argparse
import os
import resource
import sys
import tempfile
import warnings
from collections import Counter
from importlib.resources import files
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from tempo2_oracle import column_space

import enterprise_franken as franken
from enterprise_franken.pulsar import dataset_info
from enterprise_franken.readers.release._layout import find_release

J_NAMES = {"B1855+09": "J1857+0943", "B1937+21": "J1939+2134", "B1953+29": "J1955+2908"}


def releases(data):
    folders = {
        "epta": [data / name for name in ("epta_dr2_partim", "epta_dr2_south", "epta_dr2full")],
        "ppta": [data / "ppta_dr3_full"],
        "ng9": [Path(files("enterprise") / "datafiles" / "ng9")],
    }
    pairs = {label: [p for one in own for p in find_release(one).inputs] for label, own in folders.items()}

    def name(pair):
        stem = pair[0].name.split("_")[0].removesuffix(".par")
        return J_NAMES.get(stem, stem)

    counts = Counter(name(pair) for own in pairs.values() for pair in own)
    return {label: [pair for pair in own if counts[name(pair)] > 1] for label, own in pairs.items()}


def cpu_seconds():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def timed(sources, timing):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["FRANKEN_CACHE"], start = cache, cpu_seconds()
        psrs = franken.combine(sources, timing=timing, ephem="DE440", clk="TT(BIPM2019)", on_error="skip")
    return psrs, cpu_seconds() - start


def main(data):
    franken.work_offline(data / "clock")
    sources = releases(data)
    (separate, apart_time), (shared, shared_time) = (timed(sources, each) for each in ("separate", "shared"))
    print("| Pulsar | Datasets | Shared | Columns saved | Rise in χ² | Outside the span | Difference (ns) |")
    print("|---|---|---|--:|--:|--:|--:|")
    for one, other in zip(separate, shared, strict=True):
        records = [info.sharing for info in dataset_info(other).values() if info.sharing]
        if not records:
            continue
        errors = one.toaerrs
        span, ours = column_space(one.Mmat, errors), column_space(other.Mmat, errors)
        outside = np.linalg.norm(ours - span @ (span.T @ ours), axis=0).max()
        both = column_space(np.hstack([one.Mmat, other.Mmat]), errors)
        change = (other.residuals - one.residuals) / errors
        gap = 1e9 * np.linalg.norm(change - both @ (both.T @ change)) / np.linalg.norm(1 / errors)
        parts = Counter(part for record in records for part in record.parts)
        cells = [one.name, " ".join(one.datasets), ", ".join(f"{part} ({n})" for part, n in parts.items())]
        cells += [records[0].freedom, f"{records[0].chi2:.1f}", f"{outside:.1g}", f"{gap:.1f}"]
        print("|", " | ".join(map(str, cells)), "|")
    print(
        *(text for psr in shared for text in psr.warnings if "keeps its own" in text or "Left out" in text),
        sep="\n",
    )
    print(
        f"CPU s: {apart_time:.0f} separate, {shared_time:.0f} shared ({shared_time / apart_time:.2f} times)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of public releases")
    warnings.simplefilter("ignore", franken.FrankenWarning)
    main(parser.parse_args().data.resolve())
