"""One set of pulsars that is analysed: the combination, a release alone, or Lite."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from enterprise_franken import inference, models
from enterprise_franken._errors import FrankenError
from enterprise_franken._memory import return_free_memory
from enterprise_franken.backend.describe import constants_of
from enterprise_franken.detection import MarginalizedStatistic, optimal_statistic
from enterprise_franken.inference import MapFit, Noise, Posterior
from enterprise_franken.search._runs import COMBINED, Sampling, described
from enterprise_franken.search._settings import SearchSettings

# With more, a finished model holds hundreds of megabytes.
_MANY_TOAS = 100_000
BINARY_GAMMA = 13 / 3
_OF_HD = ("orf", "also")


@dataclass
class Subject:
    """Builds each model and samples each posterior when it is first needed.

    Attributes:
        name: What to call it in a message.
        folder: The name of its folder of posteriors.
        left_out: Pulsars that are not analysed, but still count in the span.
        span: The span of the stored noise, if that is not the pulsars'.
        known: Noise draws, by pulsar, which serve wherever its data and model are the same here.
        held: The parameters that the best fit left at their posterior medians.
        spectrum: log10 ρ of the common process at draws of the CURN posterior, (draws, frequencies).
    """

    name: str
    folder: str
    psrs: Sequence[Any]
    settings: SearchSettings
    left_out: Sequence[Any] = ()
    span: float | None = None
    known: Mapping[str, Any] = field(default_factory=dict)
    held: dict[str, float] = field(default_factory=dict)
    spectrum: np.ndarray | None = None
    ptas: dict[str, Any] = field(default_factory=dict)
    posteriors: dict[str, Posterior] = field(default_factory=dict)

    def _keywords(self, kind: str) -> dict[str, Any]:
        free = {"psd": "spectrum", "gamma_common": None, "log10_A_common": None, "upper_limit": False}
        span = {"Tspan": self.span} if self.span else {}
        keywords = {**self.settings.model, **span, **(free if kind == "spectrum" else {})}
        if kind == "fixed_gamma":
            priors = models.with_files_loaded(keywords)["priors"]
            keywords["priors"] = {**(priors or {}), "gw_gamma": BINARY_GAMMA}
        return {key: value for key, value in keywords.items() if kind == "hd" or key not in _OF_HD}

    def check_keywords(self) -> None:
        """Refuse, before any sampling, what only the whole correlated model can show to be wrong."""
        given = described(self.settings.model).keys()
        if not self.settings.sampling and (idle := given & set(_OF_HD)):
            raise FrankenError(f"--quick fits no correlated model, so it has no use for {min(idle)}.")
        if given & {*_OF_HD, "priors", "upper_limit", "extra"}:
            models.hd([*self.psrs, *self.left_out], **self._keywords("hd"))

    def fixed(self, name: str) -> float | None:
        """Return the value at which the CURN model holds a parameter, if it has it and does."""
        return next((float(each.value) for each in constants_of(self.pta()) if each.name == name), None)

    def pta(self, kind: str = "curn") -> Any:
        """Return the model "curn", "hd", "spectrum" or "fixed_gamma"."""
        if kind not in self.ptas:
            build = models.hd if kind == "hd" else models.curn
            with models.for_a_part():
                whole = build([*self.psrs, *self.left_out], **self._keywords(kind))
            self.ptas[kind] = models.only(whole, [psr.name for psr in self.psrs])
        return self.ptas[kind]

    @property
    def sampling(self) -> Sampling:
        assert self.settings.sampling is not None
        return self.settings.sampling

    @cached_property
    def noise(self) -> Noise:
        """Each pulsar's noise, from which all the posteriors are made."""
        if self.sampling.noise is not None and self.folder == COMBINED:
            return self.sampling.noise
        self.settings.announce(f"{self.name}: sampling each pulsar's noise")
        keywords = self._keywords("curn")
        known = {**self.known, **inference.noise_of(self.posteriors.get("curn"))}
        span = keywords.pop("Tspan", None) or inference.span_of([*self.psrs, *self.left_out])
        return self.sampling.sample_noise(self.pta(), self.folder, keywords, span, self.settings.seed, known)

    def posterior(self, kind: str, longer: float = 1) -> Posterior:
        """Return the posterior of a model, with `longer` times the effective sample size of the settings."""
        if kind not in self.posteriors or longer > 1:
            noise, sampling = self.noise, replace(self.sampling, ess=longer * self.sampling.ess)
            self.settings.announce(f"{self.name}: sampling the {kind} model")
            after = self.posteriors.get("curn") if kind != "curn" else None
            self.free_memory()
            keywords = self._keywords("curn") | {"gamma_common": BINARY_GAMMA}
            self.posteriors[kind] = sampling.posterior(
                self.pta(kind),
                self.folder,
                kind,
                keywords if kind == "fixed_gamma" else self._keywords(kind),
                self.settings.seed,
                after,
                noise,
            )
            self.free_memory()
        return self.posteriors[kind]

    @cached_property
    def over(self) -> MarginalizedStatistic:
        """The statistic over the CURN posterior, which is known to be its own and so is not checked."""
        posterior, settings = self.posterior("curn"), self.settings
        inference.use_noise_of(self.pta(), posterior)
        return optimal_statistic(
            self.pta(), np.concatenate(posterior.samples), draws=settings.draws, seed=settings.seed
        )

    @cached_property
    def fit(self) -> MapFit:
        """The best fit of the CURN model."""
        self.settings.announce(f"{self.name}: fitting {len(self.psrs)} pulsars")
        penalty, search = self.settings.red_noise_penalty, dict[str, Any]()
        pta = self.pta()
        if curn := self.posteriors.get("curn"):
            pta, self.held = inference.with_large_pulsars_held(pta, curn)
            # The chains have explored already, which saves the restarts. The plain maximum lies far off.
            medians = np.median(curn.samples, axis=(0, 1))
            search = {"start": dict(zip(curn.param_names, medians, strict=True))}
            search |= {"restarts": 0} if penalty else {}
        fit = inference.fit_map(pta, red_noise_penalty=penalty, seed=self.settings.seed, **search)
        values, params = fit.params | self.held, self.pta().params
        lnprior = sum(
            float(each.get_logpdf(self.held[each.name])) for each in params if each.name in self.held
        )
        return replace(
            fit,
            params={each.name: values[each.name] for each in params},
            lnposterior=fit.lnposterior + lnprior,
        )

    def free_memory(self) -> None:
        return_free_memory(cycles=sum(psr.toas.size for psr in self.psrs) > _MANY_TOAS)

    def drop_models(self) -> None:
        """Let go of the models. The posteriors and the best fit stay."""
        self.ptas.clear()
        vars(self).pop("over", None)
