"""One set of pulsars that is analysed: the combination, a release alone, or Lite."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from enterprise_franken import inference, models
from enterprise_franken._memory import return_free_memory
from enterprise_franken.detection import ChainSamples, MarginalizedStatistic, optimal_statistic, read_chain
from enterprise_franken.inference import MapFit, Posterior
from enterprise_franken.search._runs import Sampling
from enterprise_franken.search._settings import SearchSettings

# With more, a finished model holds hundreds of megabytes.
_MANY_TOAS = 100_000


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
    settings: SearchSettings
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
    def sampling(self) -> Sampling:
        assert self.settings.sampling is not None
        return self.settings.sampling

    def posterior(self, kind: str) -> Posterior:
        if kind not in self.posteriors:
            self.settings.announce(f"{self.name}: sampling the {kind} model")
            after = self.posteriors.get("curn") if kind == "hd" else None
            self.free_memory()
            self.posteriors[kind] = self.sampling.posterior(
                self.pta(kind), self.folder, kind, self._keywords(kind), self.settings.seed, after
            )
            self.free_memory()
        return self.posteriors[kind]

    @cached_property
    def chain(self) -> ChainSamples:
        """The CURN posterior's draws, with no record to check them by: they are known to be its own."""
        posterior = self.posterior("curn")
        return read_chain(posterior.samples.reshape(-1, len(posterior.param_names)), posterior.param_names)

    @cached_property
    def over(self) -> MarginalizedStatistic:
        return optimal_statistic(self.pta(), self.chain, draws=self.settings.draws, seed=self.settings.seed)

    @cached_property
    def fit(self) -> MapFit:
        """The best fit of the CURN model."""
        self.settings.announce(f"{self.name}: fitting {len(self.psrs)} pulsars")
        penalty, search = self.settings.red_noise_penalty, dict[str, Any]()
        if curn := self.posteriors.get("curn"):
            # The chains have explored already, which saves the restarts. The plain maximum lies far off.
            medians = np.median(curn.samples, axis=(0, 1))
            search = {"start": dict(zip(curn.param_names, medians, strict=True))}
            search |= {"restarts": 0} if penalty else {}
        return inference.fit_map(self.pta(), red_noise_penalty=penalty, seed=self.settings.seed, **search)

    def free_memory(self) -> None:
        return_free_memory(cycles=sum(psr.toas.size for psr in self.psrs) > _MANY_TOAS)

    def drop_models(self) -> None:
        """Let go of the models. The posteriors and the best fit stay."""
        self.ptas.clear()
        vars(self).pop("over", None)
