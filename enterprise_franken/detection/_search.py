"""The whole search: fit the noise and measure the correlations, combined and release by release."""

import gc
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from enterprise_franken import inference, models
from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection._agreement import PulsarAgreement, agreement
from enterprise_franken.detection._chain import Chain
from enterprise_franken.detection._covariance import covariance_statistic
from enterprise_franken.detection._lite import lite
from enterprise_franken.detection._null import Array
from enterprise_franken.detection._results import OptimalStatistic
from enterprise_franken.detection._statistic import optimal_statistic
from enterprise_franken.pulsar import split_datasets


@dataclass(frozen=True, eq=False)
class Analysis:
    """One set of pulsars: its size (`span` in seconds), its noise fit and its statistic."""

    toas: int
    span: float
    fit: Any
    statistic: OptimalStatistic


@dataclass(frozen=True, eq=False)
class Search:
    """All that `search` found.

    Attributes:
        model: The keywords that `curn` was given.
        red_noise_penalty: What `fit_map` was given.
        combined: The FrankenStat combination.
        releases: Each release that could be analysed alone, if there are several.
        methods: "lite" and "covariance", where asked for.
        agreement: One entry for each pulsar with several datasets.
        unused_noise_keys: The stored noise keys that the combined model leaves out, by pulsar.
        chain: The chain, if one was given.
        chain_snr: The Hellings-Downs S/N at draws from it.
    """

    model: Mapping[str, Any]
    red_noise_penalty: float
    combined: Analysis
    releases: Mapping[str, Analysis]
    methods: Mapping[str, Analysis]
    agreement: Sequence[PulsarAgreement]
    unused_noise_keys: Mapping[str, Sequence[str]]
    chain: Chain | None
    chain_snr: Array | None


@contextmanager
def _about(subject: str, said: set[str]) -> Iterator[None]:
    """Say which analysis each warning of the block is about, and drop those that were `said` already."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FrankenWarning)
            yield
    finally:
        for warning in caught:
            if str(warning.message) not in said:
                said.add(str(warning.message))
                warnings.warn(f"{subject}: {warning.message}", warning.category, stacklevel=3)


def _analyse(psrs: Sequence[Any], pta: Any, penalty: float, seed: int) -> Analysis:
    fit = inference.fit_map(pta, red_noise_penalty=penalty, seed=seed)
    toas = np.concatenate([psr.toas for psr in psrs])
    return Analysis(toas.size, float(np.ptp(toas)), fit, optimal_statistic(pta, fit.params))


def search(
    psrs: Sequence[Any],
    *,
    model: Mapping[str, Any],
    red_noise_penalty: float,
    methods: Sequence[str] = (),
    chain: Chain | None = None,
    draws: int = 1000,
    seed: int = 0,
    announce: Callable[[str], None] = lambda step: None,
) -> Search:
    """Search combined pulsars for Hellings-Downs correlations.

    Args:
        psrs: Two or more FrankenPulsars.
        model: Keywords for `curn`.
        red_noise_penalty: For `fit_map`.
        methods: Other ways of combining to compare with: "lite", "covariance".
        chain: Samples of the same model, to marginalise the S/N over.
        draws: How many of them to use.
        seed: For the restarts of the fits, and the choice of draws.
        announce: Called with the name of each step as it starts.
    """
    if len(psrs) < 2:
        raise FrankenError(f"A search for correlations needs two pulsars or more, not {len(psrs)}.")
    said: set[str] = set()
    others = {}
    with _about("Combined", said):
        announce(f"Fitting the {len(psrs)} combined pulsars")
        pta = models.curn(psrs, **model)
        chain_snr = None if chain is None else optimal_statistic(pta, chain, draws=draws, seed=seed).snr
        combined = _analyse(psrs, pta, red_noise_penalty, seed)
        announce("Comparing the datasets of each pulsar")
        checks = agreement(psrs, pta, combined.fit.params)
        if "covariance" in methods:
            announce("Computing the covariance approach")
            others["covariance"] = replace(
                combined, statistic=covariance_statistic(psrs, pta, combined.fit.params)
            )
    unused = pta.unused_noise_keys
    del pta
    for check in checks:
        if not check.agrees:
            warnings.warn(f"{check.name}: {'; '.join(check.findings)}.", FrankenWarning, stacklevel=2)

    def analyse_part(subject: str, select: Callable[[], Sequence[Any]]) -> Analysis:
        # enterprise's models are full of cycles, and two at once would double the peak memory.
        gc.collect()
        announce(f"Fitting {subject}")
        with _about(subject, said):
            part = select()
            return _analyse(part, models.curn(part, **model), red_noise_penalty, seed)

    releases = {}
    labels = list(dict.fromkeys(label for psr in psrs for label in psr.datasets))
    for label in labels if len(labels) > 1 else ():
        members = [psr for psr in psrs if label in psr.datasets]
        if len(members) < 2:
            warnings.warn(
                f"{label} has one pulsar, so it is not analysed alone.", FrankenWarning, stacklevel=2
            )
            continue
        releases[label] = analyse_part(f"{label} alone", partial(_one_release, members, label))
    if "lite" in methods:
        others["lite"] = analyse_part("Lite", partial(lite, psrs))
    return Search(model, red_noise_penalty, combined, releases, others, checks, unused, chain, chain_snr)


def _one_release(psrs: Sequence[Any], label: str) -> list[Any]:
    return [psr if len(psr.datasets) == 1 else split_datasets(psr)[label] for psr in psrs]
