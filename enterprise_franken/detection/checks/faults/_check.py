"""The whole search, from pulsars to findings."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.constants import day

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._memory import return_free_memory
from enterprise_franken._progress import progress
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import MOST_OUTLIERS, DayTable
from enterprise_franken.detection.checks.faults._describe import finding_of
from enterprise_franken.detection.checks.faults._draws import DRAWS, common_draws, evenly
from enterprise_franken.detection.checks.faults._effects import Mending, effect_of
from enterprise_franken.detection.checks.faults._findings import Effect, FaultSearch, Finding
from enterprise_franken.detection.checks.faults._greedy import MOST_FAULTS, GreedySearch
from enterprise_franken.detection.checks.faults._outliers import outliers
from enterprise_franken.detection.checks.faults._owners import systems_of
from enterprise_franken.detection.checks.faults._remainder import Remainder
from enterprise_franken.detection.checks.faults._whitened import MeanNoise
from enterprise_franken.detection.checks.faults._whiteness import Whiteness, white_findings, whiteness
from enterprise_franken.detection.statistic import hellings_downs
from enterprise_franken.detection.statistic._orf import separations
from enterprise_franken.detection.statistic._pairs import square
from enterprise_franken.inference import Noise, options_with_noise
from enterprise_franken.models import as_pulsars, curn, only
from enterprise_franken.provenance import describe_model

# Memory grows with both: the three-PTA array has about 800 backends of pulsars and 50,000 of their days.
_MOST_BACKENDS, _MOST_DAYS = 10_000, 1_000_000


@dataclass(frozen=True, eq=False)
class _Found:
    """A finding, and what ranks it where its p-value underflows."""

    ln_p: float
    finding: Finding


def _check_limits(psrs: Sequence[Any]) -> None:
    """Refuse an array that is too large to search."""
    backends = days = 0
    for psr in psrs:
        systems, system = systems_of(psr)
        backends = backends + len(systems)
        days = days + len(np.unique(psr.toas // day * len(systems) + system))
    for count, most, what in ((backends, _MOST_BACKENDS, "backends"), (days, _MOST_DAYS, "days of backends")):
        if count > most:
            raise FrankenError(
                f"These pulsars have {count:,} {what} in all, and a check can search {most:,}. "
                "Check fewer pulsars at a time (franken check --pulsar)."
            )


def _reduced(psr: Any, noise: MeanNoise) -> tuple[DayTable, Remainder]:
    """This is the only work whose cost grows as the TOAs times the square of the columns."""
    basis, factor = (pulsar := noise.whitened(psr)).factorised()
    return DayTable(pulsar, basis, left := Remainder(psr, pulsar, basis, factor)), left


def _dated(tables: Sequence[DayTable], correlations: Array) -> tuple[dict[_Found, Any], bool]:
    """Return each fault with its template on the TOAs of each pulsar, and whether those are all."""
    search = GreedySearch(tables, square(correlations) if len(tables) > 1 else np.zeros((1, 1)))
    search.run()
    found = {
        _Found(fault.ln_p, finding): {
            table.name: table.columns @ template for table, template in fault.templates.items()
        }
        for fault in search.faults
        if (finding := finding_of(fault, search))
    }
    return found, search.complete


def _with_notes(finding: Finding, number: int) -> Finding:
    notes = [f"Finding {number}: {finding}", *[f"Another owner for finding {number}"] * len(finding.edits)]
    return replace(
        finding, edits=tuple(replace(e, note=n) for e, n in zip(finding.edits, notes, strict=False))
    )


def find_faults(psrs: Sequence[Any], pta: Any, draws: Array) -> FaultSearch:
    """Search pulsars under their CURN model, given draws of its posterior, (draws, parameters)."""
    _check_limits(psrs)
    try:
        return _search(sorted(psrs, key=lambda psr: psr.name), pta, draws[evenly(len(draws), DRAWS)])
    except np.linalg.LinAlgError as error:
        raise FrankenError(
            f"The search for faults cannot factorise a covariance ({error}). Has the noise converged?"
        ) from error


def _search(psrs: Sequence[Any], pta: Any, draws: Array) -> FaultSearch:
    noise, toas = MeanNoise(pta, draws), sum(len(psr.toas) for psr in psrs)
    correlations = hellings_downs(separations(np.array([psr.pos for psr in psrs], dtype=float)))
    tables, remainders = zip(
        *(_reduced(p, noise) for p in progress(psrs, what="Faults", unit="pulsar")), strict=True
    )
    dated, complete = _dated(tables, correlations)
    del tables
    found, tests, pulsars = list(dated), list[Whiteness](), []
    for psr, left in zip(psrs, remainders, strict=True):
        pulsar, templates = noise.whitened(psr), dict[Hashable, Array]()
        templates |= {key: own[psr.name] for key, own in dated.items() if psr.name in own}
        if templates:
            left.marginalise(pulsar, np.transpose(list(templates.values())))
        toas_off, are_all = outliers(left, pulsar, toas)
        for ln_p, finding, template in toas_off:
            found.append(_Found(ln_p, finding))
            templates[found[-1]] = template
        tests += whiteness(left)
        pulsars.append(Mending.of(pulsar, left.factor, templates, noise.spectra))
        complete &= are_all
        del pulsar
    found += (_Found(*each) for each in white_findings(tests))
    if not complete:
        warnings.warn(
            f"The check lists at most {MOST_FAULTS} steps, drifts and stretches, and {MOST_OUTLIERS} "
            "outliers in a pulsar, and there are more. Mend these or the noise model, and check again.",
            FrankenWarning,
            stacklevel=3,
        )

    log10_A = dict(zip(pta.param_names, draws.T, strict=True)).get("gw_log10_A")
    findings = []
    for number, each in enumerate(sorted(found, key=lambda each: each.ln_p), start=1):
        effect = effect_of({each}, pulsars, correlations, log10_A) if each.finding.edits else Effect()
        findings.append(_with_notes(replace(each.finding, effect=effect), number))
    effect = effect_of(set(found), pulsars, correlations, log10_A)
    return FaultSearch(findings, tuple(psr.name for psr in psrs), effect, complete)


def check(
    psrs: Sequence[Any], *, noise: Noise | str | os.PathLike[str] | None = None, **model_options: Any
) -> FaultSearch:
    """Search pulsars for faults of a PTA, a telescope or a backend. Nothing is changed or written.

    It looks for steps, drifts, bad stretches of dates, outliers, and backends whose whitened residuals are
    not white. Clean data give any finding at all with a probability of at most 5%.

    Args:
        psrs: FrankenPulsars or enterprise pulsars, one or more.
        noise: What `sample_noise` returned, or its folder. A pulsar that it lacks is sampled first.
        **model_options: Keywords of `models.curn`. By default they are those of `noise`.

    Returns:
        A result whose `findings`, most significant first, each have a `kind`, a `selection` that names
        the owner, `pulsars`, `mjd`, `end_mjd`, `size` and `error` in s, and a `p_value` that allows for all
        the places searched.
    """
    psrs = as_pulsars(psrs)
    return check_among(psrs, psrs, noise, model_options)


def check_among(
    psrs: Sequence[Any], everyone: Sequence[Any], noise: Any, given: Mapping[str, Any]
) -> FaultSearch:
    """Check some of an array's pulsars, under the model that they have in the whole array."""
    _check_limits(psrs)
    noise = Noise.of(noise)
    if given.get("psd", "powerlaw") != "powerlaw":
        raise FrankenError("A check takes the common process to be a power law. Leave out psd.")
    options = options_with_noise(curn, everyone, noise, given)
    pta = only(curn(everyone, **options), [psr.name for psr in psrs])
    draws = common_draws(pta, noise, options["Tspan"])
    del noise
    return_free_memory(cycles=len(psrs) > 20)
    return replace(find_faults(psrs, pta, draws), _about=describe_model(pta))
