"""The search for single binaries: its speed, its calibration, and its answers beside outside truth.

    python benchmarks/binaries.py search psrs/ noise/ cw/     `franken cw`, timed; further options go to it
    python benchmarks/binaries.py likelihood psrs/            `cw_block_circ`, beside stock enterprise
    python benchmarks/binaries.py quickcw                     a small array, beside QuickCW, on one core
    python benchmarks/binaries.py mock mdc2_open/ clock/ 3b   some of the IPTA's mock sets 1b, 2b and 3b
    python benchmarks/binaries.py null -n 100                 p-values of arrays with a background alone
    python benchmarks/binaries.py inject psrs/ -n 20          binaries from the prior, added to real pulsars
    python benchmarks/binaries.py chains psrs/ noise/ 3 6     the scan's limits at 3 and 6 nHz, beside chains'
    python benchmarks/binaries.py nanograv cw/ limits.npz     a search of NANOGrav alone, beside its limits
    python benchmarks/binaries.py curve limits.png cw/ ...    the limits of several searches, in one figure

QuickCW is github.com/nanograv/QuickCW, and needs numba. limits.npz is `ng15_cw_limits.npz` from
github.com/nanograv/15yr_cw_analysis.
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

import h5py
import numpy as np
from arviz_stats.base import array_stats
from enterprise.signals import gp_signals, signal_base
from enterprise_extensions import blocks, deterministic, model_utils
from likelihood import compare, draws
from matplotlib.figure import Figure
from mock_data import white_noise
from posterior import FRANKEN, SEED, timed
from scipy import stats

import enterprise_franken as ef
from enterprise_franken import inference
from enterprise_franken.backend import compiled
from enterprise_franken.detection import cw
from enterprise_franken.detection.cw import _candidate, _waveform
from enterprise_franken.detection.cw._waveform import heaviest
from enterprise_franken.search.binaries import _search
from enterprise_franken.search.binaries._scanning import DOUBTFUL_LIMIT
from enterprise_franken.search.binaries._summaries import _limit

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import binary_arrays as binary
import brute_force

NAMES = {"log10_fgw": "log10_fgw", "log10_Mc": "log10_mc", "costheta": "cos_gwtheta", "phi": "gwphi"}
NAMES |= {"log10_h": "log10_h", "cosinc": "cos_inc"}
# Good pulsars of the reference array that NANOGrav alone has, and whose noise is quick to sample.
QUIET = ("J0023", "J0340", "J0645", "J0740", "J1741", "J1853", "J2017", "J2043", "J2317")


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


def quickcw(args):
    """Both have QuickCW's model: an uncorrelated background, and chirp masses from 10⁷ M☉ up."""
    from QuickCW import const_mcmc

    source = binary.SOURCE | {"log10_fgw": -7.7, "log10_h": -12.8}
    psrs, band = binary.array(10, source=source), np.array([1.6e-8, 2.4e-8])
    const_mcmc.tref = binary.middle(psrs)  # Its other modules read this when they are imported.
    from QuickCW import QuickCW, QuickMCMCUtils

    start, options = time.process_time(), {"n_gwbfreqs": 14, "n_rnfreqs": 30, "dm_noise": False}
    options["priors"] = {"gw_log10_A": (-20, -11)}
    ours = ef.search_cw(psrs, frequencies=band, seed=1, background="curn", **options).posterior
    seconds, columns = time.process_time() - start, dict(zip(ours.param_names, ours.samples.T, strict=True))
    noise = ef.merged_noisedict(psrs)
    noise |= {key.replace("efac", "log10_t2equad"): -10.0 for key in noise if key.endswith("efac")}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        Path(folder, "noise.json").write_text(json.dumps(noise))
        start, blocks = time.process_time(), args.n or 1000
        # These are the settings of its example script.
        settings = {"n_int_block": 10_000, "save_every_n": 100_000, "fisher_eig_downsample": 2000}
        settings |= {"prior_draw_prob": 0.2, "freq_bounds": band, "savefile": f"{folder}/chain.h5"}
        settings = QuickMCMCUtils.ChainParams(3.0, 4, 100, **settings)
        chains = QuickCW.QuickCW(settings, psrs, f"{folder}/noise.json", amplitude_prior="detection")[1]
        chains.advance_N_blocks(blocks)
        theirs = time.process_time() - start
        with h5py.File(f"{folder}/chain.h5") as file:
            chain = dict(zip(file["par_names"].asstr(), file["samples_cold"][0].T, strict=True))
    for name, own in NAMES.items():
        mine, values = columns[f"cw_{name}"][columns["cw_log10_Mc"] > 7], chain[f"0_{own}"][20 * blocks :]
        ess = float(array_stats.ess(values.reshape(1, -1), chain_axis=0, draw_axis=1))
        mine, values = (np.quantile(each, [0.05, 0.5, 0.95]).round(3) for each in (mine, values))
        print(f"{name}: ours {mine}, ESS {ours.ess[f'cw_{name}']:.0f}; QuickCW {values}, ESS {ess:.0f}")
    print(f"CPU seconds: ours {seconds:.0f}, with the noise, the limits and ln B; QuickCW {theirs:.0f}")


