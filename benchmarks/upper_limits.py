"""The 95% limit on a common process in NANOGrav's 11-year pulsars: ours, and stock enterprise's with PTMCMC.

    python benchmarks/upper_limits.py data/ng11 --offline data/clock

The model is of enterprise_extensions' blocks, with γ = 13/3, 30 frequencies, fixed white noise, and red noise
whose prior is uniform in its amplitude. We sample it under both priors on the common amplitude.
"""

import argparse
import contextlib
import io
import logging
import tempfile
import time
import warnings

import numpy as np
from arviz_stats.base import array_stats
from enterprise.signals import gp_signals, signal_base
from enterprise_extensions import blocks, model_utils, sampler

import enterprise_franken as ef

NAME = "gw_log10_A"


def stock_model(psrs, prior):
    basis = {"Tspan": model_utils.get_tspan(psrs), "components": 30}
    model = (
        gp_signals.MarginalizingTimingModel(use_svd=True)
        + blocks.white_noise_block(vary=False, inc_ecorr=True)
        + blocks.red_noise_block(prior="uniform", **basis)
        + blocks.common_red_noise_block(
            prior=prior, gamma_val=13 / 3, logmin=-18, logmax=-11, name="gw", **basis
        )
    )
    pta = signal_base.PTA([model(psr) for psr in psrs])
    pta.set_default_params(ef.merged_noisedict(psrs))
    return pta


def ptmcmc_draws(pta, steps):
    np.random.seed(1)
    start = np.array([3.0 if name.endswith("gamma") else -14.0 for name in pta.param_names])
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        chain = sampler.setup_sampler(pta, outdir=folder)
        chain.stream = np.random.default_rng(1)
        chain.sample(start, steps, SCAMweight=30, AMweight=15, DEweight=50)
        draws = np.loadtxt(f"{folder}/chain_1.txt", usecols=pta.param_names.index(NAME))
    return draws[len(draws) // 5 :]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("release")
    parser.add_argument("--offline", metavar="CLOCK_DIR")
    parser.add_argument("--steps", type=int, default=100_000, help="of PTMCMC")
    parser.add_argument("--ess", type=int, default=2000, help="of ours")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    ef.work_offline(args.offline)
    with warnings.catch_warnings(action="ignore"):
        psrs = ef.combine({"ng11": ef.Source(args.release, equad="tn")}, ephem="DE440", jobs=1)
    print(
        ", ".join(psr.name for psr in psrs), f"with {sum(len(psr.toas) for psr in psrs):,} TOAs", flush=True
    )

    start = time.process_time()
    with np.errstate(all="ignore"):
        draws = ptmcmc_draws(stock_model(psrs, "uniform"), args.steps)
    stock = np.quantile(draws, 0.95)
    error = float(array_stats.mcse(draws[None], chain_axis=0, draw_axis=1, method="quantile", prob=0.95))
    print(f"Stock PTMCMC: {stock:.3f} ± {error:.3f}, in {time.process_time() - start:.0f} CPU s", flush=True)
    for prior in ("uniform", "log-uniform"):
        start = time.process_time()
        posterior = ef.sample_posterior(stock_model(psrs, prior), ess=args.ess, seed=1, max_minutes=10)
        try:
            limit = posterior.upper_limit(NAME)
        except ef.FrankenError as refusal:
            print(f"Ours, sampled {prior}: {refusal}")
            continue
        print(
            f"Ours, sampled {prior}: {limit!r}, in {time.process_time() - start:.0f} CPU s; "
            f"{(limit - stock) / np.hypot(limit.error, error):+.1f} σ from stock",
            flush=True,
        )


if __name__ == "__main__":
    main()
