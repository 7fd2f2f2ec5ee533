"""Datasets to a `Solution`: from the cache, in this process, or in several."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import Dataset
from enterprise_franken.readers.partim import _cache
from enterprise_franken.readers.partim._load import workers
from enterprise_franken.readers.partim._offline import clock_fingerprint, clock_folder
from enterprise_franken.readers.partim._timing import Timing
from enterprise_franken.readers.shared_timing._links import Link, Linked, Solution
from enterprise_franken.readers.shared_timing._solve import Pair, solve
from enterprise_franken.readers.shared_timing._standards import Standards

# A new process spends as long importing PINT as these many pulsars take.
_PULSARS_FOR_A_WORKER = 3


def why_apart(dataset: Dataset) -> str | None:
    """Why a dataset cannot be linked to others, if it cannot."""
    if dataset.par is None:
        return "it was not given as par and tim files"
    if dataset.observer is None:
        return "it was timed with tempo2, and sharing needs PINT"
    return None


@dataclass(frozen=True)
class _LinkRequest:
    pairs: list[Pair]
    reference: int | None
    key: str

    @classmethod
    def of(cls, datasets: Sequence[Dataset], reference: str | None) -> "_LinkRequest":
        pairs = list(map(_pair, datasets))
        chosen = next((at for at, dataset in enumerate(datasets) if dataset.info.label == reference), None)
        digest = hashlib.sha256(repr((chosen, clock_fingerprint(), _cache._software(), _software())).encode())
        for pair in pairs:
            digest.update(
                repr((pair.par.values, pair.par.rows, pair.par.units, pair.standards, pair.weight)).encode()
            )
            digest.update(np.column_stack([pair.toas, pair.stoas, pair.observer]).tobytes())
        return cls(pairs, chosen, digest.hexdigest())


def _pair(dataset: Dataset) -> Pair:
    assert dataset.par and dataset.stoas is not None and dataset.observer is not None
    weight = float(np.sum(dataset.toaerrs**-2))
    return Pair(dataset.par, _standards(dataset), weight, dataset.toas, dataset.stoas, dataset.observer)


def _standards(dataset: Dataset) -> Standards:
    return Standards(dataset.info.provenance.ephemeris or "", dataset.info.provenance.clock or "")


@cache
def _software() -> str:
    return hashlib.sha256(
        b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
    ).hexdigest()


class Linker:
    """Links the par/tim datasets of one pulsar after another.

    Args:
        reference: The label of the dataset to take as the reference. Without it, the longest is taken.
    """

    def __init__(self, reference: str | None = None) -> None:
        self.reference = reference
        self._ready: dict[str, Timing] = {}

    def check_reference(self, datasets: Iterable[Dataset]) -> None:
        """Refuse a reference that is the label of none of the datasets that can be linked."""
        labels = sorted({dataset.info.label for dataset in datasets if not why_apart(dataset)})
        if self.reference is not None and self.reference not in labels:
            raise FrankenError(
                f"The reference must be the label of a par/tim dataset, not {self.reference!r}. "
                f"There are: {', '.join(labels) or 'none'}."
            )

    def prepare(self, groups: Iterable[Sequence[Dataset]], jobs: int) -> Iterator[None]:
        """Do the slow part for many pulsars in up to `jobs` processes, and yield as each one ends."""
        pending = []
        for group in groups:
            request = _LinkRequest.of(group, self.reference)
            if solved := _cache.load(request.key):
                self._ready[request.key] = solved
                yield
            else:
                pending.append(request)
        jobs = min(jobs, len(pending) // _PULSARS_FOR_A_WORKER)
        # `link` meets any failure again, and is the one to report it.
        if jobs <= 1:
            for request in pending:
                with suppress(FrankenError):
                    self._keep(request, solve(request.pairs, request.reference, clock_folder()))
                yield
            return
        pool = workers(jobs)
        running = {pool.submit(solve, one.pairs, one.reference, clock_folder()): one for one in pending}
        try:
            for future in as_completed(running):
                request = running.pop(future)
                with suppress(FrankenError, BrokenExecutor):
                    self._keep(request, future.result())
                yield
        finally:
            pool.shutdown(kill_workers=bool(running))

    def _keep(self, request: _LinkRequest, solved: Timing) -> None:
        self._ready[request.key] = solved
        _cache.store(request.key, solved)

    def link(self, datasets: Sequence[Dataset]) -> Solution:
        """Link two datasets or more, of which none has a `why_apart`."""
        request = _LinkRequest.of(datasets, self.reference)
        solved = self._ready.pop(request.key, None) or _cache.load(request.key)
        if solved is None:
            solved = solve(request.pairs, request.reference, clock_folder())
            _cache.store(request.key, solved)
        reference, orbit = solved.about["reference"], solved.about["orbit_from"]
        return Solution(
            [_linked(dataset, solved, at) for at, dataset in enumerate(datasets)],
            period=solved.about["period"],
            reference=datasets[reference].info.label,
            orbit_from=None if orbit is None else datasets[orbit].info.label,
        )


def _linked(dataset: Dataset, solved: Timing, at: int) -> Linked:
    pair, arrays = solved.about["pairs"][at], solved.arrays
    links = {
        part: Link(
            tuple(replaces), tuple(names), arrays[f"{at} {part} columns"], arrays[f"{at} {part} shift"]
        )
        for part, (replaces, names) in pair["links"].items()
    }
    old, new = _standards(dataset), Standards(solved.ephemeris or "", solved.clock or "")
    if old != new:
        dataset = dataset.updated(
            residuals=dataset.residuals + arrays[f"{at} retiming"],
            ephemeris=new.ephemeris,
            clock=new.clock,
            adaptations=(*dataset.info.provenance.adaptations, f"moved from {old} to {new}, to share timing"),
        )
    return Linked(dataset, links, pair["apart"])
