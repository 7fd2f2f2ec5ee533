"""Where realisations run: in a pool of processes, or on the ranks of an MPI job."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, cast

from enterprise_franken._errors import FrankenError
from enterprise_franken._launcher import is_launched, ranks_launched
from enterprise_franken.study._settings import StudySettings


def _configure_xla() -> None:
    """XLA reads these when it first computes."""
    os.environ["PJRT_NPROC"] = "1"  # the size of its thread pool
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share a GPU


def check_device(device: str) -> None:
    """Raise a `FrankenError` if this worker has no such device."""
    _configure_xla()
    from enterprise_franken.backend import find_device

    find_device(device)


def work(settings: StudySettings, index: int, device: str | None = None) -> dict[str, Any]:
    """Run one realisation on one thread, so that its rounding does not depend on the machine's cores."""
    _configure_xla()
    from threadpoolctl import threadpool_limits

    from enterprise_franken.backend.runtime import default_device
    from enterprise_franken.study._realization import run_realization

    # enterprise makes classes by the thousand, and by default Python looks for cycles every 700 objects.
    gc.set_threshold(100_000)
    gc.collect()
    with threadpool_limits(1), default_device(device):
        return run_realization(settings, index)


def _follow_parent() -> None:
    """End this worker when the study ends, even by kill -9, and leave Ctrl-C to the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _mpi_world() -> Any:
    """The MPI world if this process is one of several, else None."""
    if not is_launched():
        return None
    try:
        from mpi4py import MPI

        size = MPI.COMM_WORLD.Get_size()
    except (ImportError, RuntimeError):
        size = 0
    if size < ranks_launched():
        raise FrankenError(
            "The study was started by an MPI launcher, but its processes cannot see each other. Install"
            " 'enterprise_franken[mpi]', and use the mpiexec of the MPI library that mpi4py loads."
        )
    return MPI.COMM_WORLD if size > 1 else None


@contextmanager
def executor(workers: int | None) -> Iterator[Executor | None]:
    """Yield the executor. Under MPI, every rank but the first works inside this call and gets None."""
    if (world := _mpi_world()) is not None:
        from mpi4py.futures import MPICommExecutor

        with MPICommExecutor(world) as ranks:
            yield cast(Executor | None, ranks)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    others = set(multiprocessing.active_children())
    # JAX has threads, so a fork could deadlock.
    pool = ProcessPoolExecutor(workers or cores, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
