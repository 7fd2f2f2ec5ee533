"""A chain that the user brings: is it of these data, has it converged, and what S/N does it give?"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from enterprise_franken import inference
from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection import ChainSamples, optimal_statistic, read_chain
from enterprise_franken.inference.ptmcmc import fingerprints
from enterprise_franken.search._entries import COMMON, QUANTILES, health, histogram
from enterprise_franken.search._runs import OUR_MODELS
from enterprise_franken.search._state import Search, SearchStep


def _check_data(chain: ChainSamples, psrs: Sequence[Any]) -> None:
    """Refuse, before any model is built, a PTMCMC run of other TOAs."""
    if chain.run is None or chain.model not in OUR_MODELS:
        return
    if changed := sorted({name for name, _ in chain.run.pulsars.items() ^ fingerprints(psrs).items()}):
        raise FrankenError(
            f"{chain.source} was sampled on other data: {', '.join(changed[:5])} differ. "
            "Give the pulsars that 'franken sample' was given."
        )


def _sampled_model(chain: ChainSamples, build: Callable[[str], Any]) -> str | None:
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


def _convergence(chain: ChainSamples) -> dict[str, Any]:
    """Return `converged`, `min_ess` and `max_rhat`, and warn of a PTMCMC chain that has not converged."""
    if chain.posterior is not None:
        return health(chain.posterior)
    found = inference.diagnose(chain.samples[None], chain.names)
    if not found.converged:
        warnings.warn(f"{chain.source}: {found.verdict()}", FrankenWarning, stacklevel=2)
    return {"converged": found.converged, "min_ess": found.ess.min(), "max_rhat": found.rhat.max()}


def plan(search: Search) -> list[SearchStep]:
    """Check the chain, and adopt it if it is a posterior."""
    whole, settings = search.whole, search.whole.settings
    search.result["chain"] = None
    if (chain := settings.chain) is None:
        return []

    def run() -> None:
        _check_data(chain, whole.psrs)
        kind = _sampled_model(chain, whole.pta)
        if kind is not None and chain.posterior is not None:
            whole.posteriors[kind] = chain.posterior
        bare = read_chain(chain.samples, chain.names)
        snr = optimal_statistic(whole.pta(), bare, draws=settings.draws, seed=settings.seed).snr
        columns = dict(zip(chain.names, chain.samples.T, strict=True))
        search.result["chain"] = {
            "samples": len(chain.samples),
            "draws": snr.size,
            "reused": chain.posterior is not None and settings.sampling is not None,
            **_convergence(chain),
            "snr": histogram(snr),
            "common": {name: histogram(columns[name]) for name in COMMON if name in columns},
            "quantiles": {name: np.quantile(values, QUANTILES) for name, values in columns.items()},
        }

    return [SearchStep("The given chain", run)]
