"""Other ways to combine the data, each at its best fit."""

from enterprise_franken.detection import OptimalStatistic, covariance_statistic, lite
from enterprise_franken.search._entries import size_of
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import Subject
from enterprise_franken.search.sections._best_fit import best_fit, statistic_at_best_fit
from enterprise_franken.search.sections._evidence import NO_EVIDENCE


def _add(search: Search, name: str, subject: Subject, statistic: OptimalStatistic) -> None:
    found = best_fit(subject, statistic, search.result["reference_gamma"])
    search.result["methods"][name] = size_of(subject) | found | NO_EVIDENCE


def plan_covariance(search: Search) -> list[SearchStep]:
    """Weight each dataset as a pulsar of its own, at the combination's best fit."""
    whole = search.whole
    search.result.setdefault("methods", {})

    def run() -> None:
        _add(search, "covariance", whole, covariance_statistic(whole.psrs, whole.pta(), whole.fit.params))

    return [SearchStep("Covariance approach", run)] if "covariance" in whole.settings.methods else []


def plan_lite(search: Search) -> list[SearchStep]:
    """Keep the best dataset of each pulsar."""
    whole = search.whole
    search.result.setdefault("methods", {})

    def run() -> None:
        subject = Subject("Lite", "lite", lite(whole.psrs), whole.settings)
        _add(search, "lite", subject, statistic_at_best_fit(subject))

    return [SearchStep("Lite", run, own_models=True)] if "lite" in whole.settings.methods else []
