"""Who observed what, and when: the pulsars, their datasets and their noise terms."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.constants import day

from enterprise_franken.models import noise_summary
from enterprise_franken.provenance import describe_model
from enterprise_franken.pulsar import dataset_info, flag_of
from enterprise_franken.search._state import Search, SearchStep

_GAP_DAYS = 90
_PROVENANCE = ("files", "options", "adaptations", "ephemeris", "clock")


def _pulsar(psr: Any, keywords: Any, model: Any) -> dict[str, Any]:
    x, y, z = psr.pos
    noise, infos = noise_summary(psr, keywords), dataset_info(psr)
    mjd, labels = psr.toas / day, flag_of(psr, "dataset")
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
        "fixed_noise": model["fixed"],
        "warnings": psr.warnings,
    }


def _release(label: str, pulsars: list[dict[str, Any]]) -> dict[str, Any]:
    members = [(psr, dataset) for psr in pulsars for dataset in psr["datasets"] if dataset["label"] == label]
    return {
        "label": label,
        "pulsars": len(members),
        "shared": sum(len(psr["datasets"]) > 1 for psr, _ in members),
        "toas": sum(dataset["toas"] for _, dataset in members),
        "first_mjd": min(dataset["observed_mjd"][0][0] for _, dataset in members),
        "last_mjd": max(dataset["observed_mjd"][-1][1] for _, dataset in members),
        "alone": None,
    }


def plan(search: Search) -> list[SearchStep]:
    """Describe the pulsars and the releases."""
    whole = search.whole

    def run() -> None:
        unused = whole.pta().unused_noise_keys
        about = search.result["provenance"] = describe_model(whole.pta())
        pulsars = [
            _pulsar(psr, whole.settings.model, about["model"]["pulsars"][psr.name]) for psr in whole.psrs
        ]
        labels = dict.fromkeys(label for psr in whole.psrs for label in psr.datasets)
        releases = [_release(label, pulsars) for label in labels]
        search.result |= {"releases": releases, "unused_noise_keys": unused, "pulsars": pulsars}

    return [SearchStep("The data", run)]
