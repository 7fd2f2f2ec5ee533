"""Small parts of result.json that several sections have."""

from typing import Any

import numpy as np
from scipy.constants import Julian_year

from enterprise_franken.inference import Posterior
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
