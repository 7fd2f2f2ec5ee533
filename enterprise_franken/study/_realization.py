"""One realisation of the study: the paper's Figure 1, and the other ways to combine."""

import resource
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.constants import Julian_year

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.detection import covariance_statistic, lite, optimal_statistic, sensitivity_curve
from enterprise_franken.inference import Alone, MapFit, PosteriorSettings, fit_map, run_posterior
from enterprise_franken.models import curn, noise_model
from enterprise_franken.pulsar import FrankenPulsar, dataset_info, with_shared_timing
from enterprise_franken.study._folder import MARGINALIZED
from enterprise_franken.study._settings import StudySettings
from enterprise_franken.study._simulate import TimedToas, engine_named, with_white_noise
from enterprise_franken.study._truth import draw_pulsars

# Pulsars whose noise is fitted side by side. Each fit lasts as long as its slowest pulsar needs.
_BATCH = 21
# A posterior that has not converged by then is marked, and does not hold up the study for ever.
_MOST_MINUTES = 60
# The draws whose S/N is computed, and those among them whose null distribution is.
_DRAWS, _NULLS = 400, 8


def _fit_noise(psrs: Sequence[Any], settings: StudySettings) -> list[MapFit]:
    """Fit each pulsar's white and red noise on its own. Return, for each, the fit that holds it."""
    fits = []
    for first in range(0, len(psrs), _BATCH):
        batch = psrs[first : first + _BATCH]
        pta = noise_model(batch, white_vary=settings.equad or "efac", n_rnfreqs=settings.n_red_freqs)
        fits += [fit_map(pta, restarts=settings.noise_restarts)] * len(batch)
    return fits


def _fit_and_refit(
    timings: Sequence[TimedToas], settings: StudySettings
) -> tuple[list[TimedToas], list[Any], list[MapFit]]:
    """Fit the timing models to the TOA errors alone, then the noise, then the timing models again."""
    timings = [timing.refit({}, settings.n_red_freqs) for timing in timings]
    psrs = [timing.pulsar() for timing in timings]
    for psr in psrs:
        neutral = {"efac": 1.0, "log10_t2equad": -20.0}
        with_white_noise(psr, {f"{psr.name}_{b}_{k}": v for b in settings.labels for k, v in neutral.items()})
    fits = _fit_noise(psrs, settings)
    timings = [t.refit(fit.params, settings.n_red_freqs) for t, fit in zip(timings, fits, strict=True)]
    psrs = [with_white_noise(t.pulsar(), fit.params) for t, fit in zip(timings, fits, strict=True)]
    return timings, psrs, fits


def _noise_health(fits: Sequence[MapFit]) -> dict[str, Any]:
    edges = {name for fit in fits for name in fit.on_bound if name.endswith("_efac")}
    return {"noise_converged": all(fit.converged for fit in fits), "efacs_on_bound": len(edges)}


def _significance(statistic: Any) -> dict[str, float]:
    return {name: float(getattr(statistic, name)) for name in ("snr", "p_value", "sigma", "amplitude2")}


def _marginalized(pta: Any, settings: StudySettings, seed: int) -> dict[str, Any]:
    """Sample the CURN posterior, and average the optimal statistic over it."""
    sampler = PosteriorSettings(ess=settings.ess, seed=seed, max_minutes=_MOST_MINUTES)
    posterior = run_posterior(pta, None, sampler, None, Alone())
    draws = posterior.samples.reshape(-1, len(posterior.param_names))
    statistic = optimal_statistic(pta, draws, draws=_DRAWS)
    significance = statistic.significance(nulls=_NULLS)
    medians = dict(zip(posterior.param_names, np.median(draws, axis=0).tolist(), strict=True))
    found = {
        "snr": float(statistic.snr.mean()),
        "snr_std": float(statistic.snr.std()),
        "p_value": float(significance.p_value),
        "sigma": float(significance.sigma),
        "gw_log10_A": medians["gw_log10_A"],
        "gw_gamma": float(medians.get("gw_gamma", settings.gamma_common or 0)),
        "converged": bool(posterior.converged),
    }
    return {MARGINALIZED + name: value for name, value in found.items()}


