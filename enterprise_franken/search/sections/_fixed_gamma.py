"""The amplitude and the S/N at γ = 13/3, the index of circular binaries, which every PTA quotes."""

from typing import Any

import numpy as np

from enterprise_franken import inference
from enterprise_franken.search._entries import amplitude_and_snr, at_best_fit
from enterprise_franken.search._state import Search, SearchStep
from enterprise_franken.search._subject import BINARY_GAMMA, Subject


def at_fixed_gamma(subject: Subject) -> dict[str, Any] | None:
    """Return the entry `fixed_gamma`, from the model with that index. None if the model has no index."""
    settings, gamma = subject.settings, subject.fixed("gw_gamma")
    if gamma is None and "gw_gamma" not in subject.pta().param_names:
        return None
    kind = "curn" if gamma is not None and np.isclose(gamma, BINARY_GAMMA) else "fixed_gamma"
    if not subject.pta(kind).param_names:
        return None
    if settings.sampling:
        found = amplitude_and_snr(subject, kind)
    else:
        fit, pta = subject.fit, subject.pta(kind)
        if kind != "curn":
            start = {each.name: fit.params[each.name] for each in pta.params}
            penalty = settings.red_noise_penalty
            fit = inference.fit_map(
                pta, start=start, restarts=0, red_noise_penalty=penalty, seed=settings.seed
            )
        found = at_best_fit(subject, kind, fit)
    subject.ptas.pop("fixed_gamma", None)
    return found


def plan(search: Search) -> list[SearchStep]:
    """Analyse the combination."""
    combined = search.result["combined"]
    combined["fixed_gamma"] = None
    return [SearchStep("Gamma at 13/3", lambda: combined.update(fixed_gamma=at_fixed_gamma(search.whole)))]
