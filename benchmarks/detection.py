"""The noise-marginalised optimal statistic, against enterprise_extensions in the same run.

    python benchmarks/detection.py psrs/

psrs/ is what `franken combine` wrote. Both get the same `model_2a` (30 red-noise and 14 common
frequencies, fixed white noise) and the same draws. The first call of each, which fills caches or
compiles, is timed apart. They take turns, and the figures are medians over the rounds.
"""

import argparse
import logging
import time
import warnings

import numpy as np
from enterprise_extensions.frequentist.optimal_statistic import OptimalStatistic
from enterprise_extensions.models import model_2a

from enterprise_franken import accelerate, merged_noisedict, optimal_statistic
from enterprise_franken.pulsar import load_pulsars

ROUNDS = 5


def timed(function, *args):
    time.sleep(0.3)  # until the previous contender's threads have stopped spinning
    wall, cpu = time.perf_counter(), time.process_time()
    value = function(*args)
    return value, np.array([time.perf_counter() - wall, time.process_time() - cpu])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars", nargs="+")
    parser.add_argument("--draws", type=int, default=1000, help="for enterprise_franken, in each round")
    parser.add_argument("--peer-draws", type=int, default=20, help="the first of them, for the peer")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    psrs = load_pulsars(args.pulsars)
    # Without tm_svd the peer's own rounding moves its S/N by more than 1e-5 on real design matrices.
    stock = model_2a(psrs, noisedict=merged_noisedict(psrs), n_rnfreqs=30, n_gwbfreqs=14, tm_svd=True)
    names = stock.param_names
    ranges = np.array([(-16, -13.5) if "log10_A" in name else (2, 5) for name in names])
    chain = np.random.default_rng(0).uniform(*ranges.T, size=(ROUNDS * args.draws + 1, len(names)))

    def peer_snr(rows):
        # What compute_noise_marginalized_os does, but on known rows.
        return [np.divide(*peer.compute_os(dict(zip(names, row, strict=True)))[3:]) for row in rows]

    peer = OptimalStatistic(psrs, pta=stock, gamma_common=None)
    _, peer_first = timed(lambda: peer_snr(chain[:1]))
    pta, built = timed(lambda: accelerate(stock))
    _, first = timed(lambda: optimal_statistic(pta, chain[:64]))

    times, difference = [], 0.0
    for rows in np.split(chain[1:], ROUNDS):
        theirs, peer_time = timed(peer_snr, rows[: args.peer_draws])
        ours, our_time = timed(lambda rows: optimal_statistic(pta, rows, draws=None).snr, rows)
        times.append([peer_time / len(theirs), our_time / len(ours)])
        difference = max(difference, np.abs(ours[: len(theirs)] - theirs).max())
    peer_time, our_time = np.median(times, axis=0)
    print(f"{len(psrs)} pulsars, {sum(len(psr.toas) for psr in psrs):,} TOAs")
    print(f"{'':22}{'first call (s)':>15}{'wall (ms/draw)':>16}{'CPU (ms/draw)':>15}")
    for name, start, each in [
        ("enterprise_extensions", peer_first, peer_time),
        ("franken", built + first, our_time),
    ]:
        print(f"{name:22}{start[0]:15.1f}{1e3 * each[0]:16.2f}{1e3 * each[1]:15.2f}")
    print(f"{'ratio':37}{peer_time[0] / our_time[0]:16.1f}{peer_time[1] / our_time[1]:15.1f}")
    print(f"largest difference in S/N: {difference:.1e}")


if __name__ == "__main__":
    main()
