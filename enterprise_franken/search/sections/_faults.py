"""Is a PTA, a telescope or a backend at fault?"""

import warnings

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection import check_limits, find_faults
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Check the combination over its CURN posterior, or at the best fit if nothing is sampled."""
    whole = search.whole
    search.result["faults"] = None

    def run() -> None:
        try:
            check_limits(whole.psrs)
        except FrankenError as error:
            warnings.warn(f"{error} Use 'franken check' for that.", FrankenWarning, stacklevel=2)
            return
        pta = whole.pta()
        if whole.settings.sampling:
            draws = np.concatenate(whole.posterior("curn").samples)
        else:
            draws = np.hstack([whole.fit.params[each.name] for each in pta.params])[None]
        search.result["faults"] = find_faults(whole.psrs, pta, draws).entries()

    return [SearchStep("Faults", run)]
