"""Is a PTA, a telescope or a backend at fault?"""

import warnings

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection import find_faults
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Check the combination over its CURN posterior, or at the best fit if nothing is sampled."""
    whole = search.whole
    search.result["faults"] = None

    def run() -> None:
        pta = whole.pta()
        if whole.settings.sampling:
            draws = np.concatenate(whole.posterior("curn").samples)
        else:
            draws = np.hstack([whole.fit.params[each.name] for each in pta.params])[None]
        try:
            search.result["faults"] = find_faults(whole.psrs, pta, draws).entries()
        except FrankenError as error:  # The rest of the report does not depend on this.
            warnings.warn(str(error), FrankenWarning, stacklevel=2)

    return [SearchStep("Faults", run)]
