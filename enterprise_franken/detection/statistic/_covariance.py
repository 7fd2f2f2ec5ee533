"""The covariance approach: each dataset is a pulsar of its own, and same-pulsar pairs are left out.

A pulsar's datasets share a position, so the sum over pairs of datasets is a sum over pairs of
pulsars, of Xₐ = Σᵢ Fᵢᵀ Cᵢ⁻¹ rᵢ. They also share the pulsar's red, DM and common noise, so the
covariance of Xₐ is not Σᵢ Zᵢ alone: it gains Fᵢᵀ Cᵢ⁻¹ Tᵢ Φ Tⱼᵀ Cⱼ⁻¹ Fⱼ for each i ≠ j.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from enterprise_franken.detection._array import Array
from enterprise_franken.detection._datasets import DatasetNoise, noise_by_dataset
from enterprise_franken.detection.statistic._optimal import ModesAt
from enterprise_franken.detection.statistic._orf import Orf
from enterprise_franken.detection.statistic._results import OptimalStatistic


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceStatistic(OptimalStatistic):
    """The statistic of the covariance approach. Its pairs are of pulsars, summed over their datasets."""

    @property
    def naive_snr(self) -> float:
        """The S/N if one pulsar's datasets had independent noise. It overstates the evidence."""
        amplitude2, error = replace(self._sums, variance=self._sums.response).fit(self.orf)
        return float(amplitude2 / error)


def _filter(datasets: Sequence[DatasetNoise]) -> tuple[Array, Array, Array]:
    """Return one pulsar's X, its response Z and its null covariance."""
    filtered, response, leaks = [], [], []
    for dataset in datasets:
        common, processes = dataset.common, dataset.processes
        factor = linalg.cho_factor(np.eye(processes.shape[1]) + processes.T @ processes)
        leak = linalg.cho_solve(factor, processes.T @ common)  # Tᵀ C⁻¹ F
        weighted = common - processes @ leak  # C⁻¹ F
        filtered.append(weighted.T @ dataset.residuals)
        response.append(weighted.T @ weighted)
        leaks.append(leak)
    # Written as sums of squares, both stay positive for a dataset that hardly sees the common modes.
    white, shared = np.sum(response, axis=0), np.sum(leaks, axis=0)
    return np.sum(filtered, axis=0), white + sum(leak.T @ leak for leak in leaks), white + shared.T @ shared


def covariance_statistic(
    psrs: Sequence[Any],
    pta: Any,
    params: Mapping[str, Any],
    orf: Orf = "hd",
    *,
    signal: str = "gw",
    gamma: float | None = None,
) -> CovarianceStatistic:
    """Compute the optimal statistic with each dataset weighted as a pulsar of its own.

    Args:
        psrs: The combined pulsars.
        pta: Their model. It gives each dataset's covariance, and the noise that datasets share.
        params: A value for each free parameter.
        orf: As in `optimal_statistic`, like `signal` and `gamma`.
    """
    modes_at = ModesAt(pta, signal, gamma, params)
    parts = [_filter(datasets) for _, datasets in noise_by_dataset(psrs, pta, params, signal=signal)]
    filtered, response, covariance = map(np.array, zip(*parts, strict=True))
    combined = modes_at(np.asarray(modes_at.projection.vector(params)))
    modes = replace(combined, filtered=filtered, response=response, covariance=covariance)
    return CovarianceStatistic(modes_at.pulsars, orf, modes.sums(), modes)
