"""The analyses of one set of pulsars: the combination, a release alone, or Lite."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from enterprise_franken import inference, models
from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._memory import return_free_memory
from enterprise_franken.detection._chain import Chain, read_chain
from enterprise_franken.detection._findings import Analysis, Evidence, Nulls
from enterprise_franken.detection._results import MarginalizedStatistic
from enterprise_franken.detection._runs import Sampling
from enterprise_franken.detection._statistic import optimal_statistic
from enterprise_franken.inference import Posterior

_DRAWS_FOR_AN_AMPLITUDE = 100
_FEWEST_EFFECTIVE_DRAWS = 5
# With more, a finished model holds hundreds of megabytes.
_MANY_TOAS = 100_000
# The ends of the common spectral index's prior, and how near to one a posterior has to crowd.
_GAMMA_PRIOR, _NEAR = (0.0, 7.0), 0.1


@dataclass(frozen=True)
class Settings:
    """What all the analyses of a search share. See `search`."""

    model: Mapping[str, Any]
    red_noise_penalty: float
    draws: int
    seed: int
    sampling: Sampling | None
    announce: Callable[[str], None]
    toas: int

    def free_memory(self) -> None:
        return_free_memory(cycles=self.toas > _MANY_TOAS)


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=3)


@dataclass
class Subject:
    """Builds each model and samples each posterior when it is first needed.

    Attributes:
        name: What to call it in a message.
        folder: The name of its folder of posteriors.
    """

    name: str
    folder: str
    psrs: Sequence[Any]
    settings: Settings
    ptas: dict[str, Any] = field(default_factory=dict)
    posteriors: dict[str, Posterior] = field(default_factory=dict)

    def _keywords(self, kind: str) -> dict[str, Any]:
        free = {"psd": "spectrum", "gamma_common": None, "log10_A_common": None}
        return {**self.settings.model, **(free if kind == "spectrum" else {})}

    def pta(self, kind: str = "curn") -> Any:
        """Return the model "curn", "hd" or "spectrum"."""
        if kind not in self.ptas:
            self.ptas[kind] = (models.hd if kind == "hd" else models.curn)(self.psrs, **self._keywords(kind))
        return self.ptas[kind]

    @property
    def _sampling(self) -> Sampling:
        assert self.settings.sampling is not None
        return self.settings.sampling

    def posterior(self, kind: str) -> Posterior:
        if kind not in self.posteriors:
            self.settings.announce(f"{self.name}: sampling the {kind} model")
            after = self.posteriors.get("curn") if kind == "hd" else None
            self.settings.free_memory()
            self.posteriors[kind] = self._sampling.posterior(
                self.pta(kind), self.folder, kind, self._keywords(kind), self.settings.seed, after
            )
            self.settings.free_memory()
        return self.posteriors[kind]

    @cached_property
    def chain(self) -> Chain:
        """The CURN posterior's draws, with no record to check them by: they are known to be its own."""
        posterior = self.posterior("curn")
        return read_chain(posterior.samples.reshape(-1, len(posterior.param_names)), posterior.param_names)

    @cached_property
    def over(self) -> MarginalizedStatistic:
        return optimal_statistic(self.pta(), self.chain, draws=self.settings.draws, seed=self.settings.seed)

    def best_fit(self) -> Analysis:
        self.settings.announce(f"{self.name}: fitting {len(self.psrs)} pulsars")
        penalty, search = self.settings.red_noise_penalty, dict[str, Any]()
        if curn := self.posteriors.get("curn"):
            # The chains have found each event's date, which no climb does. The plain maximum lies far off.
            medians = np.median(curn.samples, axis=(0, 1))
            search = {"start": dict(zip(curn.param_names, medians, strict=True))}
            search |= {"restarts": 0} if penalty else {}
        fit = inference.fit_map(self.pta(), red_noise_penalty=penalty, seed=self.settings.seed, **search)
        if side := fit.on_bound.get("gw_gamma"):
            _warn(
                f"The best-fit spectral index is on the {side} bound of its prior (gw_gamma = "
                f"{fit.params['gw_gamma']:g}), so the amplitude and S/N there mean little. "
                "Fix it with -O gamma_common=13/3."
            )
        toas = np.concatenate([psr.toas for psr in self.psrs])
        return Analysis(toas.size, float(np.ptp(toas)), fit, optimal_statistic(self.pta(), fit.params))

    def evidence(self, gamma: float) -> Evidence:
        """Marginalise over the noise. `gamma` is the spectral index for the amplitude."""
        curn, hd, seed = self.posterior("curn"), self.posterior("hd"), self.settings.seed
        if "gw_gamma" in curn.param_names:
            low, high = curn.quantiles("gw_gamma", (0.05, 0.95))
            if low < _GAMMA_PRIOR[0] + _NEAR or high > _GAMMA_PRIOR[1] - _NEAR:
                _warn("The spectral index crowds against a bound of its prior, which cuts its interval.")
        self.settings.announce(f"{self.name}: computing the Bayes factor and the marginalised S/N")
        odds = self._sampling.odds((self.pta("hd"), self.pta()), (hd, curn), self.folder, seed)
        del self.ptas["hd"]
        self.settings.free_memory()
        over = self.over
        significance = over.significance(seed=seed)
        if significance.effective_draws < min(_FEWEST_EFFECTIVE_DRAWS, len(over) / 2):
            _warn(
                f"About {significance.effective_draws:.0f} of {len(over)} draws carry the mean p-value, so "
                "it may be too small. Raise --draws and --ess."
            )
        some = [
            over[i].at_gamma(gamma) for i in range(0, len(over), -(-len(over) // _DRAWS_FOR_AN_AMPLITUDE))
        ]
        values, errors = np.array([(each.amplitude2, each.amplitude2_error) for each in some]).T
        amplitude2 = float(values.mean()), float(np.sqrt(np.mean(errors**2) + values.var()))
        try:
            joint = over.components()
        except FrankenError:  # Too few pairs to tell three correlations apart.
            joint = None
        return Evidence(curn, hd, odds, over.snr, significance, amplitude2, over.components("hd"), joint)

    def nulls(self) -> Nulls:
        over, seed = self.over, self.settings.seed
        snr = np.linspace(min(-4, over.snr.min() - 0.5), max(5, over.snr.max() + 0.5), 60)
        shifts = over.phase_shifts(self._sampling.shifts, seed=seed)
        return Nulls(snr, over.null_tail(snr), shifts, over.sky_scrambles(seed=seed))
