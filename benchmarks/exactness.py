"""The backend against enterprise over prior draws, with extended precision as the judge.

    python benchmarks/exactness.py psrs/

Where a pulsar's own log-likelihood differs most between the two, it is computed again in long double.
"""

import argparse
import collections
import contextlib
import io
import logging
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from enterprise.signals.signal_base import PTA
from enterprise_extensions import models
from enterprise_extensions.sampler import setup_sampler

from enterprise_franken import accelerate, merged_noisedict
from enterprise_franken.backend import objective
from enterprise_franken.pulsar import load_pulsars

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from precise import precise_value


def describe(what, differences):
    sizes = np.abs(differences)
    over = f"{np.sum(sizes > 1e-3)} of {len(sizes)} over 1e-3"
    print(f"{what:44} median {np.median(sizes):.0e}, largest {sizes.max():.0e}, {over}", flush=True)


def drift(pta, start, steps):
    """The last 100 values that a stock PTMCMC run asks for, less those of the pure function."""
    last, cached = collections.deque(maxlen=100), pta.get_lnlikelihood

    def recorded(x):
        last.append((x.copy(), cached(x)))
        return last[-1][1]

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        with mock.patch.object(pta, "get_lnlikelihood", recorded):
            sampler = setup_sampler(pta, outdir=folder)
        sampler.sample(start, steps)
    return [value - float(pta.lnlikelihood_jax(x)) for x, value in last]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars", nargs="+")
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument(
        "--judged", type=int, default=3, help="the largest differences, for each of the 5 worst pulsars"
    )
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    np.random.seed(0)

    psrs = load_pulsars(args.pulsars)
    options = {"noisedict": merged_noisedict(psrs), "n_rnfreqs": 30, "n_gwbfreqs": 14, "tm_marg": True}
    stock = models.model_3a(psrs, **options)
    fast = accelerate(stock)
    points = [np.hstack([p.sample() for p in stock.params]) for _ in range(args.draws)]
    describe(
        "model_3a, ours - enterprise", [fast.get_lnlikelihood(x) - stock.get_lnlikelihood(x) for x in points]
    )

    describe("model_3a, sampler's values - fresh ones", drift(fast, points[0], 1000))

    stock = models.model_2a(psrs, **options)
    fast = accelerate(stock)
    alone = [PTA([model]) for model in stock.pulsarmodels]
    params = [stock.map_params(x) for x in points]
    theirs = np.array([[pta.get_lnlikelihood(p) for pta in alone] for p in params])
    target = objective(fast)
    ours = np.array([target.by_pulsar(x)[0] for x in points])
    describe("model_2a, ours - enterprise", [fast.get_lnlikelihood(x) for x in points] - theirs.sum(axis=1))

    describe("model_2a, sampler's values - fresh ones", drift(fast, points[0], 100_000))

    gaps = np.abs(ours - theirs)
    cases = [
        (i, a) for a in np.argsort(-gaps.max(axis=0))[:5] for i in np.argsort(-gaps[:, a])[: args.judged]
    ]
    judge = np.array([precise_value(stock.pulsarmodels[a], params[i]) for i, a in cases])
    describe("worst pulsars, enterprise - long double", [theirs[case] for case in cases] - judge)
    describe("worst pulsars, ours - long double", [ours[case] for case in cases] - judge)

    del fast, target, alone, stock
    other = models.model_2a(psrs, **{**options, "tm_marg": False})
    describe(
        "model_2a, enterprise's two timing models",
        [other.get_lnlikelihood(x) for x in points] - theirs.sum(axis=1),
    )


if __name__ == "__main__":
    main()
