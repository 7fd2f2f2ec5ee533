"""Does `check` stay quiet on clean data, find what is injected, name its owner, and grow linearly?

    python benchmarks/faults.py clean                       false alarms in 200 simulated arrays
    python benchmarks/faults.py clean --step 5e-7 -n 30     a step, with the noise fitted to it and not
    python benchmarks/faults.py inject psrs/ noise/         faults added to real data
    python benchmarks/faults.py clock data/                 EPTA par/tim files, read with a drifting clock
    python benchmarks/faults.py growth                      the time against the number of TOAs

`clean` samples each array's noise afresh, with the white noise known. `inject` keeps the noise of the data
as they are, and marginalises their own findings first. It changes the search's tables in place, since
building them again for each fault would take hours.
"""

import argparse
import logging
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

import enterprise_franken as ef
from enterprise_franken.detection import find_faults, hellings_downs
from enterprise_franken.detection.checks.faults import _check, _greedy, _templates
from enterprise_franken.inference import Noise, options_with_noise

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import faulty_arrays as faulty
import red_arrays as red

SIZES = (1e-7, 3e-7, 1e-6, 3e-6)
SNR_EDGES = (0, 4, 6, 8, 12, np.inf)
# The kind, whether all of a telescope's pulsars share it or one backend has it in one, and the colour.
FAULTS = {
    "step, telescope": (_templates.STEP, True, 0),
    "drift, telescope": (_templates.DRIFT, True, 0),
    "chromatic stretch, telescope": (_templates.STRETCH, True, 1),
    "step, one pulsar's backend": (_templates.STEP, False, 0),
}
# MJD and seconds: how far copies of ncyobs2obspm.clk from before December 2023 are from the corrected one.
CLOCK_DRIFT = ((57006, 57050, 57290, 59385), (0, 54e-9, 329e-9, 1.8e-6))


def at_true_noise(psrs, params):
    pta = ef.models.curn(psrs, **faulty.OPTIONS)
    return find_faults(psrs, pta, np.array([[params[name] for name in pta.param_names]]))


def clean(args):
    names, counts = red.names(4), Counter()
    for seed in range(args.n or 200):
        params = red.point(names, seed, log10_A=np.random.default_rng([1, seed]).uniform(-14.5, -13.5))
        faulty.add(psrs := faulty.simulate(names, params, seed), args.step, "A", 55500)
        noise = ef.sample_noise(psrs, ess=50, seed=seed, **faulty.OPTIONS)
        for label, found in (("fitted", ef.check(psrs, noise=noise)), ("true", at_true_noise(psrs, params))):
            counts[label] += bool(found.findings)
            for finding in found.findings if not args.step else ():
                print(f"seed {seed}, {label} noise: {finding}", flush=True)
    for label, count in counts.items():
        print(f"With the {label} noise, {count} of {seed + 1} arrays have a finding.")


def search_of(args):
    """Return a search of the real data that has run."""
    psrs, noise = ef.load(args.folders[0]), Noise.of(args.folders[1])
    options = options_with_noise(ef.models.curn, psrs, noise, {})
    pta = ef.models.only(ef.models.curn(psrs, **options), args.pulsar or [psr.name for psr in psrs])
    psrs = sorted((psr for psr in psrs if psr.name in pta.pulsars), key=lambda psr: psr.name)
    mean = _check.MeanNoise(pta, _check.common_draws(pta, noise, options["Tspan"]))
    pos = np.array([psr.pos for psr in psrs])
    correlations = hellings_downs(np.arccos((pos @ pos.T).clip(-1, 1))) * (1 - np.eye(len(pos)))
    search = _greedy.GreedySearch([_check._reduced(psr, mean)[0] for psr in psrs], correlations)
    search.run()
    return search


def trial(search, fault, size):
    """Return the fault's S/N, whether it is found, and whether its owner is named first, or at all."""

    def add(size):
        for table, template in _greedy.Direction.of(fault).templates.items():
            search._scan.shift(table, table.image(template), size, 0.0)
            table._first[1][:, 0] += size * table.image(template, slice(1))
            table._update()

    def is_owner(found):
        return found.scope is fault.scope or _greedy._same_toas(found, replace(fault, shape=found.shape))

    snr = size * np.sqrt(_greedy.Direction.of(fault).information)
    before, outliers = {table: set(table.taken) for table in search._numbers}, search._outliers.copy()
    known, direction = len(search.faults), _greedy.Direction.of(fault)
    add(size)
    direction.score = size * direction.information
    search._add_faults()
    new = [each for each in search.faults[known:] if direction.explained_by(each.best) > 0.2]
    for table, keys in before.items():
        for key in set(table.taken) - keys:
            search._scan.release(table, key)
    extra, search.faults, search._outliers = len(search.faults) - known - 1, search.faults[:known], outliers
    add(-size)
    if not new:
        return snr, False, False, False, False
    return snr, True, is_owner(new[0].best), any(map(is_owner, [new[0].best, *new[0].rivals])), extra > 0


