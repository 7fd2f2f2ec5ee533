"""Do the datasets of each pulsar agree, at the best fit?"""

import warnings
from dataclasses import asdict

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.detection import agreement
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Check each pulsar that has several datasets."""
    whole = search.whole
    search.result["agreement"] = None

    def run() -> None:
        checks = agreement(whole.psrs, whole.pta(), whole.fit.params)
        for check in checks:
            if not check.agrees:
                warnings.warn(f"{check.name}: {'; '.join(check.findings)}.", FrankenWarning, stacklevel=2)
        search.result["agreement"] = [
            {
                "name": check.name,
                "agrees": check.agrees,
                "findings": check.findings,
                "ln_bayes_shared": check.ln_bayes_shared,
                "datasets": [asdict(dataset) for dataset in check.datasets],
            }
            for check in checks
        ]

    return [SearchStep("Agreement of datasets", run)]
