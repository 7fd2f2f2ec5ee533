"""Is a chain that the user brings one of these data, and has it converged?"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from enterprise_franken import inference
from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection._chain import Chain
from enterprise_franken.inference.ptmcmc._run_folder import fingerprints

OUR_MODELS = ("curn", "hd")


def check_data(chain: Chain, psrs: Sequence[Any]) -> None:
    """Refuse, before any model is built, a PTMCMC run of other TOAs."""
    if chain.run is None or chain.model not in OUR_MODELS:
        return
    if changed := sorted({name for name, _ in chain.run.pulsars.items() ^ fingerprints(psrs).items()}):
        raise FrankenError(
            f"{chain.source} was sampled on other data: {', '.join(changed[:5])} differ. "
            "Give the pulsars that 'franken sample' was given."
        )


def sampled_model(chain: Chain, build: Callable[[str], Any]) -> str | None:
    """Return "curn" or "hd", or None if the chain has no record to tell. Refuse one that is of neither."""
    chain.of_model(build("curn").param_names)
    if chain.posterior is not None:
        refusals = []
        for name in [chain.model] if chain.model in OUR_MODELS else OUR_MODELS:
            try:
                chain.posterior.check(build(name))
            except FrankenError as refusal:
                refusals.append(refusal)
            else:
                return name
        raise FrankenError(f"{chain.source} cannot be used. {refusals[0]}")
    if chain.run is None or chain.model not in OUR_MODELS:
        warnings.warn(
            f"{chain.source} is not recorded as a run of curn or hd, so only its parameter names are "
            "checked. Give the options that it was sampled with, such as -O n_gwbfreqs=14.",
            FrankenWarning,
            stacklevel=2,
        )
        return None
    before = chain.run.check_lnlikelihood
    change = build(chain.model).get_lnlikelihood(np.array(chain.run.check_point)) - before
    if not abs(change) <= 1e-3 + 1e-10 * abs(before):
        raise FrankenError(
            f"{chain.source} was sampled with other noise values or timing models: its ln likelihood has "
            f"moved by {change:.3g}. Give the pulsars that 'franken sample' was given, or sample again."
        )
    return chain.model


def convergence_of(chain: Chain) -> dict[str, Any]:
    """Return `converged`, `min_ess` and `max_rhat`, and warn of a PTMCMC chain that has not converged."""
    if chain.posterior is not None:
        return health(chain.posterior)
    found = inference.diagnose(chain.samples[None], chain.names)
    if not found.converged:
        warnings.warn(f"{chain.source}: {found.verdict()}", FrankenWarning, stacklevel=2)
    return {"converged": found.converged, "min_ess": found.ess.min(), "max_rhat": found.rhat.max()}


def health(posterior: inference.Posterior) -> dict[str, Any]:
    """Return the same three of a posterior."""
    return {
        "converged": bool(posterior.converged),
        "min_ess": min(posterior.ess.values()),
        "max_rhat": max(posterior.rhat.values()),
    }
