"""The answer, marginalised over the noise: the CURN and HD posteriors, the S/N and the Bayes factor."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import compiled, project
from enterprise_franken.detection import MarginalizedStatistic, choose_draws
from enterprise_franken.inference import Posterior, variances_of_mean
from enterprise_franken.search._entries import COMMON, QUANTILES, columns_of, histogram, run_of
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import BINARY_GAMMA, Subject

#: The entries of an analysis that is not sampled.
NO_EVIDENCE = dict.fromkeys(
    ("posterior", "hd_posterior", "marginalized", "bayes_factor", "monte_carlo_error")
)
_MOST_SAMPLES = 2000
# The error of the mean S/N to reach at an ESS of 400, and how many times that ESS may be spent on it.
_SNR_ERROR, _MOST_LONGER = 0.15, 8
_DRAWS_FOR_AN_AMPLITUDE = 100
_FEWEST_EFFECTIVE_DRAWS = 5
# How near to an end of its prior the spectral index has to crowd, as a share of the prior's width.
_NEAR = 1 / 70


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=3)


def _posterior(posterior: Posterior) -> dict[str, Any]:
    quantiles = {name: np.quantile(values, QUANTILES) for name, values in columns_of(posterior).items()}
    return run_of(posterior) | {"quantiles": quantiles, "shared": posterior._record.common}


def _joint(over: MarginalizedStatistic) -> dict[str, Any] | None:
    try:
        fit = over.components()
    except FrankenError:  # Too few pairs to tell three correlations apart.
        return None
    return {
        str(orf): {
            "snr_mean": fit.snr[i],
            "snr_std": fit.snr_std[i],
            "snr_in_background": fit.snr_in_background[i],
            "share": fit.shares[:, i],
            "snr_without": fit.snr_without[:, i],
        }
        for i, orf in enumerate(fit.orfs)
    }


def _marginalized(over: MarginalizedStatistic, gamma: float, seed: int) -> dict[str, Any]:
    significance = over.significance(seed=seed)
    if significance.effective_draws < min(_FEWEST_EFFECTIVE_DRAWS, len(over) / 2):
        _warn(
            f"About {significance.effective_draws:.0f} of {len(over)} draws carry the mean p-value, so "
            "it may be too small. Raise --draws and --ess."
        )
    some = [over[i].at_gamma(gamma) for i in range(0, len(over), -(-len(over) // _DRAWS_FOR_AN_AMPLITUDE))]
    values, errors = np.array([(each.amplitude2, each.amplitude2_error) for each in some]).T
    snr, shares = over.snr, over.components("hd")
    return {
        "snr_mean": snr.mean(),
        "snr_std": snr.std(),
        **asdict(significance),
        "draws": snr.size,
        "amplitude2": values.mean(),
        "amplitude2_error": np.sqrt(np.mean(errors**2) + values.var()),
        "histogram": histogram(snr),
        "pulsars": {
            "names": shares.pulsars,
            "share": shares.shares[:, 0],
            "snr_without": shares.snr_without[:, 0],
        },
        "joint": _joint(over),
    }


def _settle_snr(subject: Subject) -> tuple[float, bool]:
    """Return the Monte Carlo error of the mean S/N, and whether the noise draws are enough for it.

    If they are not, the CURN posterior is made more precise. What `draws` leaves is the user's choice.
    """
    settings, longer = subject.settings, 1.0
    while True:
        curn = subject.posterior("curn", longer)
        settings.announce(f"{subject.name}: computing the marginalised S/N")
        snr = subject.over.snr
        rows = choose_draws(np.arange(curn.samples[..., 0].size), settings.draws, settings.seed)
        second, first = variances_of_mean(subject.pta(), curn, snr, rows)
        allowed = max(_SNR_ERROR, 0.1 * snr.std()) ** 2 * 400 / subject.sampling.ess
        enough = not first > max(allowed - second, allowed / 2)
        if enough or longer >= _MOST_LONGER or not curn.converged:
            return float(np.sqrt(first + second)), enough
        longer *= 2
        del subject.over


def evidence(subject: Subject, gamma: float) -> dict[str, Any]:
    """Return what an analysis gains from its posteriors. `gamma` is the spectral index for the amplitude."""
    snr_error, precise = _settle_snr(subject)
    curn, hd, seed = subject.posterior("curn"), subject.posterior("hd"), subject.settings.seed
    if "gw_gamma" in curn.param_names:
        low, high = curn.quantiles("gw_gamma", (0.05, 0.95))
        prior, place = compiled(subject.pta()).prior.densities, curn.param_names.index("gw_gamma")
        near = _NEAR * (prior.upper[place] - prior.lower[place])
        if np.isfinite(near) and (low < prior.lower[place] + near or high > prior.upper[place] - near):
            _warn("The spectral index crowds against a bound of its prior, which cuts its interval.")
    subject.settings.announce(f"{subject.name}: computing the Bayes factor")
    odds = subject.sampling.odds(
        (subject.pta("hd"), subject.pta()), (hd, curn), subject.folder, seed, subject.noise
    )
    del subject.ptas["hd"]
    subject.free_memory()
    columns, stride = columns_of(curn), -(-curn.samples[..., 0].size // _MOST_SAMPLES)
    common = {name: columns[name][::stride].round(4) for name in COMMON if name in columns}
    return {
        **{name.removeprefix("gw_"): subject.fixed(name) for name in COMMON},
        "posterior": _posterior(curn) | {"common": common},
        "hd_posterior": _posterior(hd),
        "marginalized": _marginalized(subject.over, gamma, seed) | {"converged": precise},
        "bayes_factor": asdict(odds),
        "monte_carlo_error": {
            **{name.removeprefix("gw_"): curn.monte_carlo_error.get(name, 0.0) for name in COMMON},
            "snr": snr_error,
            "ln_b": odds.error,
        },
    }


def plan(search: Search) -> list[SearchStep]:
    """Sample the combination. Its median spectral index is the one at which all amplitudes are compared."""
    whole = search.whole
    search.result["combined"] |= NO_EVIDENCE

    def run() -> None:
        curn, gamma = whole.posterior("curn"), whole.fixed("gw_gamma")
        if "gw_gamma" in curn.param_names:
            gamma = round(float(curn.quantiles("gw_gamma", 0.5)), 2)
        gamma = BINARY_GAMMA if gamma is None else gamma
        projection, draws = project(whole.pta()), choose_draws(np.concatenate(curn.samples), _MOST_SAMPLES, 0)
        whole.spectrum = 0.5 * np.log10([projection.spectra(x)[0, ::2].clip(1e-300) for x in draws])
        search.result["reference_gamma"] = gamma
        search.result["combined"] |= evidence(whole, gamma)

    return [SearchStep("Posteriors", run)] if whole.settings.sampling else []
