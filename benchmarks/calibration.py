"""Are the p-values uniform when the common process is uncorrelated and the noise has to be fitted?

    python benchmarks/calibration.py

Every array has the same 16 pulsars and TOAs, a common uncorrelated process, and white and red noise
drawn afresh. The p-value is taken at the true noise, at the best fit with and without the red-noise
penalty, and as the mean over the posterior.

Running the sampler on each array would take hours. Given the common amplitude the pulsars are
independent, so the posteriors are integrated on a grid, whose factorisations all arrays share.
`--sampled N` repeats the first N with `sample_posterior`, to check the grid.
"""

import argparse
import copy
import logging
import time
import warnings

import numpy as np
from scipy import linalg, special, stats
from scipy.constants import Julian_year

import enterprise_franken as ef
from enterprise_franken.backend import objective

PULSARS, MODES, LOG10_A, GAMMA = 16, 8, -14.7, 13 / 3
OPTIONS = {"n_gwbfreqs": MODES, "n_rnfreqs": MODES, "gamma_common": GAMMA}
RED_TRUTH = ((-16, -13.5), (1, 6))
DRAWS, NULLS = 48, 6
LEVELS = (0.5, 0.1, 0.05, 0.01)


class Arrays:
    """The simulated residuals, shape (pulsars, arrays, TOAs), and the values that they were drawn with."""

    def __init__(self, count, rng):
        quiet = {"gw_log10_A": None, "red_log10_A": None}
        self.psrs = ef.simulate(n_pulsars=PULSARS, years=15, cadence=18, toa_error=300, **quiet).combined
        self.span = np.ptp([psr.toas for psr in self.psrs])
        self.frequencies = np.repeat(np.arange(1, MODES + 1), 2) / self.span
        self.red = np.stack([rng.uniform(*ends, (PULSARS, count)) for ends in RED_TRUTH], axis=-1)
        variances = self.spectrum(*np.moveaxis(self.red, -1, 0)) + self.spectrum(LOG10_A, GAMMA)
        self.residuals = [
            rng.normal(size=(count, len(psr.toas))) * psr.toaerrs
            + (rng.normal(size=phi.shape) * np.sqrt(phi)) @ self.basis(psr).T
            for psr, phi in zip(self.psrs, variances, strict=True)
        ]

    def spectrum(self, log10_A, gamma):
        shape = (self.frequencies * Julian_year) ** -np.asarray(gamma)[..., None]
        return 100.0 ** np.asarray(log10_A)[..., None] * shape * Julian_year**3 / (12 * np.pi**2 * self.span)

    def basis(self, psr):
        return np.sin(2 * np.pi * np.outer(psr.toas, self.frequencies) + np.tile([0, np.pi / 2], MODES))

    def model(self, index):
        psrs = list(map(copy.copy, self.psrs))
        for psr, residuals in zip(psrs, self.residuals, strict=True):
            psr.residuals = residuals[index]
        return ef.models.curn(psrs, **OPTIONS)

    def named(self, common, red):
        """Return the parameters by name. `red` has shape (pulsars, ..., 2)."""
        values = {"gw_log10_A": common}
        for psr, own in zip(self.psrs, red, strict=True):
            values |= {
                f"{psr.name}_red_noise_log10_A": own[..., 0],
                f"{psr.name}_red_noise_gamma": own[..., 1],
            }
        return values