def _search(psrs: Sequence[Any], settings: StudySettings, seed: int) -> tuple[dict[str, Any], Any, MapFit]:
    """Find the CURN maximum and the optimal statistic there, and the same over the posterior if asked."""
    pta = curn(
        psrs,
        n_gwbfreqs=settings.n_gwbfreqs,
        n_rnfreqs=settings.n_red_freqs,
        gamma_common=settings.gamma_common,
    )
    fit = fit_map(pta, restarts=settings.restarts, red_noise_penalty=settings.red_noise_penalty)
    row = _significance(optimal_statistic(pta, fit.params)) | {
        "gw_log10_A": fit.params["gw_log10_A"],
        "gw_gamma": float(fit.params.get("gw_gamma", settings.gamma_common or 0)),
        "red_pulsars": sum(fit.on_bound.get(f"{psr.name}_red_noise_log10_A") != "lower" for psr in psrs),
        "curn_converged": fit.converged,
    }
    if settings.marginalize:
        row |= _marginalized(pta, settings, seed)
    return row, pta, fit


def _shared(psr: Any, timings: Sequence[TimedToas]) -> Any:
    """A FrankenStat pulsar again, with the first PTA's astrometry and spin for all."""
    return with_shared_timing(psr, timings[0].links(timings), timings[0].period)


def _is_kept_apart(psr: Any) -> bool:
    return any(info.sharing and info.sharing.apart for info in dataset_info(psr).values())


def _curves(
    psrs: Sequence[Any], pta: Any, fit: MapFit, white: Mapping[str, float], settings: StudySettings
) -> dict[str, list[float]]:
    """The characteristic strain noise, with the given white noise alone and with all the fitted noise."""
    frequencies = np.geomspace(0.2 / (settings.years * Julian_year), 2e-7, 200)
    bare = sensitivity_curve(psrs, white, frequencies=frequencies)
    full = sensitivity_curve(psrs, fit.params, pta=pta, frequencies=frequencies)
    return {"frequencies": frequencies.tolist(), "white": bare.h_c.tolist(), "full": full.h_c.tolist()}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def run_realization(settings: StudySettings, index: int) -> dict[str, Any]:
    """Return the record of one realisation. Its numbers depend only on `settings` and `index`."""
    wall, cpu = time.perf_counter(), time.process_time()
    entropy = np.random.SeedSequence(settings.seed, spawn_key=(index,))
    truths, seed = draw_pulsars(settings, entropy), int(entropy.generate_state(1)[0])
    rows: dict[str, dict[str, Any]] = {}
    curves = {}
    with warnings.catch_warnings():
        # What the fits would warn of is counted in the rows.
        warnings.simplefilter("ignore", FrankenWarning)
        with engine_named(settings.engine) as observe:
            whole, combined, combined_fits = _fit_and_refit([observe(truth) for truth in truths], settings)
            timings, releases, health = {}, {}, {"combined": _noise_health(combined_fits)}
            for label in settings.labels:
                own = [one.of_backend(label) for one in whole]
                timings[label], releases[label], fits = _fit_and_refit(own, settings)
                health[label] = _noise_health(fits)
            franken = [
                FrankenPulsar(dict(zip(releases, datasets, strict=True)))
                for datasets in zip(*releases.values(), strict=True)
            ]
            joined = {"frankenstat": franken}
            if settings.shared:
                joined["shared"] = list(map(_shared, franken, zip(*timings.values(), strict=True)))

        # Lite goes first, while each dataset still has its own PTA's noise values.
        if settings.lite:
            rows["lite"] = _search(lite(franken), settings, seed)[0]
        for label, psrs in releases.items():
            rows[label] = _search(psrs, settings, seed)[0] | health[label]
        for label, psrs in joined.items():
            fits = _fit_noise(psrs, settings)
            for psr, fit in zip(psrs, fits, strict=True):
                fit.update_noise(psr)
            health[label] = _noise_health(fits)
        if settings.shared:
            health["shared"]["kept_apart"] = sum(map(_is_kept_apart, joined["shared"]))

        # As in the paper, all white-noise curves take the same values, so only the timing models differ.
        white = {key: value for psr in combined for key, value in psr.noisedict.items()}
        for label, psrs in {"combined": combined, **joined}.items():
            row, pta, fit = _search(psrs, settings, seed)
            rows[label] = row | health[label]
            if index < settings.n_curves:
                curves[label] = _curves(psrs, pta, fit, white, settings)
            if label == "frankenstat" and settings.covariance:
                statistic = covariance_statistic(psrs, pta, fit.params)
                at_fit = {name: value for name, value in rows[label].items() if MARGINALIZED not in name}
                rows["covariance"] = at_fit | _significance(statistic) | {"naive_snr": statistic.naive_snr}

    return {
        "realization": index,
        "arrays": {name: rows[name] for name in settings.arrays},
        "curves": curves,
        "cost": {
            "cpu_seconds": time.process_time() - cpu,
            "wall_seconds": time.perf_counter() - wall,
            "peak_megabytes": _peak_megabytes(),
        },
    }
