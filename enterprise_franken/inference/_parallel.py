"""Running among other processes: MPI ranks and signals."""

import contextlib
import io
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from enterprise_franken._errors import FrankenError
from enterprise_franken._launcher import is_launched, rank_on_node, ranks_launched
from enterprise_franken.backend.runtime import prefer_device

_T = TypeVar("_T")


class Alone:
    """A serial stand-in for an MPI communicator: it has one rank, and needs no MPI library."""

    def Get_rank(self) -> int:
        return 0

    def Get_size(self) -> int:
        return 1

    def bcast(self, value: _T, root: int = 0) -> _T:
        return value

    def allgather(self, value: _T) -> list[_T]:
        return [value]


def world() -> Any:
    """Return the communicator of all ranks under mpiexec, and otherwise `Alone()`, without loading MPI."""
    comm = communicator() if is_launched() or "mpi4py.MPI" in sys.modules else Alone()
    return comm if comm.Get_size() > 1 else Alone()


def communicator() -> Any:
    """PTMCMCSampler's MPI world, which is a stand-in of one rank if mpi4py is not installed."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            from PTMCMCSampler.PTMCMCSampler import MPI
    except RuntimeError as error:
        raise FrankenError(
            "mpi4py is installed but finds no MPI library. Load your cluster's MPI module, "
            "or run 'pip install mpich'."
        ) from error
    if (launched := ranks_launched()) > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise FrankenError(
            f"{launched} processes were started, but they cannot see each other. Install "
            "'enterprise_franken[mpi]', and use the mpiexec of the MPI library that mpi4py loads."
        )
    if MPI.COMM_WORLD.Get_size() > 1:
        prefer_device(rank_on_node())
    return MPI.COMM_WORLD


def on_first_rank(comm: Any, work: Callable[[], _T]) -> _T:
    """Do `work` on rank 0. Every rank then returns its result, or raises its error."""
    outcome: Any = None
    if comm.Get_rank() == 0:
        try:
            outcome = work()
        except (FrankenError, OSError) as error:
            outcome = FrankenError(str(error))
    outcome = comm.bcast(outcome, root=0)
    if isinstance(outcome, FrankenError):
        raise outcome
    return outcome


@contextlib.contextmanager
def abort_together(comm: Any, spare: Any = ()) -> Iterator[None]:
    """Abort all ranks if this one raises anything but `spare`: the rest would wait for it for ever."""
    try:
        yield
    except spare:
        raise
    except BaseException:
        if comm.Get_size() > 1:
            traceback.print_exc()
            comm.Abort(1)
        raise


@contextlib.contextmanager
def stop_requests(also: Callable[[], None] = lambda: None) -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into an event, so that the run can save. A second acts as usual."""
    requested = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}

    def request(number: int, _: Any) -> None:
        requested.set()
        also()
        signal.signal(number, usual[signal.Signals(number)])

    for number in usual:
        signal.signal(number, request)
    try:
        yield requested
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