def grid_posteriors(arrays, rng):
    """Return draws of the common amplitude (arrays, draws) and of the red noise (pulsars, ..., 2)."""
    target = objective(arrays.model(0))

    def cells(name, step):
        index = target.names.index(name)
        return np.arange(target.lower[index] + step / 2, target.upper[index], step)

    first = f"{arrays.psrs[0].name}_red_noise"
    common = cells("gw_log10_A", 0.05)
    red = np.reshape(np.meshgrid(cells(f"{first}_log10_A", 0.2), cells(f"{first}_gamma", 0.5)), (2, -1)).T
    own, upper = arrays.spectrum(*red.T), np.triu_indices(2 * MODES)

    def likelihoods(pulsar):
        """Return a function of the common amplitude, which gives ln L of shape (arrays, red cells)."""
        psr = arrays.psrs[pulsar]
        free = (
            linalg.null_space((psr.Mmat / linalg.norm(psr.Mmat, axis=0) / psr.toaerrs[:, None]).T).T
            / psr.toaerrs
        )
        basis = free @ arrays.basis(psr)
        data, gram = arrays.residuals[pulsar] @ free.T @ basis, basis.T @ basis
        products = data[:, upper[0]] * data[:, upper[1]] * np.where(upper[0] == upper[1], 1, 2)

        def at(log10_A):
            phi = own + arrays.spectrum(log10_A, GAMMA)
            inner = gram + np.eye(2 * MODES) / phi[..., None]
            determinant = np.linalg.slogdet(inner)[1] + np.log(phi).sum(axis=1)
            return 0.5 * (products @ np.linalg.inv(inner)[:, *upper].T - determinant)

        return at

    def choose(logs):
        cumulative = np.cumsum(special.softmax(logs, axis=-1), axis=-1)
        return np.sum(cumulative[..., :-1] < rng.random((*logs.shape[:-1], 1)), axis=-1)

    each = [likelihoods(pulsar) for pulsar in range(PULSARS)]
    marginal = np.transpose([sum(special.logsumexp(at(value), axis=1) for at in each) for value in common])
    chosen = choose(np.repeat(marginal[:, None], DRAWS, axis=1))
    draws = np.empty((PULSARS, *chosen.shape, 2))
    for cell in np.unique(chosen):
        rows, columns = np.nonzero(chosen == cell)
        for pulsar, at in enumerate(each):
            draws[pulsar, rows, columns] = red[choose(at(common[cell])[rows])]
    return common[chosen], draws


def print_table(p_values):
    count = len(next(iter(p_values.values())))
    print(f"\n{count} arrays{'':16}{'KS p':>8}" + "".join(f"{f'p < {level}':>10}" for level in LEVELS))
    errors = [100 * np.sqrt(level * (1 - level) / count) for level in LEVELS]
    print(f"{'standard error (%)':34}" + "".join(f"{error:10.1f}" for error in errors))
    for name, values in p_values.items():
        shares = "".join(f"{100 * np.mean(np.less(values, level)):9.1f}%" for level in LEVELS)
        print(f"{name:26}{stats.kstest(values, 'uniform').pvalue:8.2g}{shares}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--arrays", type=int, default=500)
    parser.add_argument("--sampled", type=int, default=0, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    rng = np.random.default_rng(args.seed)
    arrays = Arrays(args.arrays, rng)
    common, red = grid_posteriors(arrays, rng)
    print(f"log10 A over all posteriors: median {np.median(common):.2f} (true {LOG10_A})")
    p_values = {}
    for index in range(args.arrays):
        pta = arrays.model(index)
        points = {"true noise": arrays.named(LOG10_A, arrays.red[:, index])}
        for penalty in (2, 0):
            points[f"best fit, penalty {penalty}"] = ef.fit_map(pta, red_noise_penalty=penalty).params
        for name, point in points.items():
            p_values.setdefault(name, []).append(ef.optimal_statistic(pta, point).p_value)
        columns = arrays.named(common[index], red[:, index])
        over = ef.optimal_statistic(pta, np.transpose([columns[name] for name in pta.param_names]))
        p_values.setdefault("marginalised", []).append(over.significance(nulls=NULLS).p_value)
        if index < args.sampled:
            sampled = ef.optimal_statistic(pta, ef.sample_posterior(pta, seed=index))
            print(
                f"array {index}: S/N {over.snr.mean():.2f} +- {over.snr.std():.2f} from the grid, "
                f"{sampled.snr.mean():.2f} +- {sampled.snr.std():.2f} from the sampler"
            )
        if (index + 1) % 100 == 0 or index + 1 == args.arrays:
            print_table(p_values)
            print(f"{time.process_time():.0f} CPU seconds so far", flush=True)


if __name__ == "__main__":
    main()
