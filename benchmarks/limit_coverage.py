"""How often the 90% interval holds the true amplitude, in resimulations of a real array.

    python benchmarks/limit_coverage.py psrs/                  # minutes
    python benchmarks/limit_coverage.py psrs/ --noise free     # the whole sampler on each one: hours

psrs/ is what `franken combine` wrote. The truth is `curn` with 14 common frequencies, log10 A = -14.3,
γ = 13/3, and the rest of the noise at its best fit to the real data.

With --noise true, that noise is held at the truth and the posterior of A and γ is summed on a grid. The
likelihood is then linear algebra on Fᵀ C⁻¹ [F, r], with one C for all the resimulations, and the script stops
unless that equals `curn`'s likelihood on the first. This tests the simulation and the likelihood, but not the
sampler.
"""

import argparse
import logging
import time
import warnings

import numpy as np
from scipy import linalg, sparse, stats
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import splu

import enterprise_franken as ef
from enterprise_franken.backend import noise_terms
from enterprise_franken.linalg import span

TRUTH = {"gw_log10_A": -14.3, "gw_gamma": 13 / 3}
MODES, YEAR = 14, 365.25 * 86400
# `curn`'s priors.
AMPLITUDES, INDICES = np.linspace(-18, -11, 701), np.linspace(0, 7, 141)


def model_of(psrs):
    return ef.models.curn(psrs, n_gwbfreqs=MODES)


def filtered_basis(psr, terms):
    """C⁻¹ F, by Woodbury's identity, with the timing model marginalised."""
    scaled = sparse.diags_array(1 / terms.variance) @ terms.epochs
    inner = sparse.csc_array(sparse.eye_array(scaled.shape[1]) + terms.epochs.T @ scaled)
    timing = span(psr.Mmat / np.sqrt(terms.variance)[:, None])[0] * np.sqrt(terms.variance)[:, None]
    columns = np.hstack([timing, terms.basis * np.sqrt(terms.phi), terms.common])
    solved = columns / terms.variance[:, None]
    if scaled.shape[1]:
        solved -= scaled @ splu(inner).solve(scaled.T @ columns)
    size = columns.shape[1] - 2 * MODES
    gram = columns[:, :size].T @ solved
    sigma = gram[:, :size] + np.diag(1.0 * (np.arange(size) >= timing.shape[1]))
    return solved[:, size:] - solved[:, :size] @ linalg.cho_solve(linalg.cho_factor(sigma), gram[:, size:])


