"""The entries of result.json that come from posteriors."""

from dataclasses import asdict
from typing import Any

import numpy as np

from enterprise_franken.detection import Search
from enterprise_franken.detection._components import Components
from enterprise_franken.detection._findings import Evidence, Nulls
from enterprise_franken.detection._given import health
from enterprise_franken.detection._modes import unit_power_law
from enterprise_franken.detection._pair_covariance import Curve
from enterprise_franken.detection._search import COMMON
from enterprise_franken.detection._shuffles import Shuffled
from enterprise_franken.inference import Posterior

QUANTILES = (0.05, 0.5, 0.95)
_MOST_SAMPLES = 2000


def histogram(values: Any) -> dict[str, Any]:
    counts, edges = np.histogram(values, bins=int(np.clip(np.sqrt(len(values)), 5, 40)))
    return {"mean": values.mean(), "std": values.std(), "counts": counts, "edges": edges}


def _columns(posterior: Posterior) -> dict[str, Any]:
    table = posterior.samples.reshape(-1, len(posterior.param_names))
    return dict(zip(posterior.param_names, table.T, strict=True))


def _run(posterior: Posterior) -> dict[str, Any]:
    chains, draws, parameters = posterior.samples.shape
    return health(posterior) | {"chains": chains, "draws": draws, "parameters": parameters}


def _posterior(posterior: Posterior) -> dict[str, Any]:
    quantiles = {name: np.quantile(values, QUANTILES) for name, values in _columns(posterior).items()}
    return _run(posterior) | {"quantiles": quantiles}


def _joint(fit: Components) -> dict[str, Any]:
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


def evidence_entries(evidence: Evidence | None) -> dict[str, Any]:
    """Return what an analysis gains from its posteriors."""
    if evidence is None:
        return dict.fromkeys(("posterior", "hd_posterior", "marginalized", "bayes_factor"))
    columns, shares = _columns(evidence.curn), evidence.shares
    stride = -(-evidence.curn.samples[..., 0].size // _MOST_SAMPLES)
    common = {name: columns[name][::stride].round(4) for name in COMMON if name in columns}
    return {
        "posterior": _posterior(evidence.curn) | {"common": common},
        "hd_posterior": _posterior(evidence.hd),
        "marginalized": {
            "snr_mean": evidence.snr.mean(),
            "snr_std": evidence.snr.std(),
            **asdict(evidence.significance),
            "draws": evidence.snr.size,
            "amplitude2": evidence.amplitude2[0],
            "amplitude2_error": evidence.amplitude2[1],
            "histogram": histogram(evidence.snr),
            "pulsars": {
                "names": shares.pulsars,
                "share": shares.shares[:, 0],
                "snr_without": shares.snr_without[:, 0],
            },
            "joint": evidence.joint and _joint(evidence.joint),
        },
        "bayes_factor": asdict(evidence.odds),
    }


def _curve(curve: Curve) -> dict[str, Any]:
    entries = asdict(curve)
    return {"angle_deg": np.degrees(entries.pop("angle")), "error": curve.error, **entries}


def _shuffled(shuffled: Shuffled) -> dict[str, Any]:
    counts = {"count": shuffled.snr.size, "exceeding": shuffled.exceeding, "p_value": shuffled.p_value}
    return counts | {"snr": shuffled.snr.round(3)}


def _nulls(nulls: Nulls) -> dict[str, Any]:
    return {
        "analytic": {"snr": nulls.snr, "p_value": nulls.tail},
        "phase_shifts": _shuffled(nulls.shifts),
        "sky_scrambles": _shuffled(nulls.scrambles),
    }


def _free_spectrum(found: Search, spectrum: Posterior, curn: Posterior) -> dict[str, Any]:
    frequencies = found.combined.statistic.per_frequency(narrowband=True).frequencies
    rho = np.array([values for name, values in _columns(spectrum).items() if name.startswith("gw_log10_rho")])
    columns = _columns(curn)
    log10_A, gamma = (
        np.atleast_1d(columns[name] if name in columns else found.model[fixed])
        for name, fixed in zip(COMMON, ("log10_A_common", "gamma_common"), strict=True)
    )
    power_law = log10_A[:, None] + 0.5 * np.log10(unit_power_law(frequencies, gamma))
    edges = np.histogram_bin_edges(rho, 60)
    return _run(spectrum) | {
        "frequency_hz": frequencies,
        "log10_rho": np.quantile(rho, QUANTILES, axis=1).T,
        "power_law": np.quantile(power_law, QUANTILES, axis=0).T,
        "edges": edges,
        "counts": [np.histogram(row, edges)[0] for row in rho],
    }


def check_entries(found: Search) -> dict[str, Any]:
    """Return the slower analyses of the combination."""
    evidence, dropout = found.combined.evidence, found.dropout and asdict(found.dropout)
    return {
        "curve": found.curve and _curve(found.curve),
        "nulls": found.nulls and _nulls(found.nulls),
        "dropout": dropout and {"names": dropout.pop("pulsars"), **dropout},
        "free_spectrum": evidence and found.spectrum and _free_spectrum(found, found.spectrum, evidence.curn),
    }
