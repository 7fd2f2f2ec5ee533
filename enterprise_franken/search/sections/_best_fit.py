"""The optimal statistic at the best fit, which takes that noise as exact."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection import OptimalStatistic, optimal_statistic
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import Subject

_ORFS = ("hd", "monopole", "dipole")
_ENTRIES = (*_ORFS, "at_reference_gamma", "joint", "binned", "per_frequency", "fit", "pairs", "null")


def _amplitude(statistic: OptimalStatistic) -> dict[str, float]:
    return {name: getattr(statistic, name) for name in ("snr", "amplitude2", "amplitude2_error")}


def _joint(statistic: OptimalStatistic) -> dict[str, Any] | None:
    try:
        fit = statistic.joint(_ORFS)
    except FrankenError:  # Too few pairs to tell three correlations apart.
        return None
    return {
        orf: {"snr": fit.snr[i], "amplitude2": fit.amplitude2[i], "amplitude2_error": fit.amplitude2_error[i]}
        for i, orf in enumerate(_ORFS)
    }


def statistic_at_best_fit(subject: Subject) -> OptimalStatistic:
    """Fit the CURN model, and measure the correlations there."""
    fit = subject.fit
    if side := fit.on_bound.get("gw_gamma"):
        warnings.warn(
            f"The best-fit spectral index is on the {side} bound of its prior (gw_gamma = "
            f"{fit.params['gw_gamma']:g}), so the amplitude and S/N there mean little. "
            "Fix it with -O gamma_common=13/3.",
            FrankenWarning,
            stacklevel=2,
        )
    return optimal_statistic(subject.pta(), fit.params)


def best_fit(subject: Subject, statistic: OptimalStatistic, gamma: float) -> dict[str, Any]:
    """Return what an analysis gains from its best fit. Amplitudes are compared at the index `gamma`."""
    fit, bins = subject.fit, subject.settings.bins
    binned, spectrum = statistic.binned(bins), statistic.per_frequency()
    return {
        "log10_A": fit.params.get("gw_log10_A", subject.fixed("gw_log10_A")),
        "gamma": statistic.gamma,
        "hd": {**_amplitude(statistic), "p_value": statistic.p_value, "sigma": statistic.sigma},
        **{orf: _amplitude(statistic.with_orf(orf)) for orf in _ORFS[1:]},
        **({"naive_snr": statistic.naive_snr} if hasattr(statistic, "naive_snr") else {}),
        "at_reference_gamma": _amplitude(statistic.at_gamma(gamma)),
        "joint": _joint(statistic),
        "binned": {
            "angle_deg": np.degrees(binned.angle),
            "correlation": binned.correlation,
            "error": binned.error,
            "count": binned.count,
        },
        "per_frequency": {
            "frequency_hz": spectrum.frequencies,
            "power_s2": spectrum.power,
            "error_s2": spectrum.error,
            "snr": spectrum.snr,
        },
        "fit": {name: getattr(fit, name) for name in ("converged", "lnposterior", "on_bound", "params")}
        | {"held": sorted(subject.held)},
    }


def _pairs_and_null(statistic: OptimalStatistic) -> dict[str, Any]:
    pairs = statistic.pairs
    snr = np.linspace(min(-4, statistic.snr - 1), max(5, statistic.snr + 1.5), 120)
    return {
        "pairs": {
            "names": pairs.names,
            "angle_deg": np.degrees(pairs.angle),
            "correlation": pairs.correlation,
            "error": pairs.error,
        },
        "null": {
            "snr": snr,
            "density": statistic.null.pdf(snr),
            "p_value": statistic.null.sf(snr),
            "gaussian_p_value": special.ndtr(-snr),
        },
    }


def plan(search: Search) -> list[SearchStep]:
    """Fit the combination. With no posterior, the fit gives the index at which amplitudes are compared."""
    whole, result = search.whole, search.result
    result["combined"] |= dict.fromkeys(("log10_A", "gamma", *_ENTRIES))

    def run() -> None:
        statistic = statistic_at_best_fit(whole)
        if result["reference_gamma"] is None:
            result["reference_gamma"] = (
                round(statistic.gamma, 2) if whole.fixed("gw_gamma") is None else statistic.gamma
            )
        result["combined"] |= best_fit(whole, statistic, result["reference_gamma"]) | _pairs_and_null(
            statistic
        )

    return [SearchStep("Best fit", run)]
