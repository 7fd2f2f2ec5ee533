"""What statistics can take from the noise draws behind a posterior, in place of large factorisations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from enterprise_franken.backend.evaluate import SplitLikelihood
from enterprise_franken.inference._convergence import variance_of_mean
from enterprise_franken.inference._density import density_of, sampled_model
from enterprise_franken.inference._parallel import Alone
from enterprise_franken.inference._pool import worker_pool
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference.array import TwoStages, noise_of, sampling_of, variance_of
from enterprise_franken.inference.noise import NoiseRun, remember_noise


def use_noise_of(pta: Any, posterior: Posterior) -> None:
    """From now on, the accelerated PTA's statistics look up the matrices of the posterior's noise draws."""
    if noise := noise_of(posterior):
        remember_noise(density_of(sampled_model(pta)), noise)


def variances_of_mean(
    pta: Any, posterior: Posterior, values: np.ndarray, rows: np.ndarray
) -> tuple[float, float]:
    """Return the Monte Carlo variance of the mean of `values` from the second stage, and from the first.

    `values` is a function at the draws `rows`, which are numbered chain after chain, in rising order.
    The latter variance is NaN if the posterior has lost the noise draws that it was made from.
    """
    record, length = posterior._record, posterior.samples.shape[1]
    count = len(values) // record.chains
    second = (
        variance_of_mean(values[: record.chains * count].reshape(-1, count))
        if count > 3
        else values.var() / len(values)
    )
    if not posterior._draws.noise:
        return second, 0.0
    if posterior.converged and len(noise_of(posterior)) == len(record.pulsars):
        with worker_pool(Alone(), None) as pool:
            found = sampling_of(
                density_of(sampled_model(pta)), record.chains, record.seed, pool, saved=posterior
            )
            if isinstance(found, TwoStages) and found.continues:
                return second, max(
                    0.0, sum(map(variance_of, found.influences(values, *np.divmod(rows, length))))
                )
    return second, np.nan


def weights_by_pulsar(
    pta: Any, posterior: Posterior, points: np.ndarray, signal: str
) -> list[np.ndarray] | None:
    """Return each pulsar's log importance weights ln [L(θ, c) / Z(θ)], (points + 1, chains, draws).

    θ are its stored draws, thinned, and c the common spectrum at each of `points`, and lastly zero. The
    result is None unless `signal` is the only common signal, is uncorrelated, and all draws are at hand.
    """
    density, noise = density_of(sampled_model(pta)), noise_of(posterior)
    split = density.split
    if not (
        isinstance(split, SplitLikelihood)
        and density.pulsars
        and posterior.converged
        and len(noise) == len(split.pulsars)
    ):
        return None
    if split.common.correlations or split.common.delays or split.common.names != [signal]:
        return None
    runs = [NoiseRun(density, number, 0, 2) for number in range(len(split.pulsars))]
    if any(run.adopt(noise[run.pulsar.name]) for run in runs):
        return None
    spectra = np.broadcast_to(split.common.variance(points), (len(points), len(runs), split.common.size))
    spectra = np.concatenate([spectra, 0 * spectra[:1]])

    @np.errstate(all="ignore")
    def weigh(number: int) -> np.ndarray:
        thin = slice(None, None, -(-runs[number].draws.values.shape[1] // 400))
        chains = map(split.unpack, runs[number].table()[:, thin])
        lnlike = [[noise.lnlike(spectrum) for spectrum in spectra[:, number]] for noise in chains]
        return np.swapaxes(lnlike, 0, 1) - runs[number].draws.state.rows[:, thin, -1]

    with worker_pool(Alone(), None) as pool:
        return pool.map(
            weigh,
            np.argsort(np.argsort(density.pta.pulsars)).tolist(),
            1e5 * len(runs) * spectra[:, 0].size * split.common.size,
        )


def likeliest_common(pta: Any, pulsar: str, params: Mapping[str, float]) -> dict[str, float]:
    """Of 1,000 random sets of common parameters, return the likeliest for one pulsar with noise `params`."""
    density = density_of(sampled_model(pta))
    split, (lower, upper, *_) = density.split, density.stock_priors
    assert isinstance(split, SplitLikelihood)
    number, own = next(each for each in enumerate(split.pulsars) if each[1].name == pulsar)
    points = np.tile(own.vector(np.array([params[density.names[i]] for i in own.indices])), (1000, 1))
    shared = split.shared
    bounded = shared[np.isfinite(upper - lower)[shared]]
    points[:, bounded] = np.random.default_rng(0).uniform(
        lower[bounded], upper[bounded], (1000, len(bounded))
    )
    variance, delays = (
        each[:, min(number, each.shape[1] - 1)]
        for each in (split.common.variance(points), split.common.coefficients(points))
    )
    best = points[own.on_common(points[0]).delayed(delays).lnlike(variance).argmax()]
    return {density.names[i]: float(best[i]) for i in shared}
