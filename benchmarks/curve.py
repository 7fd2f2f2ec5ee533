"""The Hellings-Downs curve and its covariance between pairs, against defiant in the same run.

    python benchmarks/curve.py psrs/ post/

psrs/ is what `franken combine` wrote, and post/ a posterior of `curn` with 14 common frequencies.
Both programs get the same model and draws. It needs defiant, from github.com/GersbachKa/defiant.
"""

import argparse
import logging
import time
import warnings

import numpy as np
from defiant import OptimalStatistic
from defiant.utils import binned_pair_correlations

import enterprise_franken as ef
from enterprise_franken.detection.statistic._pair_covariance import pair_covariance


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars")
    parser.add_argument("posterior")
    parser.add_argument("--draws", type=int, default=2)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    psrs = ef.load(args.pulsars)
    pta = ef.models.curn(psrs, n_gwbfreqs=14)
    over = ef.optimal_statistic(pta, args.posterior, draws=args.draws)
    peer = OptimalStatistic(psrs, ef.models.curn(psrs, n_gwbfreqs=14))
    print(f"{len(psrs)} pulsars. The largest differences, in units of the error or relative to it:")
    for index, row in enumerate(over.samples):
        params, start = dict(zip(pta.param_names, row, strict=True)), time.process_time()
        angle, rho, sigma, covariance, amplitude2, error, _ = peer.compute_OS(params, pair_covariance=True)
        middle = time.process_time()
        ours = over[index]
        curve = ours.curve(15)
        seconds = middle - start, time.process_time() - middle

        # defiant's bins have equal counts. Ours stop at the curve's zeros, so it is given each in turn.
        groups = np.split(np.argsort(angle), np.cumsum(curve.count)[:-1])
        bins = [binned_pair_correlations(angle[g], rho[g], covariance[np.ix_(g, g)], bins=1) for g in groups]
        _, values, errors = np.squeeze(bins).T
        scale = np.outer(sigma, sigma)
        differences = {
            "pairs": (ours.pairs.correlation - rho) / sigma,
            "covariance": pair_covariance(ours._modes) * scale - covariance / scale,
            "bins": (curve.correlation - values) / errors,
            "their errors": curve.error / errors - 1,
            "A2": (curve.amplitude2 - amplitude2) / error,
            "its error": curve.amplitude2_error / error - 1,
        }
        listed = ", ".join(f"{name} {np.abs(each).max():.1e}" for name, each in differences.items())
        print(f"draw {index}: {listed}; CPU seconds: defiant {seconds[0]:.1f}, ours {seconds[1]:.1f}")


if __name__ == "__main__":
    main()
