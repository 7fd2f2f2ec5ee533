"""Which pulsars share the common process?"""

from dataclasses import asdict

import numpy as np

from enterprise_franken.detection import dropout_factors
from enterprise_franken.search._state import Search, SearchStep

_FEWEST_DRAWS, _MOST_DRAWS = 40, 400


def plan(search: Search) -> list[SearchStep]:
    """Compute the dropout factor of each pulsar of the combination."""
    whole, settings = search.whole, search.whole.settings
    search.result["combined"]["dropout"] = None

    def run() -> None:
        draws = min(max(settings.draws, _FEWEST_DRAWS), _MOST_DRAWS)
        posterior = whole.posterior("curn")
        chain = posterior if posterior.converged else np.concatenate(posterior.samples)
        entries = asdict(dropout_factors(whole.pta(), chain, draws=draws, seed=settings.seed))
        search.result["combined"]["dropout"] = {"names": entries.pop("pulsars"), **entries}

    return [SearchStep("Dropout factors", run)] if settings.sampling else []