def mock(args):
    data, clock = map(Path, args.paths[:2])
    ef.work_offline(clock)
    print(json.loads((data / "group1_gw_parameters.json").read_text())["dataset3"])
    for name in (f"dataset_{each}" for each in args.paths[2:] or ("3b", "1b", "2b")):
        psrs = ef.combine({"mdc2": ef.Source(data / name, noise=white_noise(data))}, on_error="skip")
        model = {"n_gwbfreqs": 14, "gamma_common": 13 / 3, "red_noise": "1b" not in name, "dm_noise": False}
        found = ef.search_cw(psrs, frequencies=(2e-9, 3e-8), seed=1, **model)
        print(f"{name}, {len(psrs)} pulsars:\n{found}\n{found.posterior}", flush=True)


def null(args):
    """Fe's p-value alone, in arrays whose background and red noise are drawn from their priors."""
    found = {"averaged over the noise": [], "at the true noise": []}
    for seed in range(args.first, args.first + (args.n or 100)):
        truth = (rng := np.random.default_rng([1, seed])).uniform(*brute_force.AMPLITUDES, 9)
        red = brute_force.power_laws(binary.OPTIONS["n_rnfreqs"], truth[:-1], brute_force.RED_INDEX)
        psrs = binary.array(8, seed=seed, log10_A=truth[-1], n_epochs=30, red=red)
        pta, span = ef.models.hd(psrs, **binary.OPTIONS), inference.span_of(psrs)
        posterior, density = ef.sample_posterior(pta, ess=50, seed=seed), inference.density_of(compiled(pta))
        space, largest, simulated = cw.SearchSpace(3e-9, 1.5e-8, span), [], []
        pulsars = cw.PulsarsOnBasis(psrs, density, cw.Background(density), space.highest)
        for x in (truth, *rng.choice(np.concatenate(posterior.samples), 16)):
            draw = cw.NoiseDraw(pulsars, x)
            fe, _, own = cw.f_statistics(pulsars, draw.products, space, draw.simulated(60, rng))
            largest.append(fe.max())
            simulated.extend(own)
        for values, observed in zip(found.values(), (np.mean(largest[1:]), largest[0]), strict=True):
            values.append(cw.global_p_value(observed, 0, np.array(simulated), space)[0])
        print(seed, *(f"{values[-1]:.3f}" for values in found.values()), flush=True)
    for name, values in found.items():
        counts = np.histogram(values, [0, 0.1, 0.5, 0.9, 1])[0]
        print(f"{name}: {counts} between 0, 0.1, 0.5, 0.9 and 1.", stats.kstest(values, "uniform"))


