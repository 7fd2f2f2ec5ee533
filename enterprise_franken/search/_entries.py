"""Small parts of result.json that several sections have."""

from typing import Any

import numpy as np
from scipy.constants import Julian_year

from enterprise_franken.detection import choose_draws, optimal_statistic
from enterprise_franken.inference import MapFit, Posterior, use_noise_of, variances_of_mean
from enterprise_franken.search._subject import Subject

QUANTILES = (0.05, 0.5, 0.95)
#: The parameters of the common process, and the keywords of `curn` that fix them.
COMMON = {"gw_log10_A": "log10_A_common", "gw_gamma": "gamma_common"}


def size_of(subject: Subject) -> dict[str, Any]:
    """Return the entries with which every analysis starts."""
    toas = np.concatenate([psr.toas for psr in subject.psrs])
    return {"pulsars": len(subject.psrs), "toas": toas.size, "span_years": np.ptp(toas) / Julian_year}


def histogram(values: Any) -> dict[str, Any]:
    counts, edges = np.histogram(values, bins=int(np.clip(np.sqrt(len(values)), 5, 40)))
    return {"mean": values.mean(), "std": values.std(), "counts": counts, "edges": edges}


def columns_of(posterior: Posterior) -> dict[str, Any]:
    """Return each parameter's draws, over all chains."""
    table = posterior.samples.reshape(-1, len(posterior.param_names))
    return dict(zip(posterior.param_names, table.T, strict=True))


def health(posterior: Posterior) -> dict[str, Any]:
    """Return `converged`, `min_ess` and `max_rhat`."""
    return {
        "converged": bool(posterior.converged),
        "min_ess": min(posterior.ess.values()),
        "max_rhat": max(posterior.rhat.values()),
    }


def run_of(posterior: Posterior) -> dict[str, Any]:
    """Return a posterior's health and size."""
    chains, draws, parameters = posterior.samples.shape
    return health(posterior) | {"chains": chains, "draws": draws, "parameters": parameters}


def amplitude_and_snr(subject: Subject, kind: str) -> dict[str, Any]:
    """Return the amplitude and the marginalised S/N under one of a subject's uncorrelated models."""
    pta, settings, posterior = subject.pta(kind), subject.settings, subject.posterior(kind)
    use_noise_of(pta, posterior)
    draws = np.concatenate(posterior.samples)
    rows = choose_draws(np.arange(len(draws)), settings.draws, settings.seed)
    snr = (subject.over if kind == "curn" else optimal_statistic(pta, draws[rows], draws=None)).snr
    quantiles = posterior.quantiles("gw_log10_A") if "gw_log10_A" in posterior.param_names else None
    return {
        "log10_A": subject.fixed("gw_log10_A") if quantiles is None else quantiles[1],
        "log10_A_quantiles": quantiles,
        "snr": snr.mean(),
        "snr_std": snr.std(),
        "monte_carlo_error": {
            "log10_A": posterior.monte_carlo_error.get("gw_log10_A", 0.0),
            "snr": np.sqrt(sum(variances_of_mean(pta, posterior, snr, rows))),
        },
        "converged": bool(posterior.converged),
    }


def at_best_fit(subject: Subject, kind: str, fit: MapFit) -> dict[str, Any]:
    """Return the entries of `amplitude_and_snr` for a search that samples nothing."""
    return dict.fromkeys(("log10_A_quantiles", "snr_std", "monte_carlo_error")) | {
        "log10_A": fit.params.get("gw_log10_A", subject.fixed("gw_log10_A")),
        "snr": optimal_statistic(subject.pta(kind), fit.params).snr,
        "converged": fit.converged,
    }
