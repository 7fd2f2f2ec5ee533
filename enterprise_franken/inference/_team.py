"""Who does a sampler's work, and when it must stop: MPI ranks, threads, a device, a clock and Ctrl-C."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.backend.runtime import devices_like, one_blas_thread, workers
from enterprise_franken.inference._parallel import Alone, stop_requests

_Item, _Result = TypeVar("_Item"), TypeVar("_Result")
# What a kill can lose.
_BLOCK_SECONDS = 10.0


class OutOfTime(Exception):
    """The user's `max_minutes` have passed."""


@dataclass(frozen=True)
class Team:
    """Under MPI, every rank makes the same calls, and gets the results of all."""

    comm: Any
    devices: Sequence[Any]
    jobs: int
    deadline: float
    interrupted: threading.Event
    pool: ThreadPoolExecutor
    bar: Any

    @property
    def device(self) -> Any:
        return self.devices[self.comm.Get_rank() % len(self.devices)]

    def check(self) -> None:
        """Raise `KeyboardInterrupt` or `OutOfTime` if the work is to end here."""
        views = self.comm.allgather((self.interrupted.is_set(), time.monotonic() > self.deadline))
        interrupted, late = map(any, zip(*views, strict=True))
        if interrupted or late:
            raise KeyboardInterrupt if interrupted else OutOfTime

    def count(self, sweeps: int) -> None:
        self.bar.update(sweeps)

    def say(self, status: str) -> None:
        self.bar.set_postfix_str(status, refresh=False)

    def _shared(
        self, pool: ThreadPoolExecutor, work: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        rank, size = self.comm.Get_rank(), self.comm.Get_size()
        shares = self.comm.allgather(list(pool.map(work, items[rank::size])))
        return [shares[number % size][number // size] for number in range(len(items))]

    def map(self, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """For short work, which does not call on the team."""
        return self._shared(self.pool, work, items)

    def each_alone(self, work: Callable[[_Item, "Team"], _Result], items: Sequence[_Item]) -> list[_Result]:
        """For long work. Each item gets a team of one rank and one device, which shares the threads.

        When that team says to stop, `work` must return what it has.
        """
        own = self.devices if self.comm.Get_size() == 1 else [self.device]

        def alone(number: int) -> Any:
            try:
                return work(items[number], replace(self, comm=Alone(), devices=[own[number % len(own)]]))
            except Exception as error:
                self.interrupted.set()
                if isinstance(error, FrankenError):
                    return error  # so that every rank raises it
                raise

        with ThreadPoolExecutor(max(self.jobs, len(own))) as pool:
            results = self._shared(pool, alone, range(len(items)))
        for result in results:
            if isinstance(result, FrankenError):
                raise result
        return results


@contextlib.contextmanager
def team_of(
    comm: Any, device: Any, jobs: int | None = None, max_minutes: float | None = None
) -> Iterator[Team]:
    deadline = time.monotonic() + 60 * (math.inf if max_minutes is None else max_minutes)
    jobs = jobs or workers()
    with (
        stop_requests() as interrupted,
        one_blas_thread(),
        ThreadPoolExecutor(jobs) as pool,
        progress(what="Sampling", unit="sweep", show=comm.Get_rank() == 0) as bar,
    ):
        yield Team(comm, devices_like(device), jobs, deadline, interrupted, pool, bar)


def now_and_then(save: Callable[[], None], comm: Any) -> Callable[[], None]:
    """A function that calls `save` if a block of time has passed since it last did."""
    last = time.monotonic()

    def maybe() -> None:
        nonlocal last
        if comm.bcast(time.monotonic() >= last + _BLOCK_SECONDS, root=0):
            save()
            last = time.monotonic()

    return maybe