class TrueNoise:
    """The likelihood of the common process on a grid, with all other noise known."""

    def __init__(self, psrs, pta, truth):
        self.filters, self.delays, grams = [], [], []
        for psr, terms in zip(psrs, noise_terms(pta, truth | {"gw_log10_A": -30.0}), strict=True):
            self.filters.append(filtered_basis(psr, terms))
            self.delays.append(psr.residuals - terms.residuals)
            grams.append(terms.common.T @ self.filters[-1])
        seconds = max(psr.toas.max() for psr in psrs) - min(psr.toas.min() for psr in psrs)
        f, gamma = np.repeat(np.arange(1, MODES + 1) / seconds, 2), INDICES[:, None, None]
        self.grams, self.seconds = np.array(grams), seconds
        self.roots = np.sqrt(YEAR ** (3 - gamma) * f**-gamma / (12 * np.pi**2 * seconds))
        values, self.vectors = np.linalg.eigh(self.roots[..., None] * grams * self.roots[..., None, :])
        self.values = values.clip(0).reshape(len(INDICES), -1)
        self.logdet = np.array([np.log1p(100**a * self.values).sum(axis=1) for a in AMPLITUDES])

    def data_of(self, psrs):
        """Fᵀ C⁻¹ r of each pulsar."""
        each = zip(psrs, self.delays, self.filters, strict=True)
        return np.array([(psr.residuals - delay) @ filtered for psr, delay, filtered in each])

    def ideal_data(self, rng):
        """The same, drawn from its known Gaussian distribution and not through `resimulate`."""
        f, gamma = np.repeat(np.arange(1, MODES + 1) / self.seconds, 2), TRUTH["gw_gamma"]
        phi = 100 ** TRUTH["gw_log10_A"] * YEAR ** (3 - gamma) * f**-gamma / (12 * np.pi**2 * self.seconds)
        (values, vectors), normal = np.linalg.eigh(self.grams), rng.normal(size=(2, *self.grams.shape[:2]))
        signal = np.einsum("pij,pj->pi", self.grams, np.sqrt(phi) * normal[0])
        return signal + np.einsum("pij,pj->pi", vectors, np.sqrt(values.clip(0)) * normal[1])

    def lnlikelihood(self, data):
        """(amplitudes, indices), but for a constant."""
        power = np.einsum("gpk,gpkj->gpj", self.roots * data, self.vectors).reshape(len(INDICES), -1) ** 2
        fitted = [(power / (100**-a + self.values)).sum(axis=1) for a in AMPLITUDES]
        return (np.array(fitted) - self.logdet) / 2

    def check(self, psrs, truth):
        pta, grid = model_of(psrs), self.lnlikelihood(self.data_of(psrs))
        differences = [
            pta.get_lnlikelihood(truth | {"gw_log10_A": AMPLITUDES[a], "gw_gamma": INDICES[g]}) - grid[a, g]
            for a, g in ((0, 0), (370, 87), (350, 100), (390, 70), (400, 90))
        ]
        print(f"The grid differs from curn's ln L by up to {np.ptp(differences):.1e}.", flush=True)
        if not np.ptp(differences) < 0.01:
            raise SystemExit("That is too much.")

    def ranks(self, data):
        """The posterior probability below the true value of each parameter."""
        grid = self.lnlikelihood(data)
        density, ranks = np.exp(grid - grid.max()), []
        for name, x, axis in (("gw_log10_A", AMPLITUDES, 1), ("gw_gamma", INDICES, 0)):
            below = cumulative_trapezoid(np.trapezoid(density, axis=axis), initial=0)
            ranks.append(np.interp(TRUTH[name], x, below / below[-1]))
        return ranks


def sampled_ranks(psrs, seed):
    posterior = ef.sample_posterior(model_of(psrs), seed=seed)
    if not posterior.converged:
        print(f"Resimulation {seed} has not converged.")
    return [np.mean(posterior.samples[..., posterior.param_names.index(k)] < v) for k, v in TRUTH.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars")
    parser.add_argument("--noise", choices=("true", "free"), default="true")
    parser.add_argument("--count", type=int, default=100, help="how many resimulations")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    psrs = ef.load(args.pulsars)
    pta = model_of(psrs)
    truth = dict(ef.fit_map(pta, restarts=0, red_noise_penalty=2).params) | TRUTH
    known = TrueNoise(psrs, pta, truth) if args.noise == "true" else None
    print(f"Set up in {time.process_time():.0f} CPU seconds.", flush=True)
    if known:  # A truth that is fixed, and not drawn from the prior, need not have uniform quantiles.
        ideal = np.array([known.ranks(known.ideal_data(np.random.default_rng(seed))) for seed in range(300)])
        held = (abs(ideal - 0.5) < 0.45).mean(axis=0)
        print(
            f"Ideal data: the mean quantiles are {ideal.mean(axis=0)}, and the coverage {held}.", flush=True
        )
    ranks, spent = [], 0.0
    for seed in range(args.count):
        start = time.process_time()
        simulated = ef.resimulate(pta, truth, seed=seed)
        spent += time.process_time() - start
        if known and not seed:
            known.check(simulated, truth)
        ranks.append(known.ranks(known.data_of(simulated)) if known else sampled_ranks(simulated, seed))
        print(f"{seed}: the truth is at the quantiles", np.round(ranks[-1], 3), flush=True)

    print(f"{len(psrs)} pulsars, noise {args.noise}: {time.process_time():.0f} CPU seconds in all,", end=" ")
    print(f"and {spent / args.count:.1f} for one resimulation.")
    for name, values in zip(TRUTH, np.transpose(ranks), strict=True):
        held = {level: int((abs(values - 0.5) < level / 2).sum()) for level in (0.5, 0.9)}
        print(
            f"{name}: the 90% interval holds the truth in {held[0.9]} of {args.count} (binomial p "
            f"{stats.binomtest(held[0.9], args.count, 0.9).pvalue:.2f}), and the 50% one in {held[0.5]}. "
            f"Its mean quantile is {values.mean():.2f}."
        )


if __name__ == "__main__":
    main()
