"""The options that the samplers share, and their limits."""

import math
import numbers
from dataclasses import dataclass, field

from enterprise_franken._errors import FrankenError

_MOST_CHAINS = 1024


@dataclass(frozen=True)
class PosteriorSettings:
    """The options of `sample_posterior`, and what `franken posterior` adds to them."""

    ess: float = 400
    chains: int = 4
    seed: int | None = None
    max_minutes: float | None = None
    resume: bool = False
    force: bool = False
    model: str = ""
    options: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.chains, numbers.Integral) and 2 <= self.chains <= _MOST_CHAINS):
            raise FrankenError(
                f"chains must be a whole number from 2 to {_MOST_CHAINS}, not {self.chains!r}: "
                "convergence is judged by comparing them."
            )
        if not (isinstance(self.ess, numbers.Real) and 0 < float(self.ess) < math.inf):
            raise FrankenError(f"ess must be a positive number, such as 400, not {self.ess!r}.")
        if self.seed is not None and not (isinstance(self.seed, numbers.Integral) and self.seed >= 0):
            raise FrankenError(f"seed must be a whole number of at least 0, not {self.seed!r}.")
        minutes = self.max_minutes
        if minutes is not None and not (isinstance(minutes, numbers.Real) and float(minutes) >= 0):
            raise FrankenError(f"max_minutes (--max-minutes) must be a number of minutes, not {minutes!r}.")
        if self.resume and self.force:
            raise FrankenError("--resume continues a run and --force replaces it: give only one.")