def random_fault(search, rng, kind, is_shared, colour):
    """The owner has 50 observing days or more, and the fault lies within them."""
    scopes = [
        scope
        for scope in search._scan.scopes
        if len(scope.mjd) >= 50 and (len(scope.parts) > 1) == is_shared and scope.owner.telescope
    ]
    widest = {each.owner[:2]: each for each in sorted(scopes, key=lambda each: each.cells)}
    scope = rng.choice(list(widest.values()) if is_shared else [s for s in scopes if s.owner.backend])
    start = np.floor(np.quantile(scope.mjd, rng.uniform(0.15, 0.7)))
    end = np.inf if kind == _templates.STEP else start + np.ceil(np.ptp(scope.mjd) * rng.uniform(0.05, 0.25))
    return _greedy.Candidate(scope, _templates.Shape(kind, start, end), colour, 0.0, 1.0)


def inject(args):
    search, rng, results = search_of(args), np.random.default_rng(0), defaultdict(list)
    for label, how in FAULTS.items():
        for size in SIZES:
            while len(results[label, size]) < (args.n or 20):
                if _greedy.Direction.of(fault := random_fault(search, rng, *how)).information:
                    results[label, size].append(trial(search, fault, size))
        print(
            label,
            *(f"{s * 1e9:.0f} ns: {np.mean(results[label, s], axis=0)[1]:.0%}" for s in SIZES),
            sep="  ",
        )
    rows = np.concatenate(list(results.values()))
    for low, high in pairwise(SNR_EDGES):
        own = rows[(low <= rows[:, 0]) & (rows[:, 0] < high)]
        found, first, named, extra = own[:, 1:].sum(axis=0).astype(int)
        print(
            f"S/N {low} to {high}: {len(own)} injected, {found} found, owner first in {first}, "
            f"named in {named}, further findings in {extra}"
        )


def clock(args):
    data = Path(args.folders[0])
    with tempfile.TemporaryDirectory() as scratch:
        old = shutil.copytree(data / "clock", Path(scratch) / "clock")
        mjd, correction = np.loadtxt(old / "ncyobs2obspm.clk", usecols=(0, 1)).T
        drifting = np.column_stack([mjd, correction + np.interp(mjd, *CLOCK_DRIFT)])
        np.savetxt(old / "ncyobs2obspm.clk", drifting, "%.6f %.12e", header="UTC(NCYOBS) UTC(OP)")
        for label, folder in (("drifting", old), ("corrected", data / "clock")):
            ef.work_offline(folder)
            psrs = [
                psr
                for name in ("epta_dr2_partim", "epta_dr2_south")
                for psr in ef.combine({"epta": data / name})
            ]
            noise = ef.sample_noise(psrs, ess=50, seed=1, n_gwbfreqs=14)
            print(f"With the {label} clock file, {ef.check(psrs, noise=noise)}", flush=True)


def growth(_):
    """The data are clean, since each finding costs a further scan. The first array is a warm-up."""
    for cadence in (50, 200, 800, 3200):  # TOAs a year
        psrs = ef.simulate(n_pulsars=4, cadence=cadence, gw_log10_A=-15, red_log10_A=None).combined
        pta = ef.models.curn(psrs, n_gwbfreqs=14)
        draws = np.array([[4.0 if "gamma" in name else -14.0 for name in pta.param_names]])
        start, found = time.process_time(), find_faults(psrs, pta, draws)
        toas, seconds = sum(len(psr.toas) for psr in psrs), time.process_time() - start
        print(f"{toas:,} TOAs: {seconds:.1f} CPU s, {len(found.findings)} findings", flush=True)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (clean, inject, clock, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("folders", nargs="*")
    parser.add_argument("-n", type=int, help="how many arrays, or faults of each kind and size")
    parser.add_argument("--step", type=float, default=0.0, help="in s, in one telescope")
    parser.add_argument("--pulsar", action="append", help="use only this pulsar; may be repeated")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", ef.FrankenWarning)
    args = parser.parse_args()
    jobs[args.job](args)
