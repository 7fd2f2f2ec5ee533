"""par/tim pairs to Datasets: from the cache, in this process, or in several."""

import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._progress import progress
from enterprise_franken.readers._dataset import Dataset, DatasetInfo, Provenance, checksum
from enterprise_franken.readers.formats._objects import dataset_from_values
from enterprise_franken.readers.partim import _cache
from enterprise_franken.readers.partim._checks import check
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._offline import clock_folder, leave_no_trace, work_offline
from enterprise_franken.readers.partim._par import read_par
from enterprise_franken.readers.partim._pint import time_with_pint
from enterprise_franken.readers.partim._tempo2 import time_with_tempo2
from enterprise_franken.readers.partim._tim import read_tim
from enterprise_franken.readers.partim._timing import Options, Timing

PathLike = str | os.PathLike[str]
_Doubts = dict[str, list[DatasetInfo]]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class _ParsedPair:
    par: Path
    tim: Path
    options: Options
    files: Files
    checksums: dict[str, str]
    #: None if the result cannot be stored.
    key: str | None

    @classmethod
    def of(cls, par: PathLike, tim: PathLike, pulsar_kwargs: Mapping[str, Any]) -> "_ParsedPair":
        options = Options.of(**pulsar_kwargs)
        files = Files(Path(par), Path(tim))
        checksums = {str(path): checksum(path) for path in files.texts}
        key = None if options.keep else _cache.cache_key(files, options)
        return cls(Path(par), Path(tim), options, files, checksums, key)

    @property
    def lines(self) -> int:
        """The lines of all its files, with which the time that it takes grows."""
        return sum(text.count("\n") for text in self.files.texts.values())

    def cached(self) -> Timing | None:
        return _cache.load(self.key) if self.key else None

    def remember(self, timing: Timing) -> Timing:
        if self.key and not timing.provisional:
            _cache.store(self.key, timing)
        return timing


def read_partim(par: PathLike, tim: PathLike, **pulsar_kwargs: Any) -> Dataset:
    """Read a par/tim pair as tempo2 would, with the options of enterprise's `Pulsar`."""
    pair = _ParsedPair.of(par, tim, pulsar_kwargs)
    doubts: _Doubts = {}
    dataset = _dataset(pair, pair.cached() or pair.remember(_time(pair, clock_folder())), doubts)
    _warn(doubts)
    return dataset


def read_pairs(
    requests: Sequence[tuple[PathLike, PathLike, Mapping[str, Any]]], jobs: int, *, show_progress: bool
) -> Iterator[tuple[int, Dataset | FrankenError]]:
    """Read many pairs in up to `jobs` processes, yielding each one's index and outcome as it finishes."""
    pending = {}
    doubts: _Doubts = {}
    for index, request in enumerate(requests):
        try:
            pair = _ParsedPair.of(*request)
            if pair.options.keep:
                yield index, read_partim(pair.par, pair.tim, **request[2])
            elif timing := pair.cached():
                yield index, _dataset(pair, timing, doubts)
            else:
                pending[index] = pair
        except FrankenError as error:
            yield index, error
    # Counted in pulsars, the time left would be far too long, since the largest go first.
    total = sum(pair.lines for pair in pending.values())
    with progress(
        what="Timing par/tim files", unit="line", total=total, show=show_progress and total > 0
    ) as bar:
        for index, outcome in _time_all(pending, min(jobs, len(pending))):
            bar.update(pending[index].lines)
            if isinstance(outcome, FrankenError):
                yield index, outcome
                continue
            try:
                yield index, _dataset(pending[index], pending[index].remember(outcome), doubts)
            except FrankenError as error:
                yield index, error
    _warn(doubts)


def _warn(doubts: _Doubts) -> None:
    """Warn once of each doubt, however many pulsars share it."""
    for doubt, found in sorted(doubts.items()):
        first, *others = sorted(found, key=str)
        also = f" The same holds for {', '.join(info.name for info in others)}." if others else ""
        warnings.warn(f"{first}: {doubt}.{also}", FrankenWarning, stacklevel=3)


def _time_all(pairs: dict[int, _ParsedPair], jobs: int) -> Iterator[tuple[int, Timing | FrankenError]]:
    if jobs <= 1:
        yield from ((index, _attempt(pair, clock_folder())) for index, pair in pairs.items())
        return
    largest_first = sorted(pairs, key=lambda index: -pairs[index].lines)
    pool = workers(jobs)
    finished = False
    try:
        futures = {pool.submit(_attempt, pairs[index], clock_folder()): index for index in largest_first}
        for future in as_completed(futures):
            index = futures.pop(future)
            try:
                yield index, future.result()
            except BrokenExecutor:
                cause = "a worker process died, perhaps for lack of memory. Try jobs=1 (--jobs 1)"
                yield index, FrankenError(f"{pairs[index].par} was not read: {cause}.")
        finished = True
    finally:
        pool.shutdown(kill_workers=not finished)


def workers(jobs: int) -> Any:
    # Unlike multiprocessing, loky neither forks nor runs the user's script again in each worker.
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(jobs, initializer=_end_with, initargs=(os.getpid(),), env=_ONE_THREAD)


def _end_with(parent: int) -> None:
    """Make a worker end when its parent does. After `kill -9`, it would wait for work for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        leave_no_trace()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _attempt(pair: _ParsedPair, clock_dir: Path | None) -> Timing | FrankenError:
    try:
        return _time(pair, clock_dir)
    except FrankenError as error:
        return error


def _time(pair: _ParsedPair, clock_dir: Path | None) -> Timing:
    par = read_par(pair.par, pair.files)
    tim = read_tim(pair.tim, pair.files, par)
    work_offline(clock_dir)
    if pair.options.timing_package == "tempo2":
        timing = time_with_tempo2(par, tim, pair.tim, pair.files, pair.options)
    else:
        timing = time_with_pint(par, tim, pair.options)
    timing.noise_lines = tim.noise_lines
    timing.drop_empty_columns()
    check(par, tim, timing)
    return timing


def _dataset(pair: _ParsedPair, timing: Timing, doubts: _Doubts) -> Dataset:
    options = {name: value for name, value in asdict(pair.options).items() if name != "keep"}
    provenance = Provenance(
        files=pair.checksums,
        options=options | {"offline": clock_folder() is not None},
        adaptations=tuple(timing.notes),
        ephemeris=timing.ephemeris,
        clock=timing.clock,
    )
    dataset = dataset_from_values(timing.arrays | timing.about | {"flags": timing.flags}, provenance)
    for doubt in timing.doubts:
        doubts.setdefault(doubt, []).append(dataset.info)
    return dataset.updated(
        warnings=tuple(f"{dataset.info}: {doubt}." for doubt in timing.doubts),
        par_text="\n".join([pair.files.texts[pair.par], *timing.noise_lines]),
        par=replace(read_par(pair.par, pair.files), taken_for_tempo2=timing.taken_for_tempo2),
        observer=timing.arrays.get("observer"),
        solar_wind=timing.solar_wind,
        attachments=timing.attachments | {"planets": pair.options.planets},
    )
