"""Use a CPU's cores on different pulsars, not inside each small factorisation.

BLAS threads gain nothing on a pulsar's matrices, and afterwards spin on the cores that XLA needs.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls)
from threadpoolctl import LibController, ThreadpoolController

from enterprise_franken._errors import FrankenError

_MOST_WORKERS = 8
_Result = TypeVar("_Result")
_limiting = threading.Lock()
_allowed: list[int] = []  # BLAS's numbers of threads, while `one_blas_thread` has them at one


@cache
def _libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_WORKERS - 1, thread_name_prefix="enterprise_franken")


def _after_fork() -> None:
    """A child has none of the pool's threads, nor the one that held the limit."""
    global _limiting
    _limiting = threading.Lock()
    _allowed.clear()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def workers() -> int:
    """Return the number of cores to use: `FRANKEN_THREADS`, or else as many as BLAS may use, up to 8."""
    if wanted := os.environ.get("FRANKEN_THREADS"):
        if not (wanted.isdecimal() and int(wanted) > 0):
            raise FrankenError(f"FRANKEN_THREADS must be a number of threads, such as 4, not {wanted!r}.")
        return int(wanted)
    # Apple's Accelerate does not say how many threads it uses.
    counts = list(_allowed) or [library.get_num_threads() or 1 for library in _libraries()]
    return min(_MOST_WORKERS, max(counts, default=os.cpu_count() or 1))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    limiting = _limiting
    if not limiting.acquire(blocking=False):  # another thread has set the limit, and will lift it
        yield
        return
    before = [(library, library.get_num_threads()) for library in _libraries()]
    try:
        _allowed[:] = [count or 1 for _, count in before]
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)
        _allowed.clear()
        limiting.release()


def in_parallel(tasks: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Run each task in a thread of its own. A task must wait for its JAX results."""
    with one_blas_thread():
        others = [_pool().submit(task) for task in tasks[1:]]
        try:
            return [task() for task in tasks[:1]] + [other.result() for other in others]
        except BaseException:
            wait(others)
            raise
