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
from enterprise_franken.models import noise_summary
from enterprise_franken.pulsar import dataset_info
from enterprise_franken.report._evidence_result import QUANTILES, check_entries, evidence_entries, histogram

FORMAT_VERSION = 1
_ORFS = ("hd", "monopole", "dipole")
_GAP_DAYS = 90
_PROVENANCE = ("files", "options", "adaptations", "ephemeris", "clock")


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


def _analysis(analysis: Analysis, found: Search, bins: int) -> dict[str, Any]:
    statistic, fit, model = analysis.statistic, analysis.fit, found.model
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
        "at_reference_gamma": _amplitude(statistic.at_gamma(found.gamma)),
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
        **evidence_entries(analysis.evidence),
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


def _pulsar(psr: Any, noise_model: Any) -> dict[str, Any]:
    x, y, z = psr.pos
    noise, infos = noise_summary(psr, noise_model), dataset_info(psr)
    mjd, labels = psr.toas / day, psr.flags["dataset"]
    datasets = []
    for label in psr.datasets:
        own = np.sort(mjd[labels == label])
        runs = np.split(own, np.flatnonzero(np.diff(own) > _GAP_DAYS) + 1)
        observed = [[int(run[0]), int(run[-1])] for run in runs]
        entries = {
            "label": label,
            "toas": own.size,
            "observed_mjd": observed,
            "release": noise.releases[label],
        }
        origin = asdict(infos[label].provenance)
        datasets.append(entries | {key: origin[key] for key in _PROVENANCE})
    return {
        "name": psr.name,
        "ra_deg": np.degrees(np.arctan2(y, x)) % 360,
        "dec_deg": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "datasets": datasets,
        "noise_terms": noise.terms,
        "warnings": psr.warnings,
    }


def describe_pulsars(psrs: Sequence[Any], model: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the entry `pulsars`, which no step of a search changes."""
    return [_pulsar(psr, model.get("noise_model", "published")) for psr in psrs]


def _converged(entry: dict[str, Any]) -> bool:
    """Whether nothing in an entry, at any depth, says that it has not converged."""
    inner = (item for item in entry.values() if isinstance(item, dict))
    return entry.get("converged") is not False and all(map(_converged, inner))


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


def _tension(pair: tuple[str, str], found: Search) -> dict[str, Any]:
    evidence = (found.releases[label].evidence for label in pair)
    converged = all(each and each.curn.converged for each in evidence)
    return {"releases": pair, **asdict(found.tensions[pair]), "converged": converged}


def _chain(found: Search) -> dict[str, Any] | None:
    if found.chain is None or found.chain_snr is None:
        return None
    columns = dict(zip(found.chain.names, found.chain.samples.T, strict=True))
    return {
        "samples": len(found.chain.samples),
        "draws": found.chain_snr.size,
        "reused": found.chain.posterior is not None and found.combined.evidence is not None,
        **found.chain_health,
        "snr": histogram(found.chain_snr),
        "common": {name: histogram(columns[name]) for name in ("gw_log10_A", "gw_gamma") if name in columns},
        "quantiles": {name: np.quantile(values, QUANTILES) for name, values in columns.items()},
    }


def detection_result(
    psrs: Sequence[Any],
    found: Search,
    *,
    warnings: Sequence[str] = (),
    bins: int = 15,
    title: str | None = None,
    command: str | None = None,
    pulsars: Sequence[Mapping[str, Any]] | None = None,
) -> dict[str, Any]:
    """Return the contents of result.json for a search of `psrs`. `pulsars` saves describing them again."""
    pulsars = pulsars or describe_pulsars(psrs, found.model)
    releases = [_release(label, pulsars) for label in dict.fromkeys(d for psr in psrs for d in psr.datasets)]
    for release in releases:
        alone = found.releases.get(release["label"])
        release["alone"] = alone and _analysis(alone, found, bins)
    software = {
        name: version(name)
        for name in ("enterprise-pulsar", "enterprise_extensions", "jax", "numpy", "scipy")
    }
    result = _plain(
        {
            "format": "enterprise_franken.detection",
            "version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": {"enterprise_franken": __version__, **software},
            "command": command,
            "title": title,
            "model": {"gamma_common": None, "log10_A_common": None, **found.model},
            "red_noise_penalty": found.red_noise_penalty,
            "quick": found.combined.evidence is None,
            "pending": found.pending,
            "reference_gamma": found.gamma,
            "warnings": warnings,
            "combined": _analysis(found.combined, found, bins)
            | _pairs_and_null(found.combined.statistic)
            | check_entries(found),
            "tension": [_tension(pair, found) for pair in found.tensions],
            "releases": releases,
            "methods": {name: _analysis(method, found, bins) for name, method in found.methods.items()},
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
    analyses = [result["combined"], *(release["alone"] for release in result["releases"])]
    return result | {
        "converged": all(map(_converged, filter(None, [*analyses, result["methods"], result["chain"]])))
    }
