"""Whole releases, into one pulsar for each place on the sky."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._memory import return_free_memory
from enterprise_franken._progress import progress as progress_bar
from enterprise_franken.pulsar._apply_edits import apply_edits
from enterprise_franken.pulsar._edits_file import read_edits
from enterprise_franken.pulsar._factory import is_called
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._position import add_to_group
from enterprise_franken.pulsar._replace import Replacement
from enterprise_franken.pulsar._stitch import check_rules, stitch
from enterprise_franken.pulsar.sharing import linkable, linker_for
from enterprise_franken.readers import (
    Archives,
    Dataset,
    Failure,
    Source,
    held_warnings,
    read_releases,
    show_warnings,
    unpacking,
)
from enterprise_franken.readers.shared_timing import Linker

# A worker that runs PINT takes about half a gigabyte.
_DEFAULT_MAX_JOBS = 8
_MAX_REPEATS = 3


def combine(
    releases: Mapping[str, Any],
    *,
    position: str = "consensus",
    overlap: str = "error",
    on_error: str = "raise",
    timing: str = "separate",
    reference: str | None = None,
    edits: str | os.PathLike[str] | None = None,
    replace: str | Sequence[str] = (),
    jobs: int | None = None,
    progress: bool = True,
    **pulsar_kwargs: Any,
) -> list[MetaFrankenPulsar]:
    """Combine whole releases, matching their pulsars by sky position.

    Args:
        releases: Each release by its label: a folder, an archive, a glob, a list of files, `(par, tim)`
            pairs or pulsar objects, or a `Source` of those. Noise files in a folder are found unless the
            `Source` gives `noise`. A pulsar takes its name from the first release that has it.
            Pulsars that were combined before keep the labels of their datasets.
        position: The rule for a pulsar's position, as in `FrankenPulsar`.
        overlap: What to do with observations that two datasets share, as in `FrankenPulsar`.
        on_error: `"raise"`, or `"skip"` to leave out each dataset that cannot be read or cannot join those
            before it, with a warning. A release of which nothing can be read is always an error.
        timing: `"separate"` or `"shared"`, as in `FrankenPulsar`.
        reference: The release that gives the shared astrometry and spin, wherever it has the pulsar.
        edits: An `edits.toml`, such as `check` writes, of jumps to add and TOAs to drop after combining.
        replace: The label of a release that takes the place of its old version, in the pulsars that were
            combined before, as in `combine({"old": psrs, "ng15": update}, replace="ng15")`. Or several.
        jobs: How many pulsars to read at once. By default one for each core, up to 8.
        progress: Whether to show progress bars on a terminal or in a notebook.
        **pulsar_kwargs: Arguments of enterprise's `Pulsar`, such as `ephem` and `clk`, for every
            release that does not give its own.

    Returns:
        The pulsars, sorted by name.

    Raises:
        FrankenError: If any pulsar cannot be read or combined. It lists every such pulsar.
    """
    return combine_releases(
        releases,
        position=position,
        overlap=overlap,
        on_error=on_error,
        timing=timing,
        reference=reference,
        edits=edits,
        replacing=Replacement(replace),
        jobs=jobs,
        progress=progress,
        **pulsar_kwargs,
    )[0]


def combine_releases(
    releases: Mapping[str, Any],
    *,
    position: str,
    overlap: str,
    on_error: str,
    timing: str,
    reference: str | None,
    jobs: int | None,
    edits: str | os.PathLike[str] | None = None,
    replacing: Replacement | None = None,
    progress: bool = True,
    **pulsar_kwargs: Any,
) -> tuple[list[MetaFrankenPulsar], list[Failure]]:
    """Do as `combine` does, and also return what was left out."""
    check_rules(position, overlap)
    linker = linker_for(timing, reference, pulsar_kwargs)
    if on_error not in ("raise", "skip"):
        raise FrankenError(f'on_error must be "raise" or "skip", not {on_error!r}.')
    if not isinstance(releases, Mapping) or not releases:
        raise FrankenError('combine needs a dictionary of releases by label, such as {"ng15": "data/ng15"}.')
    for label in releases:
        if not (isinstance(label, str) and label and label.isprintable() and label == label.strip()):
            raise FrankenError(
                f"A release's label must be printable text with no space at its ends: {label!r}."
            )
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise FrankenError(f"jobs must be a whole number of at least 1, not {jobs!r}.")
    if not isinstance(edits, str | os.PathLike | None):
        raise FrankenError(f"edits must be the path of an edits.toml, not a {type(edits).__name__}.")
    replacing = replacing or Replacement(())
    replacing.check_given(releases)
    to_make = None if edits is None else read_edits(edits)
    sources = {label: Source(data) for label, data in releases.items()}
    pulsars, failures, fatal = _with_archives(
        sources, position, overlap, linker, jobs, progress, pulsar_kwargs, replacing
    )
    if fatal or (failures and on_error == "raise"):
        hint = "" if fatal else '\non_error="skip" (--on-error skip) leaves out the datasets that fail.'
        raise FrankenError(_listing([*failures, *fatal]) + hint)
    for failure in failures:
        text = f"Left out: {failure}"
        warnings.warn(text, FrankenWarning, stacklevel=3)
        for psr in pulsars:
            if is_called(psr, failure.pulsar):
                psr._warnings = (*psr._warnings, text)
    return pulsars if to_make is None else apply_edits(pulsars, to_make), failures


def load_pulsars(paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[MetaFrankenPulsar]:
    """Read the pulsars that `franken combine` wrote, or one release, from folders, files or globs."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    # In one thread: what other threads allocate is not reused once freed, which nearly doubles the memory.
    pulsars, failures, fatal = _with_archives(
        {"": Source(listed)}, "consensus", "error", None, 1, True, {}, Replacement(())
    )
    if failures or fatal:
        raise FrankenError(_listing([*failures, *fatal]))
    return pulsars


