"""Whole releases, into one pulsar for each place on the sky."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress as progress_bar
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._position import match_datasets
from enterprise_franken.pulsar._stitch import check_rules, stitch
from enterprise_franken.readers import Dataset, Source, read_releases

# A worker that runs PINT takes about half a gigabyte.
_DEFAULT_MAX_JOBS = 8


def combine(
    releases: Mapping[str, Any],
    *,
    position: str = "consensus",
    overlap: str = "error",
    jobs: int | None = None,
    progress: bool = True,
    **pulsar_kwargs: Any,
) -> list[MetaFrankenPulsar]:
    """Combine whole releases, matching their pulsars by sky position.

    Args:
        releases: Each release by its label: a folder, a glob, a list of files, `(par, tim)` pairs or
            pulsar objects, or a `Source` of those. Noise files in a folder are found unless the
            `Source` gives `noise`. A pulsar takes its name from the first release that has it.
            Pulsars that were combined before keep the labels of their datasets.
        position: The rule for a pulsar's position, as in `FrankenPulsar`.
        overlap: What to do with observations that two datasets share, as in `FrankenPulsar`.
        jobs: How many pulsars to read at once. By default one for each core, up to 8.
        progress: Whether to show progress bars on a terminal or in a notebook.
        **pulsar_kwargs: Arguments of enterprise's `Pulsar`, such as `ephem` and `clk`, for every
            release that does not give its own.

    Returns:
        The pulsars, sorted by name.

    Raises:
        FrankenError: If any pulsar cannot be read or combined. It lists every such pulsar.
    """
    check_rules(position, overlap)
    if not isinstance(releases, Mapping) or not releases:
        raise FrankenError('combine needs a dictionary of releases by label, such as {"ng15": "data/ng15"}.')
    for label in releases:
        if not (isinstance(label, str) and label and label.isprintable() and label == label.strip()):
            raise FrankenError(
                f"A release's label must be printable text with no space at its ends: {label!r}."
            )
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise FrankenError(f"jobs must be a whole number of at least 1, not {jobs!r}.")
    sources = {label: Source(data) for label, data in releases.items()}
    return _combine(sources, position, overlap, jobs, progress, pulsar_kwargs)


def load_pulsars(paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[MetaFrankenPulsar]:
    """Read the pulsars that `franken combine` wrote, or one release, from folders, files or globs."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    # In one thread: what other threads allocate is not reused once freed, which nearly doubles the memory.
    return _combine({"": Source(listed)}, "consensus", "error", 1, True, {})


def _combine(
    sources: dict[str, Source],
    position: str,
    overlap: str,
    jobs: int | None,
    show: bool,
    options: dict[str, Any],
) -> list[MetaFrankenPulsar]:
    releases, failures = read_releases(
        sources, jobs=jobs or _default_jobs(), show_progress=show, options=options
    )
    release_of = {id(dataset): label for label, datasets in releases.items() for dataset in datasets}
    try:
        groups = match_datasets(dataset for datasets in releases.values() for dataset in datasets)
    except FrankenError as error:
        groups = []
        failures.append(str(error))
    del releases

    pulsars = []
    for _ in progress_bar(range(len(groups)), what="Combining", unit="pulsar", show=show):
        # Each group is let go once it is copied, so that memory holds the data once and not twice.
        group = groups.pop(0)
        try:
            _check_once_each(group, release_of)
            pulsars.append(stitch(group, position=position, overlap=overlap, sort=options.get("sort", True)))
        except FrankenError as error:
            failures.append(str(error))
    names = [psr.name for psr in pulsars]
    failures += [f"Two different pulsars are named {name}." for name in set(names) if names.count(name) > 1]
    if len(failures) == 1:
        raise FrankenError(failures[0])
    if failures:
        raise FrankenError("\n  - ".join([f"There are {len(failures)} problems:", *failures]))
    return sorted(pulsars, key=lambda psr: psr.name)


def _check_once_each(group: list[Dataset], release_of: dict[int, str]) -> None:
    first: dict[str, Dataset] = {}
    for dataset in group:
        label = release_of[id(dataset)]
        other = first.setdefault(label, dataset)
        if other is not dataset and (other.parent is None or other.parent is not dataset.parent):
            mend = "Choose one with a glob, or give each a label of its own"
            raise FrankenError(
                f"{other.info} and {dataset.info} are one pulsar, twice in {label or 'the input'}. "
                f"{mend if label else 'Leave one out, or join them with franken combine'}."
            )


def _default_jobs() -> int:
    # Unlike os.cpu_count, this heeds a batch system's or a container's share of the machine.
    from loky import cpu_count

    return min(cpu_count(), _DEFAULT_MAX_JOBS)
