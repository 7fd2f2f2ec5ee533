"""Long checks that the sampler and the Bayes factor are right.

    python benchmarks/sampler_checks.py ranks [--runs 100]
    python benchmarks/sampler_checks.py scatter [--runs 20]
    python benchmarks/sampler_checks.py seeds [--runs 30]
    python benchmarks/sampler_checks.py ladder [--runs 3]
    python benchmarks/sampler_checks.py ptmcmc

ranks: simulation-based calibration. Each array is drawn from the prior, so the rank of a true value among
    its draws must be uniform.
scatter: ln B over seeds, against quadrature. Its misses, in units of its stated error, must have an rms of 1.
seeds: the amplitude, the index, the mean S/N and ln B, over seeds of both stages. The first stage is kept
    short, so that its error matters. Their scatter must be their stated error.
ladder: ln B of a free spectral index against a wrong one, which needs intermediate posteriors.
ptmcmc: the quantiles of a six-pulsar HD model, against a long run of PTMCMCSampler.
"""

import argparse
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from brute_force import (
    AMPLITUDES,
    INDICES,
    RED_INDEX,
    Quadrature,
    array_gain,
    evenly,
    power_laws,
    search,
    simulate,
)
from red_arrays import COMMON_MODES, RED_MODES, SPAN, spectrum

import enterprise_franken as ef
from enterprise_franken.inference import (
    Alone,
    NoiseSettings,
    RunSettings,
    diagnose,
    run_noise,
    sample,
    variances_of_mean,
)

PULSARS = 6


def from_the_prior(seed, correlated):
    rng = np.random.default_rng([seed, correlated])
    own, gamma, log10_A = rng.uniform(*AMPLITUDES, PULSARS), rng.uniform(*INDICES), rng.uniform(*AMPLITUDES)
    red, common = power_laws(RED_MODES, own, RED_INDEX), spectrum(COMMON_MODES, log10_A, gamma)
    return simulate(PULSARS, seed, common, red, correlated), [*own, gamma, log10_A]


def ranks(runs):
    for correlated in (False, True):
        found = []
        for seed in range(runs):
            psrs, truth = from_the_prior(seed, correlated)
            posterior = ef.sample_posterior(search(psrs, correlated), ess=100, seed=seed)
            found.append((posterior.samples < truth).mean(axis=(0, 1)))
        *own, gamma, log10_A = np.transpose(found)
        columns = {"log10 A": log10_A, "gamma": gamma, "red noise": np.ravel(own)}
        chances = {name: round(float(stats.kstest(v, "uniform").pvalue), 3) for name, v in columns.items()}
        print(f"{('CURN', 'HD')[correlated]}, {runs} arrays, Kolmogorov-Smirnov p: {chances}", flush=True)


def ln_evidence(psrs, correlated, power=12):
    """A first pass finds the box that holds the posterior, and a second integrates over that."""
    prior = box = np.array([INDICES, AMPLITUDES])
    for level in (10, power):
        x, volume = evenly(box, level), np.ptp(box, axis=1).prod()
        found = Quadrature(x, array_gain(psrs, correlated, power_laws(COMMON_MODES, x[:, 1], x[:, 0])))
        near, margin = x[found.ln_weights > found.ln_weights.max() - 20], np.ptp(prior, axis=1) / 32
        box = np.transpose([near.min(axis=0) - margin, near.max(axis=0) + margin])
        box = box.clip(prior[:, :1], prior[:, 1:])
    return found.ln_evidence + np.log(volume / np.ptp(prior, axis=1).prod())


