"""The whole search, step by step: the combination first, then the slower checks and each release alone."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection._agreement import agreement
from enterprise_franken.detection._chain import Chain, read_chain
from enterprise_franken.detection._covariance import covariance_statistic
from enterprise_franken.detection._dropout import dropout_factors
from enterprise_franken.detection._findings import Analysis, Search
from enterprise_franken.detection._given import check_data, convergence_of, sampled_model
from enterprise_franken.detection._lite import lite
from enterprise_franken.detection._pair_covariance import MOST_PULSARS
from enterprise_franken.detection._runs import COMBINED, Sampling, release_folder
from enterprise_franken.detection._statistic import optimal_statistic
from enterprise_franken.detection._subject import Settings, Subject
from enterprise_franken.detection._tension import tension
from enterprise_franken.pulsar import split_datasets

COMMON = ("gw_log10_A", "gw_gamma")
_Step = Callable[[Search], Search]


@contextmanager
def _about(subject: str, said: set[str], pulsars: Sequence[str]) -> Iterator[None]:
    """Say which analysis each warning of the block is about. One about a pulsar is `said` only once."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FrankenWarning)
            yield
    finally:
        for warning in caught:
            if (text := str(warning.message)) not in said:
                if any(name in text for name in pulsars):
                    said.add(text)
                warnings.warn(f"{subject}: {text}", warning.category, stacklevel=3)


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=3)


def _given(whole: Subject, chain: Chain) -> dict[str, Any]:
    """Check the user's chain, adopt it if it is a posterior, and return its entries of `Search`."""
    check_data(chain, whole.psrs)
    kind = sampled_model(chain, whole.pta)
    if kind is not None and chain.posterior is not None:
        whole.posteriors[kind] = chain.posterior
    bare = read_chain(chain.samples, chain.names)
    over = optimal_statistic(whole.pta(), bare, draws=whole.settings.draws, seed=whole.settings.seed)
    return {"chain": chain, "chain_snr": over.snr, "chain_health": convergence_of(chain)}


def _combination(whole: Subject, chain: Chain | None, methods: Sequence[str]) -> Search:
    settings = whole.settings
    given = {} if chain is None else _given(whole, chain)
    # The posterior goes first, so that a folder of another search is refused at once.
    curn = whole.posterior("curn") if settings.sampling else None
    combined = whole.best_fit()
    gamma = combined.statistic.gamma
    if curn is not None and "gw_gamma" in curn.param_names:
        gamma = float(curn.quantiles("gw_gamma", 0.5))
    if settings.model.get("gamma_common") is None:
        gamma = round(gamma, 2)
    settings.free_memory()
    settings.announce("Comparing the datasets of each pulsar")
    checks = agreement(whole.psrs, whole.pta(), combined.fit.params)
    others = {}
    if "covariance" in methods:
        settings.announce("Computing the covariance approach")
        statistic = covariance_statistic(whole.psrs, whole.pta(), combined.fit.params)
        others["covariance"] = replace(combined, statistic=statistic)
    if settings.sampling:
        combined = replace(combined, evidence=whole.evidence(gamma))
    unused = whole.pta().unused_noise_keys
    penalty = settings.red_noise_penalty
    return Search(settings.model, penalty, combined, gamma, checks, unused, methods=others, **given)


def _checks(whole: Subject, sampling: Sampling) -> dict[str, _Step]:
    """The further steps that need the combination's CURN model."""

    def curve(found: Search) -> Search:
        if len(whole.psrs) > MOST_PULSARS:
            _warn(f"With over {MOST_PULSARS} pulsars, the curve leaves out the covariance between pairs.")
            return found
        return replace(found, curve=whole.over.curve(sampling.bins, gamma=found.gamma))

    def dropout(found: Search) -> Search:
        draws, seed = min(max(whole.settings.draws, 40), 400), whole.settings.seed
        return replace(found, dropout=dropout_factors(whole.pta(), whole.chain, draws=draws, seed=seed))

    return {
        "Hellings-Downs curve": curve,
        "Null distributions": lambda found: replace(found, nulls=whole.nulls()),
        "Dropout factors": dropout,
    }