def _listing(failures: list[Failure]) -> str:
    """List messages of the form "origin: fault". A fault that many pulsars share is stated once."""
    alike: dict[tuple[str, str], list[Failure]] = {}
    for failure in dict.fromkeys(failures):
        fault = failure.pulsar and failure.reason.partition(": ")[2]
        alike.setdefault((failure.release, fault or failure.reason), []).append(failure)
    texts: list[str] = []
    for first, *others in alike.values():
        if len(others) < _MAX_REPEATS:
            texts += dict.fromkeys(map(str, (first, *others)))
        else:
            texts.append(f"{first} The same holds for {', '.join(other.pulsar for other in others)}.")
    return texts[0] if len(texts) == 1 else "\n  - ".join([f"There are {len(texts)} problems:", *texts])


def _with_archives(
    sources: dict[str, Source], *settings: Any
) -> tuple[list[MetaFrankenPulsar], list[Failure], list[Failure]]:
    """Do as `_combine` does, and then name each unpacked file by its archive."""
    with unpacking() as archives, held_warnings() as texts:
        pulsars, *faults = _combine(sources, archives, *settings)
    show_warnings(map(archives.shown, texts))
    for psr in pulsars:
        psr._infos = {label: archives.shown_in(info) for label, info in psr._infos.items()}
        psr._warnings = tuple(map(archives.shown, psr._warnings))
    failures, fatal = ([replace(one, reason=archives.shown(one.reason)) for one in kind] for kind in faults)
    return pulsars, failures, fatal


def _combine(
    sources: dict[str, Source],
    archives: Archives,
    position: str,
    overlap: str,
    linker: Linker | None,
    jobs: int | None,
    show: bool,
    options: dict[str, Any],
    replacing: Replacement,
) -> tuple[list[MetaFrankenPulsar], list[Failure], list[Failure]]:
    """Return the pulsars, the datasets that failed, and the faults that no skipping can mend."""
    jobs = jobs or _default_jobs()
    reading = read_releases(sources, archives, jobs=jobs, show_progress=show, options=options)
    return_free_memory()
    failures, fatal = reading.failures, reading.fatal
    # A release of which nothing can be read has a wrong path or option.
    fatal += [failure for failure in failures if not reading.datasets[failure.release]]
    release_of = {id(dataset): label for label, found in reading.datasets.items() for dataset in found}

    def failed(dataset: Dataset, error: FrankenError) -> None:
        failures.append(Failure(release_of[id(dataset)], dataset.info.name, str(error)))

    def join(group: list[Dataset]) -> MetaFrankenPulsar:
        _check_once_each(group, release_of)
        return stitch(
            group, position=position, overlap=overlap, sort=options.get("sort", True), linker=linker
        )

    if not fatal:
        replacing.check_old(reading.datasets)
    groups: list[list[Dataset]] = []
    for found in reading.datasets.values():
        while found:
            dataset = found.pop(0)
            try:
                add_to_group(dataset, groups)
            except FrankenError as error:
                failed(dataset, error)

    groups = [new for group in groups if (new := replacing.applied(group, release_of))]
    if linker and not fatal:
        linker.check_reference(dataset for group in groups for dataset in group)
        pairs = list(filter(None, map(linkable, groups)))
        linked = linker.prepare(pairs, jobs)
        list(progress_bar(linked, what="Linking", unit="pulsar", total=len(pairs), show=show))
        del pairs

    pulsars = []
    for _ in progress_bar(range(len(groups)), what="Combining", unit="pulsar", show=show):
        # Each group is let go once it is copied, so that memory holds the data once and not twice.
        group = groups.pop(0)
        try:
            pulsars.append(join(group))
        except FrankenError:
            pulsars += _join_those_that_fit(group, join, failed)
        if jobs > 1:  # What one thread frees is reused as it is, which is faster than asking for it again.
            return_free_memory()
    return_free_memory()
    names = [psr.name for psr in pulsars]
    twice = sorted({name for name in names if names.count(name) > 1})
    fatal += [Failure("", name, f"Two different pulsars are named {name}.") for name in twice]
    return sorted(pulsars, key=lambda psr: psr.name), list(dict.fromkeys(failures)), fatal


def _join_those_that_fit(
    group: list[Dataset],
    join: Callable[[list[Dataset]], MetaFrankenPulsar],
    failed: Callable[[Dataset, FrankenError], None],
) -> list[MetaFrankenPulsar]:
    """Take the datasets in order, leaving out each that cannot join those before it."""
    kept: list[Dataset] = []
    for dataset in group:
        try:
            with held_warnings():
                join([*kept, dataset])
            kept.append(dataset)
        except FrankenError as error:
            failed(dataset, error)
    return [join(kept)] if kept else []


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
