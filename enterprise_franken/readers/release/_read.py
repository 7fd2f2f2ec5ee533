"""Reading whole releases in parallel, and collecting all that goes wrong."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.readers._dataset import Dataset
from enterprise_franken.readers._read import _known_options, is_alone, read_data
from enterprise_franken.readers._source import Source
from enterprise_franken.readers._warnings import held_warnings, show_warnings, with_noise, with_warnings
from enterprise_franken.readers.noise._files import NoiseTable, read_noise
from enterprise_franken.readers.partim import read_pairs
from enterprise_franken.readers.release._archive import Archives
from enterprise_franken.readers.release._failure import Failure
from enterprise_franken.readers.release._layout import (
    find_release,
    kind_of,
    own_noise_files,
    release_noise_files,
)
from enterprise_franken.readers.release._pairing import PULSAR_NAME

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


@dataclass
class Reading:
    """What came of reading some releases.

    Attributes:
        datasets: Each release's, with their noise values.
        failures: Datasets that cannot be read.
        fatal: Faults that leaving out a dataset does not mend, as in a noise file that all share.
    """

    datasets: dict[str, list[Dataset]]
    failures: list[Failure] = field(default_factory=list)
    fatal: list[Failure] = field(default_factory=list)


def read_releases(
    releases: Mapping[str, Source],
    archives: Archives,
    *,
    jobs: int,
    show_progress: bool,
    options: Mapping[str, Any],
) -> Reading:
    """Read all that can be read."""
    reading = Reading({label: [] for label in releases})
    inputs = []
    doubts = {}
    for label, source in releases.items():
        with held_warnings() as doubts[label]:
            inputs += _inputs(label, source, options, archives, reading)

    # Pairs go first, so that their worker processes have ended before the arrays fill the memory.
    outcomes = dict(_read_pairs(inputs, jobs, show_progress))
    rest = len(inputs) - len(outcomes)
    with progress(what="Reading", unit="pulsar", total=rest, show=show_progress and rest > 0) as bar:
        for index, outcome in _read_others(inputs, jobs):
            outcomes[index] = outcome
            bar.update()

    warned = [text for texts in doubts.values() for text in texts]
    for index, item in enumerate(inputs):
        outcome = outcomes.pop(index)
        try:
            if isinstance(outcome, FrankenError):
                raise outcome
            # What was combined before keeps the labels that it was given then.
            new = is_alone(outcome) and all(d.info.label_guessed or not d.parent for d in outcome)
            datasets, texts = with_noise(outcome, item.noise, item.equad, item.label if new else "")
            # What was passed over in a release bears on the array, so each of its pulsars tells of it.
            datasets = [with_warnings(dataset, doubts[item.label]) for dataset in datasets]
            reading.datasets[item.label] += datasets
            warned += texts
        except FrankenError as error:
            reading.failures.append(Failure(item.label, _name_of(item.data), str(error)))
    show_warnings(warned)
    return reading


def _name_of(data: Any) -> str:
    """The pulsar that an input, or a message about one, seems to be of."""
    first = data[0] if isinstance(data, tuple) else data
    text = str(first) if isinstance(first, str | Path) else str(getattr(first, "name", ""))
    return "".join(PULSAR_NAME.findall(text)[-1:])


def _inputs(
    label: str, source: Source, options: Mapping[str, Any], archives: Archives, reading: Reading
) -> list[_Input]:
    try:
        layout = find_release(source.data, archives)
        found = release_noise_files(layout) if source.noise is None else []
    except (FrankenError, OSError) as error:
        reading.fatal.append(Failure(label, "", str(error)))
        return []
    reading.failures += [Failure(label, _name_of(problem), problem) for problem in layout.problems]
    try:
        shared = read_noise(archives.locate(source.noise) if source.noise is not None else found or None)
    except FrankenError as error:
        reading.fatal.append(Failure(label, "", str(error)))
        shared = NoiseTable()
    options = _known_options({**options, **source.pulsar_kwargs})
    inputs = []
    for item in layout.inputs:
        if isinstance(item, Source):
            noise = item.noise if item.noise is not None else source.noise
            inner = Source(item.data, noise, item.equad or source.equad, **item.pulsar_kwargs)
            inputs += _inputs(label, inner, options, archives, reading)
            continue
        own = own_noise_files(layout, item) if source.noise is None else []
        try:
            table = read_noise([shared, *own]) if own else shared
        except FrankenError as error:
            reading.failures.append(Failure(label, _name_of(item), str(error)))
            continue
        inputs.append(_Input(label, item, table, source.equad, options))
    return inputs


def _read_pairs(
    inputs: list[_Input], jobs: int, show: bool
) -> Iterator[tuple[int, list[Dataset] | FrankenError]]:
    pairs = [index for index, item in enumerate(inputs) if item.is_partim]
    requests = [(inputs[index].data[0], inputs[index].data[1], inputs[index].options) for index in pairs]
    for at, outcome in read_pairs(requests, jobs, show_progress=show):
        yield pairs[at], outcome if isinstance(outcome, FrankenError) else [outcome]


def _read_others(inputs: list[_Input], jobs: int) -> Iterator[tuple[int, list[Dataset] | FrankenError]]:
    others = [index for index, item in enumerate(inputs) if not item.is_partim]
    files = [index for index in others if jobs > 1 and kind_of(inputs[index].data) == "data"]
    with ThreadPoolExecutor(min(jobs, _MAX_THREADS)) as pool:
        yield from zip(files, pool.map(_read, (inputs[index] for index in files)), strict=True)
    for index in sorted(set(others) - set(files)):
        yield index, _read(inputs[index])


def _read(item: _Input) -> list[Dataset] | FrankenError:
    try:
        return read_data(item.data, **item.options)
    except FrankenError as error:
        return error
