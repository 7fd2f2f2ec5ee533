"""The Lite method: of each pulsar, keep only the dataset with the best figure of merit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from enterprise_franken.pulsar import dataset_info, flag_of, split_datasets

_DAY = 86400.0
_GAMMA = 13 / 3


def figure_of_merit(toas: np.ndarray, toaerrs: np.ndarray) -> float:
    """T^(1/2) (σ² Δt)^(-3/26), in which the S/N of a background grows in the intermediate-signal regime.

    This is the figure of Larsen et al. (arXiv:2503.20949) as their analysis code computes it
    (github.com/blarsen10/IPTA_DR2_analysis): T is the span, σ the harmonic mean of the uncertainties
    and Δt the span over the number of observing days. Both arrays are (n,), in s.
    """
    toas = np.sort(toas)
    span = float(toas[-1] - toas[0])
    if span == 0:
        return 0.0
    following = np.searchsorted(toas, toas + _DAY).tolist()
    days = first = 0
    while first < len(following):
        days, first = days + 1, following[first]
    sigma = 1 / np.mean(1 / toaerrs)
    return float(span**0.5 * (sigma**2 * span / days) ** (-0.5 / _GAMMA))


def lite_choice(psr: Any) -> str:
    """The label of a combined pulsar's best dataset; the first, in a tie."""
    toas, toaerrs, labels = psr.toas, psr.toaerrs, flag_of(psr, "dataset")
    return max(
        psr.datasets, key=lambda label: figure_of_merit(toas[labels == label], toaerrs[labels == label])
    )


def lite(psrs: Sequence[Any]) -> list[Any]:
    """Each pulsar's best dataset, as a pulsar with the same name. One with no choice is returned as it is."""
    return [split_datasets(psr)[lite_choice(psr)] if len(dataset_info(psr)) > 1 else psr for psr in psrs]
