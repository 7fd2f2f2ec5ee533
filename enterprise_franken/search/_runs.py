"""The posteriors and Bayes factors of a search, kept in a folder from which a killed search resumes."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from enterprise_franken import inference, models
from enterprise_franken.inference import Noise, Posterior
from enterprise_franken.readers import JsonFormat

COMBINED, ALONE, SLICE = "combined", "alone-", "until-"
OUR_MODELS = ("curn", "hd")
_LN_B_ERROR = 0.15
_FORMAT = JsonFormat("bayes_factor", 1, "is damaged", "Delete it, and it is computed again.")


def curn_defaults() -> dict[str, Any]:
    """Return every keyword of `curn`, and the further ones of `hd`, with its default."""
    parameters = inspect.signature(models.hd).parameters
    return {name: each.default for name, each in parameters.items() if name != "psrs"}


def described(keywords: Mapping[str, Any]) -> dict[str, str]:
    """Return those keywords of `curn` that are not at their defaults, as Python text."""
    defaults = curn_defaults()
    return {name: repr(value) for name, value in keywords.items() if value != defaults[name]}


def release_folder(label: str) -> str:
    """Name a release's folder. Different labels get different names, and none is a path."""
    return ALONE + quote(label, safe="")


@dataclass(frozen=True)
class Odds:
    """ln B of Hellings-Downs against an uncorrelated common process, and its standard error."""

    ln_b: float
    error: float
    converged: bool


@dataclass(frozen=True)
class Sampling:
    """How a full search samples.

    Attributes:
        folder: Returns where the posteriors are kept. It is asked anew for each, since it may move.
        comm: The MPI ranks that share the chains.
        ess: The effective sample size that each parameter must reach.
        max_minutes: The limit for each posterior, and for each set of pulsars' noise.
        noise: The user's stored noise of the combination.
    """

    folder: Callable[[], Path]
    comm: Any
    ess: float = 400
    max_minutes: float | None = None
    noise: Noise | None = None

    def sample_noise(
        self,
        pta: Any,
        subject: str,
        keywords: Mapping[str, Any],
        span: float,
        seed: int,
        known: Mapping[str, Any],
    ) -> Noise:
        """Sample or resume the noise of a `curn` model. Pulsars that are `known` are not sampled again."""
        settings = inference.NoiseSettings(
            seed=seed, resume=True, max_minutes=self.max_minutes, changes=False
        )
        folder, options = self.folder() / subject / "noise", described(keywords)
        return inference.run_noise(pta, folder, settings, span, options, None, self.comm, known)

    def posterior(
        self,
        pta: Any,
        subject: str,
        kind: str,
        keywords: Mapping[str, Any],
        seed: int,
        after: Posterior | None,
        noise: Noise,
    ) -> Posterior:
        """Sample or resume the `kind` of model, such as "curn" or "hd", that `keywords` built."""
        settings = inference.PosteriorSettings(
            ess=self.ess,
            seed=seed,
            max_minutes=self.max_minutes if noise.converged or noise is self.noise else 0,
            resume=True,
            model="hd" if kind == "hd" else "curn",
            options=described(keywords),
        )
        return inference.run_posterior(
            pta, self.folder() / subject / kind, settings, None, self.comm, after, noise
        )

    def odds(
        self,
        ptas: tuple[Any, Any],
        posteriors: tuple[Posterior, Posterior],
        subject: str,
        seed: int,
        noise: Noise,
    ) -> Odds:
        """Return the Bayes factor of the first model. A saved one serves if it came from the same draws."""
        path = self.folder() / subject / "bayes_factor.json"
        draws = hashlib.sha256(b"".join(each.samples.tobytes() for each in posteriors)).hexdigest()
        if saved := inference.on_first_rank(self.comm, lambda: _read_odds(path, draws)):
            return saved
        found = inference.run_bayes_factor(*ptas, _LN_B_ERROR, seed, None, posteriors, self.comm, noise)
        odds = Odds(float(found.ln_b), float(found.error), bool(found.converged))
        inference.on_first_rank(
            self.comm, lambda: _FORMAT.write(path, asdict(odds) | {"draws_sha256": draws})
        )
        return odds


def _read_odds(path: Path, draws: str) -> Odds | None:
    if not path.exists():
        return None
    with _FORMAT.reading(path) as content:
        odds = Odds(float(content["ln_b"]), float(content["error"]), content["converged"] is True)
        return odds if content["draws_sha256"] == draws else None
