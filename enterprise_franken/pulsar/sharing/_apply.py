"""Datasets with the shared parameters' columns in place of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from enterprise_franken._errors import FrankenError
from enterprise_franken.linalg import project_out
from enterprise_franken.pulsar._labels import _unused
from enterprise_franken.pulsar.sharing._checks import judge
from enterprise_franken.readers import Dataset, Sharing, show_warnings
from enterprise_franken.readers.shared_timing import PARTS, Linked, Linker, Solution, why_apart


def linker_for(timing: str, reference: str | None, pulsar_kwargs: dict[str, Any]) -> Linker | None:
    """Check the options that choose the timing, and make PINT the default where sharing needs it."""
    if timing not in ("separate", "shared"):
        raise FrankenError(f'timing must be "separate" or "shared", not {timing!r}.')
    if timing == "separate":
        if reference is not None:
            raise FrankenError('reference (--reference) applies only with timing="shared" (--timing shared).')
        return None
    pulsar_kwargs["timing_package"] = pulsar_kwargs.get("timing_package") or "pint"
    return Linker(reference)


def linkable(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Those of a pulsar's datasets that can be linked to each other."""
    pairs = [dataset for dataset in datasets if not why_apart(dataset)]
    return pairs if len(pairs) > 1 else []


def share(datasets: Sequence[Dataset], linker: Linker, name: str) -> list[Dataset]:
    """Let the par/tim datasets of the pulsar `name` share what they can, and warn of the rest."""
    for dataset in datasets if len(datasets) > 1 else ():
        if (reason := why_apart(dataset)) and not dataset.info.sharing:
            # With no pulsar's name, it is shown once for a whole release.
            show_warnings([f"The dataset {dataset.info.label} keeps its own timing model, as {reason}."])
    pairs = linkable(datasets)
    if not pairs:
        return list(datasets)
    try:
        solution = linker.link(pairs)
    except FrankenError as error:
        show_warnings([f"{name}: each dataset keeps its own timing model, as linking them failed. {error}"])
        return list(datasets)
    shared = {dataset.info.label: dataset for dataset in apply_solution(solution, name)}
    return [shared.get(dataset.info.label, dataset) for dataset in datasets]


def apply_solution(solution: Solution, name: str) -> list[Dataset]:
    """Check a solution, and return its datasets with the parts that pass. Warn of each other part."""
    verdict = judge(solution)
    members = [
        Linked(
            member.dataset,
            {part: link for part, link in member.links.items() if (at, part) in verdict.ties},
            member.apart | {part: why for (number, part), why in verdict.apart.items() if number == at},
        )
        for at, member in enumerate(solution.members)
    ]
    datasets = []
    for member, residuals in zip(members, _refitted(members), strict=True):
        dataset, links = member.dataset, member.links.values()
        label = dataset.info.label
        findings = [f"{name}: {label} keeps its own {part}, as {why}." for part, why in member.apart.items()]
        show_warnings(findings)
        keeps = ~np.isin(dataset.fitpars, [parameter for link in links for parameter in link.replaces])
        names = tuple(parameter for link in links for parameter in link.names)
        sharing = Sharing(
            parts={part: link.names for part, link in member.links.items()},
            apart=member.apart,
            reference=solution.reference,
            orbit_from=solution.orbit_from if "orbit" in member.links else None,
            chi2=verdict.chi2,
            freedom=verdict.freedom,
        )
        datasets.append(
            dataset.updated(
                residuals=residuals,
                Mmat=np.hstack([np.asarray(dataset.Mmat)[:, keeps], *(link.columns for link in links)]),
                fitpars=(*(old for old, keep in zip(dataset.fitpars, keeps, strict=True) if keep), *names),
                setpars=tuple(parameter for parameter in dataset.info.setpars if parameter not in names),
                sharing=sharing,
                warnings=(*dataset.info.provenance.warnings, *findings),
            )
        )
    return datasets


def _refitted(members: Sequence[Linked]) -> list[np.ndarray]:
    """The residuals after a linear fit of the shared parameters and of each dataset's phase.

    The likelihood is the same. But a short dataset's solution drifts by many turns outside its years,
    which would cost the likelihood its digits, and the fit leaves no trace of which was the reference.
    """
    sizes = [len(member.dataset.toas) for member in members]
    design = [linalg.block_diag(*(np.ones((size, 1)) for size in sizes))]
    for part in PARTS:
        links = [member.links.get(part) for member in members]
        width = max(len(link.names) if link else 0 for link in links)
        rows = [link.columns if link else np.zeros((n, width)) for link, n in zip(links, sizes, strict=True)]
        design.append(np.vstack(rows))
    residuals = np.concatenate(
        [member.dataset.residuals + sum(link.shift for link in member.links.values()) for member in members]
    )
    errors = np.concatenate([member.dataset.toaerrs for member in members])
    whitened = np.hstack(design) / errors[:, None]
    residuals = errors * project_out(whitened, residuals / errors, cutoff=1e-10)
    parts = np.split(residuals, np.cumsum(sizes)[:-1])
    return [
        new if member.links else member.dataset.residuals for member, new in zip(members, parts, strict=True)
    ]


def with_distinct_groups(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Name each set of datasets that share a timing model. One whose partners are gone shares nothing."""
    keys = [dataset.info.sharing and (dataset.parent, dataset.info.sharing.group) for dataset in datasets]
    taken = {dataset.info.label for dataset in datasets}
    names: dict[object, str] = {}
    distinct = []
    for dataset, key in zip(datasets, keys, strict=True):
        if sharing := dataset.info.sharing:
            taken.add(names.setdefault(key, _unused("shared", taken)))
            dataset = dataset.updated(
                sharing=replace(sharing, group=names[key]) if keys.count(key) > 1 else None
            )
        distinct.append(dataset)
    return distinct
