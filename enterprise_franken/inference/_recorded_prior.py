"""One parameter's prior, from the text that a posterior's record has had in every release."""

import re
from dataclasses import dataclass

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.inference._record import Record


@dataclass(frozen=True)
class RecordedPrior:
    """enterprise's `Uniform` or `LinearExp`, on [low, high]."""

    kind: str
    low: float
    high: float


def recorded_prior(record: Record, name: str, purpose: str) -> RecordedPrior:
    """Return the prior of one of `param_names`. `purpose` says who needs it, if it is of another kind."""
    whole, _, index = name.rpartition("_")
    texts = [
        text.removeprefix(f"{each}:")
        for each in (name, whole)
        for text in record.priors
        if text.startswith(f"{each}:")
    ]
    if texts and (
        found := re.fullmatch(r"(Uniform|LinearExp)\(pmin=(.*), pmax=(.*)\)(?:\[(\d+)\])?", texts[0])
    ):
        size = int(found[4] or 1)
        try:
            low, high = (
                np.broadcast_to(np.array(re.findall(r"[^\s,()\[\]]+", bound), dtype=float), size)
                for bound in (found[2], found[3])
            )
            at = int(index) if found[4] else 0
            return RecordedPrior(found[1], float(low[at]), float(high[at]))
        except ValueError:
            pass  # A bound is itself a parameter.
    raise FrankenError(
        f"{purpose} needs a Uniform or LinearExp prior with fixed bounds, but that of {name} is "
        f"{texts[0] if texts else 'not recorded'}."
    )
