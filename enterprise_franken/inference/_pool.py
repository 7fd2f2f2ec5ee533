"""Run a sampler's work on MPI ranks, worker processes and devices, and stop it on time or on Ctrl-C."""

import contextlib
import math
import mmap
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.backend.runtime import devices_like, on_cpu, one_blas_thread, workers
from enterprise_franken.inference._parallel import Alone, stop_requests
from enterprise_franken.inference._processes import can_fork, in_processes

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# The time between checkpoints, and so about the most work that a kill can lose.
_BLOCK_SECONDS = 10.0
# In operations: less work than this does not repay starting processes.
_WORTH_SHARING = 3e9
# The entries of `WorkerPool.board`: a stop flag, sweeps made, pulsars finished, and pulsars in all.
_STOP, _SWEEPS, _DONE, _DUE = range(4)


class OutOfTime(Exception):
    """The user's `max_minutes` have passed."""


@dataclass(frozen=True)
class WorkerPool:
    """The ranks, cores and devices of a run. Under MPI, every rank makes each call and gets all results."""

    comm: Any
    devices: Sequence[Any]
    jobs: int
    deadline: float
    board: np.ndarray  # a few counts, in memory that forked processes share
    under_mpi: bool
    bar: Any  # None in a worker

    @property
    def device(self) -> Any:
        return self.devices[0]

    def check(self) -> None:
        """Raise `KeyboardInterrupt` or `OutOfTime` if the work is to end here."""
        views = self.comm.allgather((bool(self.board[_STOP]), time.monotonic() > self.deadline))
        interrupted, late = map(any, zip(*views, strict=True))
        if interrupted or late:
            raise KeyboardInterrupt if interrupted else OutOfTime

    def count(self, sweeps: int = 0) -> None:
        self.board[_SWEEPS] += sweeps
        if self.board[_DUE]:
            self.say(f"the noise of {self.board[_DONE]} of {self.board[_DUE]} pulsars is done")
        if self.bar is not None:
            self.bar.update(max(0, int(self.board[_SWEEPS]) - self.bar.n))

    def say(self, status: str) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(status, refresh=False)

    def _forks(self, count: int) -> bool:
        """Whether to fork processes for `count` tasks. Neither MPI nor a GPU's driver allows that."""
        return (
            min(self.jobs, count) > 1 and can_fork() and not self.under_mpi and all(map(on_cpu, self.devices))
        )

    def _shared(self, work: Callable[[_Item], _Result], items: Sequence[_Item], jobs: int) -> list[_Result]:
        rank, size = self.comm.Get_rank(), self.comm.Get_size()
        own = items[rank::size]
        if min(jobs, len(own)) <= 1:
            results = list(map(work, own))
        elif self._forks(len(own)):
            results = in_processes(lambda number: work(own[number]), len(own), jobs, self.count)
        else:
            with ThreadPoolExecutor(jobs) as threads:
                results = list(threads.map(work, own))
        shares = self.comm.allgather(results)
        return [shares[number % size][number // size] for number in range(len(items))]

    def map(self, work: Callable[[_Item], _Result], items: Sequence[_Item], cost: float) -> list[_Result]:
        """Map a pure function, in parallel if its total `cost` in operations repays that."""
        return self._shared(work, items, self.jobs if cost > _WORTH_SHARING else 1)

    def map_pulsars(
        self, work: Callable[[_Item, "WorkerPool"], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Return `work(item, pool)` for each pulsar, where `pool` has one device and some of the cores.

        When that pool's `check` says to stop, `work` must return what it has.
        """
        own = self.devices
        count = len(items[self.comm.Get_rank() :: self.comm.Get_size()])
        pool = replace(self, comm=Alone(), bar=None if self._forks(count) else self.bar)

        def alone(number: int) -> Any:
            jobs = max(1, self.jobs // max(count, 1))
            try:
                result = work(items[number], replace(pool, devices=[own[number % len(own)]], jobs=jobs))
            except FrankenError as error:
                self.board[_STOP] = 1
                return error  # so that every rank raises it
            self.board[_DONE] += 1
            return result

        self.board[[_DONE, _DUE]] = 0, count
        results = self._shared(alone, range(len(items)), max(self.jobs, len(own)))
        self.board[_DUE] = 0
        for result in results:
            if isinstance(result, FrankenError):
                raise result
        return results


@contextlib.contextmanager
def worker_pool(
    comm: Any, device: Any, jobs: int | None = None, max_minutes: float | None = None
) -> Iterator[WorkerPool]:
    deadline = time.monotonic() + 60 * (math.inf if max_minutes is None else max_minutes)
    jobs, board = jobs or workers(), np.frombuffer(mmap.mmap(-1, 32), dtype=np.int64)
    with (
        stop_requests(lambda: board.put(_STOP, 1)),
        one_blas_thread(),
        progress(what="Sampling", unit="sweep", show=comm.Get_rank() == 0) as bar,
    ):
        yield WorkerPool(comm, devices_like(device), jobs, deadline, board, comm.Get_size() > 1, bar)


def now_and_then(save: Callable[[], None], comm: Any) -> Callable[[], None]:
    """Return a function that calls `save` if `_BLOCK_SECONDS` have passed since it last did."""
    last = time.monotonic()

    def maybe() -> None:
        nonlocal last
        if comm.bcast(time.monotonic() >= last + _BLOCK_SECONDS, root=0):
            save()
            last = time.monotonic()

    return maybe
