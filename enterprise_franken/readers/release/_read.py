"""Reading whole releases in parallel, and collecting all that goes wrong."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.readers._dataset import Dataset
from enterprise_franken.readers._read import _known_options, read_data
from enterprise_franken.readers._source import Source
from enterprise_franken.readers.noise._attach import attach_noise
from enterprise_franken.readers.noise._files import NoiseTable, read_noise
from enterprise_franken.readers.partim import read_pairs
from enterprise_franken.readers.release._layout import (
    find_release,
    kind_of,
    own_noise_files,
    release_noise_files,
)

# More threads than this gain nothing: much of reading a feather or an HDF5 file holds Python's lock.
_MAX_THREADS = 4


@dataclass(frozen=True)
class _Input:
    label: str
    data: Any
    noise: NoiseTable
    equad: str | None
    options: dict[str, Any]

    @property
    def is_partim(self) -> bool:
        return isinstance(self.data, tuple) and all(isinstance(part, Path) for part in self.data)


def read_releases(
    releases: Mapping[str, Source], *, jobs: int, show_progress: bool, options: Mapping[str, Any]
) -> tuple[dict[str, list[Dataset]], list[str]]:
    """Return each release's datasets with their noise values, and a message for each input that failed."""
    failures: list[str] = []
    inputs = []
    for label, source in releases.items():
        problems: list[str] = []
        inputs += _inputs(label, source, options, problems)
        failures += [_within(label, problem) for problem in problems]

    outcomes = {}
    with progress(what="Reading", unit="pulsar", total=len(inputs), show=show_progress) as bar:
        for index, outcome in _read_all(inputs, jobs):
            outcomes[index] = outcome
            bar.update()

    datasets: dict[str, list[Dataset]] = {label: [] for label in releases}
    for index, item in enumerate(inputs):
        outcome = outcomes.pop(index)
        try:
            if isinstance(outcome, FrankenError):
                raise outcome
            datasets[item.label] += attach_noise(outcome, item.noise, item.equad, label=item.label)
        except FrankenError as error:
            failures.append(_within(item.label, str(error)))
    return datasets, list(dict.fromkeys(failures))


def _within(label: str, message: str) -> str:
    return f"[{label}] {message}" if label else message


def _inputs(label: str, source: Source, options: Mapping[str, Any], problems: list[str]) -> list[_Input]:
    try:
        layout = find_release(source.data)
        found = release_noise_files(layout) if source.noise is None else []
    except (FrankenError, OSError) as error:
        problems.append(str(error))
        return []
    problems += layout.problems
    shared = _noise(source.noise if source.noise is not None else found or None, problems)
    options = _known_options({**options, **source.pulsar_kwargs})
    inputs = []
    for item in layout.inputs:
        if isinstance(item, Source):
            noise = item.noise if item.noise is not None else source.noise
            inner = Source(item.data, noise, item.equad or source.equad, **item.pulsar_kwargs)
            inputs += _inputs(label, inner, options, problems)
            continue
        own = own_noise_files(layout, item) if source.noise is None else []
        table = _noise([shared, *own], problems) if own else shared
        inputs.append(_Input(label, item, table, source.equad, options))
    return inputs


def _noise(given: Any, problems: list[str]) -> NoiseTable:
    try:
        return read_noise(given)
    except FrankenError as error:
        problems.append(str(error))
        return NoiseTable()


def _read_all(inputs: list[_Input], jobs: int) -> Iterator[tuple[int, list[Dataset] | FrankenError]]:
    files = [index for index, item in enumerate(inputs) if jobs > 1 and kind_of(item.data) == "data"]
    pairs = [index for index, item in enumerate(inputs) if item.is_partim]
    # Pairs go first, so that their worker processes have ended before the arrays fill the memory.
    requests = [(inputs[index].data[0], inputs[index].data[1], inputs[index].options) for index in pairs]
    for at, outcome in read_pairs(requests, jobs):
        yield pairs[at], outcome if isinstance(outcome, FrankenError) else [outcome]
    with ThreadPoolExecutor(min(jobs, _MAX_THREADS)) as pool:
        yield from zip(files, pool.map(_read, (inputs[index] for index in files)), strict=True)
    for index in sorted(set(range(len(inputs))) - {*files, *pairs}):
        yield index, _read(inputs[index])


def _read(item: _Input) -> list[Dataset] | FrankenError:
    try:
        return read_data(item.data, **item.options)
    except FrankenError as error:
        return error
