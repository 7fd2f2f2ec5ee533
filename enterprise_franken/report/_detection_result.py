"""A search, as the plain numbers and text of result.json. docs/formats.md lists the fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import special
from scipy.constants import Julian_year, day

from enterprise_franken import __version__
from enterprise_franken._errors import FrankenError
from enterprise_franken.detection import Analysis, OptimalStatistic, Search

FORMAT_VERSION = 1
_ORFS = ("hd", "monopole", "dipole")
_GAP_DAYS = 90


def _plain(value: Any) -> Any:
    """Convert to what JSON holds. It has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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


def _analysis(analysis: Analysis, model: Mapping[str, Any], bins: int) -> dict[str, Any]:
    statistic, fit = analysis.statistic, analysis.fit
    binned, spectrum = statistic.binned(bins), statistic.per_frequency()
    return {
        "pulsars": len(statistic.pulsars),
        "toas": analysis.toas,
        "span_years": analysis.span / Julian_year,
        "log10_A": fit.params.get("gw_log10_A", model.get("log10_A_common")),
        "gamma": statistic.gamma,
        "hd": {**_amplitude(statistic), "p_value": statistic.p_value, "sigma": statistic.sigma},
        **{orf: _amplitude(statistic.with_orf(orf)) for orf in _ORFS[1:]},
        **({"naive_snr": statistic.naive_snr} if hasattr(statistic, "naive_snr") else {}),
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
        "fit": {name: getattr(fit, name) for name in ("converged", "lnposterior", "on_bound", "params")},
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


def _pulsar(psr: Any) -> dict[str, Any]:
    x, y, z = psr.pos
    mjd, labels = psr.toas / day, psr.flags["dataset"]
    datasets = []
    for label in psr.datasets:
        own = np.sort(mjd[labels == label])
        runs = np.split(own, np.flatnonzero(np.diff(own) > _GAP_DAYS) + 1)
        observed = [[int(run[0]), int(run[-1])] for run in runs]
        datasets.append({"label": label, "toas": own.size, "observed_mjd": observed})
    return {
        "name": psr.name,
        "ra_deg": np.degrees(np.arctan2(y, x)) % 360,
        "dec_deg": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "datasets": datasets,
    }


def _release(label: str, pulsars: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    members = [(psr, dataset) for psr in pulsars for dataset in psr["datasets"] if dataset["label"] == label]
    return {
        "label": label,
        "pulsars": len(members),
        "shared": sum(len(psr["datasets"]) > 1 for psr, _ in members),
        "toas": sum(dataset["toas"] for _, dataset in members),
        "first_mjd": min(dataset["observed_mjd"][0][0] for _, dataset in members),
        "last_mjd": max(dataset["observed_mjd"][-1][1] for _, dataset in members),
    }


def _histogram(values: Any) -> dict[str, Any]:
    counts, edges = np.histogram(values, bins=int(np.clip(np.sqrt(len(values)), 5, 40)))
    return {"mean": values.mean(), "std": values.std(), "counts": counts, "edges": edges}


def _chain(found: Search) -> dict[str, Any] | None:
    if found.chain is None or found.chain_snr is None:
        return None
    columns = dict(zip(found.chain.names, found.chain.samples.T, strict=True))
    return {
        "samples": len(found.chain.samples),
        "draws": found.chain_snr.size,
        "snr": _histogram(found.chain_snr),
        "common": {name: _histogram(columns[name]) for name in ("gw_log10_A", "gw_gamma") if name in columns},
        "quantiles": {name: np.quantile(values, [0.05, 0.5, 0.95]) for name, values in columns.items()},
    }


def detection_result(
    psrs: Sequence[Any],
    found: Search,
    *,
    warnings: Sequence[str] = (),
    bins: int = 15,
    title: str | None = None,
    command: str | None = None,
) -> dict[str, Any]:
    """Return the contents of result.json for a search of `psrs`."""
    pulsars = [_pulsar(psr) for psr in psrs]
    releases = [_release(label, pulsars) for label in dict.fromkeys(d for psr in psrs for d in psr.datasets)]
    for release in releases:
        alone = found.releases.get(release["label"])
        release["alone"] = alone and _analysis(alone, found.model, bins)
    software = {name: version(name) for name in ("enterprise-pulsar", "jax", "numpy", "scipy")}
    return _plain(
        {
            "format": "enterprise_franken.detection",
            "version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": {"enterprise_franken": __version__, **software},
            "command": command,
            "title": title,
            "model": {"gamma_common": None, "log10_A_common": None, **found.model},
            "red_noise_penalty": found.red_noise_penalty,
            "warnings": warnings,
            "combined": _analysis(found.combined, found.model, bins)
            | _pairs_and_null(found.combined.statistic),
            "releases": releases,
            "methods": {name: _analysis(method, found.model, bins) for name, method in found.methods.items()},
            "agreement": [
                {
                    "name": check.name,
                    "agrees": check.agrees,
                    "findings": check.findings,
                    "ln_bayes_shared": check.ln_bayes_shared,
                    "datasets": [asdict(dataset) for dataset in check.datasets],
                }
                for check in found.agreement
            ],
            "chain": _chain(found),
            "unused_noise_keys": found.unused_noise_keys,
            "pulsars": pulsars,
        }
    )