def scatter(runs):
    for count, log10_A in ((6, -14.0), (16, -13.2), (36, -13.0)):
        psrs = simulate(count, 0, spectrum(COMMON_MODES, log10_A, 4.0), toaerr=5e-7)
        hd, curn = (ef.accelerate(search(psrs, correlated, red=False)) for correlated in (True, False))
        upper, lower = (ln_evidence(psrs, correlated) for correlated in (True, False))
        found = [ef.bayes_factor(hd, curn, seed=seed) for seed in range(runs)]
        values, errors = np.transpose([(each.ln_b, each.error) for each in found])
        misses = np.sqrt(np.mean(((values - (upper - lower)) / errors) ** 2))
        print(
            f"Quadrature {upper - lower:.3f}; {runs} seeds {values.mean():.3f} +- {values.std(ddof=1):.3f}, "
            f"stated error {errors.mean():.3f}, rms miss {misses:.2f}",
            flush=True,
        )


def seeds(runs):
    psrs = simulate(
        8, 0, spectrum(COMMON_MODES, -13.3, 4.0), power_laws(RED_MODES, np.linspace(-14, -13, 8), 3)
    )
    curn, hd = (ef.accelerate(search(psrs, correlated)) for correlated in (False, True))
    found = []
    for seed in range(runs):
        noise = run_noise(curn, None, NoiseSettings(100, seed), SPAN, {}, None, Alone())
        posterior = ef.sample_posterior(curn, ess=200, noise=noise, seed=seed)
        snr = ef.optimal_statistic(curn, posterior, draws=None).snr
        odds = ef.bayes_factor(hd, curn, posteriors=posterior, noise=noise, seed=seed)
        row = [
            (posterior.quantiles(n, 0.5), posterior.monte_carlo_error[n]) for n in ("gw_log10_A", "gw_gamma")
        ]
        snr_error = sum(variances_of_mean(curn, posterior, snr, np.arange(len(snr)))) ** 0.5
        found.append([*row, (snr.mean(), snr_error), (odds.ln_b, odds.error)])
    for name, (values, errors) in zip(
        ("log10 A", "gamma", "S/N", "ln B"), np.moveaxis(found, 0, -1), strict=True
    ):
        stated = np.sqrt(np.mean(errors**2))
        print(f"{name}: {values.mean():.3f}, scatter {values.std(ddof=1):.4f}, stated error {stated:.4f}")


def ladder(runs):
    psrs, line = simulate(12, 0, spectrum(COMMON_MODES, -12.9, 2.5), toaerr=2e-7), evenly([AMPLITUDES], 9)
    wrong = Quadrature(line, array_gain(psrs, False, power_laws(COMMON_MODES, line, 5.5)))
    models = search(psrs, True, red=False), search(psrs, False, red=False, gamma=5.5)
    print(f"Quadrature {ln_evidence(psrs, True) - wrong.ln_evidence:.3f}")
    for seed in range(runs):
        print(ef.bayes_factor(*models, seed=seed), flush=True)


def ptmcmc(_):
    psrs = simulate(
        PULSARS, 0, spectrum(COMMON_MODES, -13.4, 4.0), power_laws(RED_MODES, np.full(6, -13.5), 3)
    )
    pta = ef.accelerate(search(psrs, True))
    ours = ef.sample_posterior(pta, ess=4000, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        sample(pta, psrs, folder, RunSettings(300_000, seed=0), model="", options={})
        theirs = np.loadtxt(Path(folder, "chain_1.txt"))[7500:, :-4]
    levels, ess = np.array([0.05, 0.5, 0.95])[:, None], diagnose(theirs[None], pta.param_names).ess
    below = (theirs[:, None] < np.quantile(ours.samples, levels[:, 0], axis=(0, 1))).mean(axis=0)
    errors = np.sqrt(levels * (1 - levels) * (1 / ess + 1 / np.array(list(ours.ess.values()))))
    misses = (below - levels) / errors
    print(
        f"PTMCMC's least ESS {ess.min():.0f}; {misses.size} quantiles miss by {misses.std():.2f} errors rms"
    )


if __name__ == "__main__":
    checks = {
        "ranks": (ranks, 100),
        "scatter": (scatter, 20),
        "seeds": (seeds, 30),
        "ladder": (ladder, 3),
        "ptmcmc": (ptmcmc, 1),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--runs", type=int)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    check, usual = checks[args.check]
    check(args.runs or usual)
