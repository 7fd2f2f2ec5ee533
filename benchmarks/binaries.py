"""The search for single binaries: its speed, its calibration, and its answers beside outside truth.

    python benchmarks/binaries.py search psrs/ noise/ cw/     `franken cw`, timed; further options go to it
    python benchmarks/binaries.py likelihood psrs/            `cw_block_circ`, beside stock enterprise
    python benchmarks/binaries.py ptmcmc                      a small array, beside PTMCMC on stock enterprise
    python benchmarks/binaries.py mock mdc2_open/ clock/      the IPTA's mock sets 3b, 1b and 2b
    python benchmarks/binaries.py null -n 50                  p-values of arrays with a background alone
    python benchmarks/binaries.py inject psrs/ -n 20          binaries from the prior, added to real pulsars
    python benchmarks/binaries.py nanograv cw/ limits.npz     a search of NANOGrav alone, beside its limits
    python benchmarks/binaries.py curve limits.png cw/ ...    the limits of several searches, in one figure

limits.npz is `ng15_cw_limits.npz` from github.com/nanograv/15yr_cw_analysis.
"""

import argparse
import contextlib
import io
import json
import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from enterprise.signals import gp_signals, parameter, signal_base
from enterprise_extensions import blocks, deterministic, model_utils, sampler
from likelihood import compare, draws
from matplotlib.figure import Figure
from mock_data import white_noise
from posterior import FRANKEN, SEED, timed
from scipy import stats

import enterprise_franken as ef
from enterprise_franken.detection.cw._waveform import heaviest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import binary_arrays as binary
import brute_force

NAMES = {"log10_fgw": "log10_fgw", "log10_Mc": "log10_mc", "costheta": "cos_gwtheta", "phi": "gwphi"}
# Good pulsars of the reference array that NANOGrav alone has, and whose noise is quick to sample.
QUIET = [
    "J0023+0923",
    "J0340+4130",
    "J0645+5158",
    "J0740+6620",
    "J1741+1351",
    "J1853+1303",
    "J2017+0603",
    "J2043+1711",
    "J2317+1439",
]


def search(args):
    psrs, noise, folder = args.paths
    timed("The search", *FRANKEN, "cw", psrs, "-o", folder, "--noise", noise, *SEED, *args.options)


def likelihood(args):
    psrs = ef.load(args.paths[0])
    span, noise = model_utils.get_tspan(psrs), ef.merged_noisedict(psrs)
    shared = (
        gp_signals.MarginalizingTimingModel()
        + blocks.red_noise_block(Tspan=span)
        + blocks.common_red_noise_block(Tspan=span, components=14, name="gw")
    )
    for label, options in (("Earth term", {}), ("Pulsar terms", {"psrTerm": True})):
        signals = shared + deterministic.cw_block_circ(tref=binary.middle(psrs), **options)
        stock = signal_base.PTA(
            [(signals + blocks.white_noise_block(inc_ecorr="NANOGrav" in p.flags["pta"]))(p) for p in psrs]
        )
        stock.set_default_params(noise)
        points, fast = draws(stock, 500), ef.accelerate(stock)
        for name, pta in (("franken", fast), ("enterprise", stock)):
            start, value = time.monotonic(), pta.get_lnlikelihood(points[0])
            print(f"{label}: {name} gives {value:.3f} after {time.monotonic() - start:.1f} s")
        compare(label, points, {"franken": fast.get_lnlikelihood, "enterprise": stock.get_lnlikelihood}, 1.0)


