"""What is left of a monopole once the noise is marginalised, and which pulsars and releases carry it.

    python benchmarks/monopole.py psrs/ post/

psrs/ is what `franken combine` wrote, and post/ a posterior of `curn` with 14 common frequencies.
"""

import argparse
import logging
import warnings
from collections import Counter

import numpy as np

import enterprise_franken as ef


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars")
    parser.add_argument("posterior")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    psrs = ef.load(args.pulsars)
    over = ef.optimal_statistic(ef.models.curn(psrs, n_gwbfreqs=14), args.posterior)
    alone, joint = over.components("monopole"), over.components()
    print(f"A monopole alone: S/N {alone.snr[0]:.2f} +- {alone.snr_std[0]:.2f}. Fitted together:")
    for orf, *values in zip(joint.orfs, joint.snr, joint.snr_std, joint.snr_in_background, strict=True):
        print("  {}: {:.2f} +- {:.2f}, or {:.2f} beside a background".format(orf, *values))

    shares, without = joint.shares[:, 1], joint.snr_without[:, 1]
    releases = {psr.name: " and ".join(psr.datasets) for psr in psrs}
    for index in np.argsort(-shares)[:6]:
        name = joint.pulsars[index]
        print(f"{name} ({releases[name]}): share {shares[index]:.2f}, S/N without it {without[index]:.2f}")
    totals = Counter()
    for name, share in zip(joint.pulsars, shares, strict=True):
        totals[releases[name]] += share
    print("Shares of the pulsars in", ", ".join(f"{key}: {total:.2f}" for key, total in totals.items()))


if __name__ == "__main__":
    main()
