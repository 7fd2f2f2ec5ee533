"""Each release alone, and the tension between each two."""

import warnings
from dataclasses import asdict
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.detection import tension
from enterprise_franken.inference import Posterior, noise_of
from enterprise_franken.pulsar import split_datasets
from enterprise_franken.search._entries import COMMON, columns_of, size_of
from enterprise_franken.search._runs import release_folder
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import Subject
from enterprise_franken.search.sections._best_fit import best_fit, statistic_at_best_fit
from enterprise_franken.search.sections._evidence import NO_EVIDENCE, evidence
from enterprise_franken.search.sections._fixed_gamma import at_fixed_gamma


def _tensions(posteriors: dict[str, Posterior], seed: int) -> list[dict[str, Any]]:
    names = [name for name in COMMON if all(name in each.param_names for each in posteriors.values())]
    if not names:
        return []
    draws = {
        label: np.column_stack([columns_of(each)[name] for name in names])
        for label, each in posteriors.items()
    }
    return [
        {
            "releases": (a, b),
            **asdict(tension(draws[a], draws[b], names, seed=seed)),
            "converged": bool(posteriors[a].converged and posteriors[b].converged),
        }
        for a, b in combinations(draws, 2)
    ]


def plan(search: Search) -> list[SearchStep]:
    """Give a step to each release that has two pulsars or more, if there are several releases."""
    psrs, settings, result = search.whole.psrs, search.whole.settings, search.result
    posteriors: dict[str, Posterior] = {}
    result["tension"] = []

    def run(label: str, members: list[Any]) -> None:
        part = [psr if len(psr.datasets) == 1 else split_datasets(psr)[label] for psr in members]
        known = noise_of(search.whole.posteriors.get("curn"))
        subject = Subject(f"{label} alone", release_folder(label), part, settings, known=known)
        gamma = result["reference_gamma"]
        alone = size_of(subject) | (evidence(subject, gamma) if settings.sampling else NO_EVIDENCE)
        alone |= best_fit(subject, statistic_at_best_fit(subject), gamma)
        alone["fixed_gamma"] = at_fixed_gamma(subject)
        next(each for each in result["releases"] if each["label"] == label)["alone"] = alone
        if settings.sampling:
            posteriors[label] = subject.posterior("curn")
            posteriors[label]._noise = {}  # Hundreds of megabytes, which are of no further use.
            result["tension"] = _tensions(posteriors, settings.seed)

    steps = []
    labels = list(dict.fromkeys(label for psr in psrs for label in psr.datasets))
    for label in labels if len(labels) > 1 else ():
        members = [psr for psr in psrs if label in psr.datasets]
        if len(members) < 2:
            warnings.warn(
                f"{label} has one pulsar, so it is not analysed alone.", FrankenWarning, stacklevel=2
            )
        else:
            steps.append(SearchStep(f"{label} alone", partial(run, label, members), own_models=True))
    return steps