def inject(args):
    """Every other binary is from the heaviest sixth of the prior, and evolves.

    A true value's rank is uniform among those draws that lie in the ranges which the binary was drawn from.
    """
    psrs, ranks, band = (
        [psr for psr in ef.load(args.paths[0]) if psr.name.startswith(QUIET)],
        [],
        (1.2e-8, 2e-8),
    )
    tref, strains = binary.middle(psrs), (-13.6, -12.8)
    span = 2 * (max(psr.toas.max() for psr in psrs) - tref)
    cw.ln_b_of = lambda _: (np.inf, np.inf)  # A loud binary's Bayes factor takes minutes, and is not needed.
    for seed in range(args.first, args.first + (args.n or 20)):
        rng, share = np.random.default_rng(seed), np.array([5 / 6, 1] if seed % 2 else [0, 5 / 6])
        log10_f = rng.uniform(*np.log10(band))
        masses = 6 + share * (heaviest(10**log10_f, span) - 6)
        ends = [masses, (-1, 1), (0, 2 * np.pi), (-1, 1), (0, np.pi), (0, 2 * np.pi)]
        source = dict(zip(binary.SOURCE, [log10_f, *(rng.uniform(*each) for each in ends)], strict=True))
        source["log10_h"] = rng.uniform(*strains)

        def signal(_, rng=rng, source=source):
            own = {"p_dist": rng.normal(), "p_phase": rng.uniform(0, np.pi), "tref": tref}
            wave = deterministic.cw_delay(psrTerm=True, evolve=True, **own, **source)
            return deterministic.CWSignal(wave, psrTerm=True)  # Unless both say so, there is no pulsar term.

        found = ef.search_cw(ef.inject(psrs, signal, {}), frequencies=band, seed=seed, n_gwbfreqs=14)
        columns = dict(zip(found.posterior.param_names, found.posterior.samples.T, strict=True))
        mass = (columns["cw_log10_Mc"] - 6) / (heaviest(10 ** columns["cw_log10_fgw"], span) - 6)
        within = (np.digitize(mass, share) == 1) & (np.digitize(columns["cw_log10_h"], strains) == 1)
        ranks.append([np.mean(columns[f"cw_{ours}"][within] < source[own]) for ours, own in NAMES.items()])
        print(
            f"{seed}: p {found.p_value:.1g}, converged {found.posterior.converged},",
            f"{within.mean():.0%} of the draws in range, ranks {np.round(ranks[-1], 3)}",
            flush=True,
        )
    print(f"Of {len(ranks)}, the 90% intervals of {list(NAMES)} hold the truth in")
    print((abs(np.array(ranks) - 0.5) < 0.45).sum(axis=0))


def chains(args):
    """The scan keeps the noise that was sampled with no binary. The chains let it adapt to each binary."""
    psrs, noise = ef.load(args.paths[0]), args.paths[1]
    _waveform.LOG10_H, _candidate.ESS = (-14.7, -11.0), 400  # The chains then spend longer near the limit.
    _search.with_loud_candidate, cw.ln_b_of = lambda scanned, *_: scanned, lambda _: (np.inf, np.inf)
    for frequency in (1e-9 * float(each) for each in args.paths[2:]):
        band = frequency, frequency + 0.9 * min(0.14 * frequency, 1 / inference.span_of(psrs))
        found = ef.search_cw(psrs, frequencies=band, noise=noise, seed=1)
        strains = found.posterior.samples[..., found.posterior.param_names.index("cw_log10_h")]
        others = [_limit(np.delete(strains, chain, axis=0)) for chain in range(len(strains))]
        (scanned,), (error,) = (found.entries["limits"][name] for name in ("log10_h", "error"))
        print(
            f"{frequency * 1e9:g} nHz: the scan's log10 limit is {scanned:.3f} +- {error:.3f}, the chains'",
            f"{_limit(strains):.3f} +- {np.sqrt((len(strains) - 1) * np.var(others)):.3f}",
            flush=True,
        )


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
    """Each folder's name is its label. A limit that has not converged is left out."""
    axes = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    for number, folder in enumerate(args.paths[1:]):
        limits, style = limits_in(folder), {"lw": 1.1} if number else {"lw": 2, "color": "black"}
        strains = 10 ** np.array(limits["log10_h"], dtype=float)
        strains[~(np.array(limits["error"], dtype=float) <= DOUBTFUL_LIMIT)] = np.nan
        axes.loglog(1e9 * np.array(limits["frequencies"]), strains, label=Path(folder).name, **style)
    axes.set(xlabel="Gravitational-wave frequency (nHz)", ylabel="95% limit on the strain")
    axes.legend(frameon=False)
    axes.figure.savefig(args.paths[0], dpi=110)


if __name__ == "__main__":
    jobs = (search, likelihood, quickcw, mock, null, inject, chains, nanograv, curve)
    jobs = {job.__name__: job for job in jobs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("paths", nargs="*")
    parser.add_argument("-n", type=int, help="how many arrays, binaries, or blocks of 10,000 steps")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first array or binary")
    args, options = parser.parse_known_args()
    args.options = options
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    jobs[args.job](args)