def _release(psrs: Sequence[Any], label: str, settings: Settings, found: Search) -> Search:
    part = [psr if len(psr.datasets) == 1 else split_datasets(psr)[label] for psr in psrs]
    subject = Subject(f"{label} alone", release_folder(label), part, settings)
    if settings.sampling:
        subject.posterior("curn")
    analysis = subject.best_fit()
    if settings.sampling:
        analysis = replace(analysis, evidence=subject.evidence(found.gamma))
    releases = {**found.releases, label: analysis}
    return replace(found, releases=releases, tensions=_tensions(releases, settings.seed))


def _tensions(releases: Mapping[str, Analysis], seed: int) -> dict[tuple[str, str], Any]:
    posteriors = {label: each.evidence.curn for label, each in releases.items() if each.evidence}
    names = [name for name in COMMON if all(name in each.param_names for each in posteriors.values())]
    draws = {
        label: each.samples[..., list(map(each.param_names.index, names))].reshape(-1, len(names))
        for label, each in (posteriors.items() if names else ())
    }
    return {(a, b): tension(draws[a], draws[b], names, seed=seed) for a, b in combinations(draws, 2)}


def _later_steps(psrs: Sequence[Any], settings: Settings, methods: Sequence[str]) -> list[tuple[str, _Step]]:
    """The steps that build models of their own, each with its name."""
    steps: list[tuple[str, _Step]] = []
    labels = list(dict.fromkeys(label for psr in psrs for label in psr.datasets))
    for label in labels if len(labels) > 1 else ():
        members = [psr for psr in psrs if label in psr.datasets]
        if len(members) < 2:
            _warn(f"{label} has one pulsar, so it is not analysed alone.")
        else:
            steps.append((f"{label} alone", partial(_release, members, label, settings)))

    def spectrum(found: Search) -> Search:
        return replace(found, spectrum=Subject("Combined", COMBINED, psrs, settings).posterior("spectrum"))

    def best_datasets(found: Search) -> Search:
        analysis = Subject("Lite", "lite", lite(psrs), settings).best_fit()
        return replace(found, methods={**found.methods, "lite": analysis})

    steps += [("Free spectrum", spectrum)] if settings.sampling else []
    return steps + ([("Lite", best_datasets)] if "lite" in methods else [])


def search(
    psrs: Sequence[Any],
    *,
    model: Mapping[str, Any],
    red_noise_penalty: float,
    methods: Sequence[str] = (),
    chain: Chain | None = None,
    draws: int = 1000,
    seed: int = 0,
    announce: Callable[[str], None] = lambda step: None,
    sampling: Sampling | None = None,
    publish: Callable[[Search], None] = lambda found: None,
) -> Search:
    """Search combined pulsars for Hellings-Downs correlations. Under MPI, every rank makes this call.

    Args:
        psrs: Two or more FrankenPulsars.
        model: Keywords for `curn`.
        red_noise_penalty: For `fit_map`.
        methods: Other ways of combining to compare with, at their best fits: "lite", "covariance".
        chain: Samples of the same model. A `Posterior` of `curn` or `hd` is not sampled again.
        draws: How many samples the S/N is marginalised over.
        seed: For every random choice.
        announce: Called with the name of each step as it starts.
        sampling: How to sample the posteriors. Without it, only the best fits are analysed.
        publish: Called with all that is known, after each step but the last.
    """
    if len(psrs) < 2:
        raise FrankenError(f"A search for correlations needs two pulsars or more, not {len(psrs)}.")
    if model.get("psd", "powerlaw") != "powerlaw":
        raise FrankenError("The search fits a power law, and adds the free spectrum itself. Leave out psd.")
    toas = sum(psr.toas.size for psr in psrs)
    settings = Settings(model, red_noise_penalty, draws, seed, sampling, announce, toas)
    whole = Subject("Combined", COMBINED, psrs, settings)
    about = partial(_about, said=set(), pulsars=[psr.name for psr in psrs])
    with about(whole.name):
        found = _combination(whole, chain, methods)
    for check in found.agreement:
        if not check.agrees:
            _warn(f"{check.name}: {'; '.join(check.findings)}.")
    steps = [*_checks(whole, sampling).items()] if sampling else []
    checks = {name for name, _ in steps}
    steps += _later_steps(psrs, settings, methods)
    del whole
    while steps:
        publish(replace(found, pending=[name for name, _ in steps]))
        name, step = steps.pop(0)
        settings.free_memory()
        if name in checks:
            announce(name)
        with about(name):
            found = step(found)
    return found
