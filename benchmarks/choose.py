"""Does `franken noise --choose` find the terms that are there, and no others?

    python benchmarks/choose.py rates -n 24     simulated pulsars with known terms
    python benchmarks/choose.py epta psrs/      the EPTA's 25 pulsars, timed, beside its published choices

psrs/ is what `franken combine` wrote from the EPTA's feathers alone.
"""

import argparse
import logging
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import enterprise_franken as ef
from enterprise_franken.inference import Alone, span_of, worker_pool
from enterprise_franken.inference.noise._terms import choose_terms

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from unknown_pta import TERMS, observed, true_white

AMPLITUDES = (-14.0, -13.5, -13.0, -12.5)
PUBLISHED = ("red_noise", "dm_gp", "chrom_gp")


def rates(args):
    """Each pulsar has one term, and is judged on all the others."""
    found, counts = Counter(), Counter()
    with worker_pool(Alone(), None) as pool:
        for log10_A in AMPLITUDES:
            for seed in range(args.n):
                term = list(TERMS)[seed % len(TERMS)]
                psr = observed("J0100+0000", seed=round(-1000 * log10_A) + seed, **{term: log10_A})
                chosen = choose_terms(psr, {"noisedict": true_white(psr)}, seed, pool)
                needed = {each.name for each, is_needed, _ in chosen.terms if is_needed}
                found[term, log10_A] += term in needed
                counts.update(absent=len(chosen.terms) - 1, false=len(needed - {term}), pulsars=1)
                counts.update(with_false=bool(needed - {term}))
            print(log10_A, *(f"{t}: {found[t, log10_A]} of {args.n // len(TERMS)}" for t in TERMS), sep="  ")
            print(dict(counts), flush=True)


def epta(args):
    psrs, start, counts = ef.load(args.pulsars), time.monotonic(), Counter()
    options = {"Tspan": span_of(psrs)}
    with worker_pool(Alone(), None) as pool:
        results = pool.map_pulsars(lambda psr, own: choose_terms(psr, options, 1, own), psrs)
    for psr, chosen in zip(psrs, results, strict=True):
        names = ef.models.single_pulsar(psr).param_names
        theirs = {term for term in PUBLISHED if f"{psr.name}_{term}_log10_A" in names}
        ours = {each.name: str(evidence) for each, is_needed, evidence in chosen.terms if is_needed}
        counts.update((term, term in theirs, term in ours) for term in PUBLISHED)
        print(f"{psr.name}: published {sorted(theirs)}, chosen {ours}, converged {chosen.converged}")
    for (term, theirs, ours), count in sorted(counts.items()):
        print(f"{term}: published {theirs}, chosen {ours}: {count} pulsars")
    print(f"{time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (rates, epta)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("pulsars", nargs="?")
    parser.add_argument("-n", type=int, default=24, help="how many pulsars at each amplitude")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    jobs[args.job](args)