def ptmcmc(args):
    psrs, band = binary.array(6, source=binary.SOURCE | {"log10_h": -13.4}), np.array([8e-9, 1.4e-8])
    start = time.process_time()
    ours = ef.search_cw(psrs, frequencies=band, seed=1, **binary.OPTIONS).posterior
    seconds = time.process_time() - start
    ranges = [np.log10(band), (6, 10), (-1, 1), (0, 2 * np.pi), (-1, 1), (0, np.pi), (0, 2 * np.pi)]
    ranges = dict(zip(binary.SOURCE, ranges, strict=True)) | {"log10_h": (-18, -11)}
    wave = deterministic.cw_delay(
        **{name: parameter.Uniform(*ends)(f"cw_{name}") for name, ends in ranges.items()},
        **{"p_dist": parameter.Normal(0, 1), "p_phase": parameter.Uniform(0, np.pi)},
        **{"psrTerm": True, "evolve": True, "tref": binary.middle(psrs)},
    )
    noise, wave = brute_force.search(psrs, True, gamma=4.0), deterministic.CWSignal(wave, psrTerm=True)
    signals = [type(signal) for signal in noise.pulsarmodels[0].signals]
    stock = signal_base.PTA([sum(signals[1:], signals[0] + wave)(psr) for psr in psrs])
    np.random.seed(1)
    first = np.median(draws(stock, 100), axis=0)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        start = time.process_time()
        sampler.setup_sampler(stock, outdir=folder).sample(first, args.n or 100_000)
        theirs, chain = time.process_time() - start, np.loadtxt(f"{folder}/chain_1.txt")
    for name, own in (NAMES | {"log10_h": "log10_h"}).items():
        values = chain[len(chain) // 5 :, stock.param_names.index(f"cw_{own}")]
        ess = float(array_stats.ess(values.reshape(1, -1), chain_axis=0, draw_axis=1))
        print(
            f"{name}: ours {ours.quantiles(f'cw_{name}').round(2)}, ESS {ours.ess[f'cw_{name}']:.0f};",
            f"PTMCMC {np.quantile(values, [0.05, 0.5, 0.95]).round(2)}, ESS {ess:.0f}",
        )
    print(f"CPU seconds: ours {seconds:.0f}, with the noise, the limits and ln B; PTMCMC {theirs:.0f}")


def mock(args):
    data, clock = map(Path, args.paths)
    ef.work_offline(clock)
    print(json.loads((data / "group1_gw_parameters.json").read_text())["dataset3"])
    for name in ("dataset_3b", "dataset_1b", "dataset_2b"):
        psrs = ef.combine({"mdc2": ef.Source(data / name, noise=white_noise(data))}, on_error="skip")
        model = {"n_gwbfreqs": 14, "gamma_common": 13 / 3, "red_noise": "1b" not in name, "dm_noise": False}
        found = ef.search_cw(psrs, frequencies=(2e-9, 3e-8), seed=1, **model)
        print(f"{name}:\n{found}\n{found.posterior}", flush=True)


def null(args):
    p_values = []
    for seed in range(args.first, args.first + (args.n or 50)):
        log10_A = np.random.default_rng([1, seed]).uniform(-14.5, -13.3)
        psrs = binary.array(8, seed=seed, log10_A=log10_A, n_epochs=30)
        found = ef.search_cw(psrs, frequencies=(3e-9, 1.5e-8), seed=seed, **binary.OPTIONS)
        p_values.append(found.p_value)
        print(f"{seed}: p {found.p_value:.3f}, ln B {found.ln_b:.2f}, {found.converged}", flush=True)
    print(
        f"p < 0.1 in {np.sum(np.less(p_values, 0.1))} of {len(p_values)}.", stats.kstest(p_values, "uniform")
    )


def inject(args):
    """Every other binary is from the heaviest sixth of the prior, and evolves."""
    psrs, ranks, band = [psr for psr in ef.load(args.paths[0]) if psr.name in QUIET], [], (1.2e-8, 2e-8)
    tref = binary.middle(psrs)
    span = 2 * (max(psr.toas.max() for psr in psrs) - tref)
    for seed in range(args.first, args.first + (args.n or 20)):
        rng = np.random.default_rng(seed)
        log10_f = rng.uniform(*np.log10(band))
        masses = np.interp([5 / 6, 1] if seed % 2 else [0, 5 / 6], [0, 1], [6, heaviest(10**log10_f, span)])
        ends = [masses, (-1, 1), (0, 2 * np.pi), (-1, 1), (0, np.pi), (0, 2 * np.pi)]
        source = dict(zip(binary.SOURCE, [log10_f, *(rng.uniform(*each) for each in ends)], strict=True))
        source["log10_h"] = rng.uniform(-13.5, -13.0)

        def signal(_, rng=rng, source=source):
            own = {"p_dist": rng.normal(), "p_phase": rng.uniform(0, np.pi), "tref": tref}
            return deterministic.CWSignal(deterministic.cw_delay(psrTerm=True, evolve=True, **own, **source))

        found = ef.search_cw(ef.inject(psrs, signal, {}), frequencies=band, seed=seed, n_gwbfreqs=14)
        columns = dict(zip(found.posterior.param_names, found.posterior.samples.T, strict=True))
        pairs = (NAMES | {"log10_h": "log10_h"}).items()
        ranks.append([np.mean(columns[f"cw_{ours}"] < source[theirs]) for ours, theirs in pairs])
        print(f"{seed}: ln B {found.ln_b:.1f}, {found.converged}, ranks", np.round(ranks[-1], 2), flush=True)
    print(f"Of {len(ranks)}, the 90% intervals of {[*NAMES, 'log10_h']} hold the truth in")
    print((abs(np.array(ranks) - 0.5) < 0.45).sum(axis=0))


def limits_in(folder):
    return json.loads((Path(folder) / "cw.json").read_text())["limits"]


def nanograv(args):
    """NANOGrav published a limit for each pixel, so both are means over the sky."""
    ours, published = limits_in(args.paths[0]), np.load(args.paths[1])
    sky = np.mean(10 ** np.array(ours["sky_log10_h"], dtype=float), axis=1)
    edges = published["F_edges"]
    for frequency, theirs in zip(np.sqrt(edges[:-1] * edges[1:]), published["UL_skies"], strict=True):
        own = np.exp(np.interp(np.log(frequency), np.log(ours["frequencies"]), np.log(sky)))
        print(f"{frequency * 1e9:5.1f} nHz: {own:.2g}, which is {own / theirs.mean():.2f} of NANOGrav's")
    for frequency, ln_b in zip(ours["frequencies"], ours["ln_b"], strict=True):
        if 2.5e-9 < frequency < 6e-9:
            print(f"ln B at {frequency * 1e9:.1f} nHz: {ln_b:.2f}")


def curve(args):
    """Each folder's name is its label."""
    axes = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    for number, folder in enumerate(args.paths[1:]):
        limits, style = limits_in(folder), {"lw": 1.1} if number else {"lw": 2, "color": "black"}
        strains = 10 ** np.array(limits["log10_h"], dtype=float)
        axes.loglog(1e9 * np.array(limits["frequencies"]), strains, label=Path(folder).name, **style)
    axes.set(xlabel="Gravitational-wave frequency (nHz)", ylabel="95% limit on the strain")
    axes.legend(frameon=False)
    axes.figure.savefig(args.paths[0], dpi=110)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (search, likelihood, ptmcmc, mock, null, inject, nanograv, curve)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("paths", nargs="*")
    parser.add_argument("-n", type=int, help="how many arrays, binaries or steps")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first array or binary")
    args, options = parser.parse_known_args()
    args.options = options
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    jobs[args.job](args)
