"""Does a monopole survive beside Hellings-Downs correlations, and beside errors of the ephemeris?

    python benchmarks/monopole.py psrs/ noise/
    python benchmarks/monopole.py psrs/ noise/ --bayesephem

psrs/ is what `franken combine` wrote, and noise/ what `franken noise -O n_gwbfreqs=14` made of it.

The optimal statistic fits three correlations together, over a CURN posterior. Then the three are sampled
together, and the Savage-Dickey ratio gives the monopole's Bayes factor.
"""

import argparse
import logging
import time
import warnings

import numpy as np

import enterprise_franken as ef
from enterprise_franken.inference import Noise, use_noise_of

# No PTA can tell a power law from none below this amplitude. Below it lies 1/14 of the prior.
ABSENT, PRIOR_SHARE = -17.5, 1 / 14


def sampled(label, pta, noise):
    start = time.monotonic()
    posterior = ef.sample_posterior(pta, noise=noise, seed=1)
    print(f"\n{label}, in {time.monotonic() - start:.0f} s:\n{posterior}", flush=True)
    return posterior


def fitted_together(pta, posterior):
    use_noise_of(pta, posterior)
    joint = ef.optimal_statistic(pta, posterior, draws=300).components()
    for orf, *values in zip(joint.orfs, joint.snr, joint.snr_std, joint.snr_in_background, strict=True):
        print("  {}: S/N {:.2f} +- {:.2f}, or {:.2f} beside a background".format(orf, *values), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars")
    parser.add_argument("noise")
    parser.add_argument("--bayesephem", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    psrs, noise = ef.load(args.pulsars), Noise.of(args.noise)
    pta = ef.models.curn(psrs, n_gwbfreqs=14, bayesephem=args.bayesephem)
    fitted_together(pta, sampled("CURN", pta, noise))
    pta = ef.models.hd(psrs, n_gwbfreqs=14, bayesephem=args.bayesephem, also=("monopole", "dipole"))
    posterior = sampled("HD, a monopole and a dipole", pta, noise)
    for name in ("monopole", "dipole"):
        share = np.mean(posterior.samples[..., pta.param_names.index(f"{name}_log10_A")] < ABSENT)
        print(f"  Bayes factor for the {name}: {PRIOR_SHARE / share:.2f}", flush=True)


if __name__ == "__main__":
    main()
