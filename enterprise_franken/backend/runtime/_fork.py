"""Stay right in a forked process, which has its parent's memory but none of its threads.

JAX would wait there for ever for its thread pool, and so would anyone for a lock that was held.
"""

import os
import threading
import weakref

from jax._src.xla_bridge import backends_are_initialized

from enterprise_franken._errors import FrankenError

_jax_had_started = _jax_lost_its_threads = False
_locks: "weakref.WeakSet[Lock]" = weakref.WeakSet()


def jax_usable() -> bool:
    """False in a process that was forked after JAX had started."""
    return not _jax_lost_its_threads


def require_jax(work: str) -> None:
    """Refuse `work` where JAX would hang."""
    if _jax_lost_its_threads:
        raise FrankenError(
            f"{work} needs JAX, which cannot run in a process that was forked after JAX had started. "
            "Start the workers with multiprocessing.get_context('spawn'), or make the pool before the "
            "first model is evaluated. On a CPU, get_lnlikelihood and get_lnprior work in any process."
        )


class Lock:
    """A reentrant lock that is free in a forked child. What it guards must survive an interruption."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


def _before_fork() -> None:
    # Asked in the parent, because the answer takes a lock of JAX's.
    global _jax_had_started
    _jax_had_started = _jax_lost_its_threads or backends_are_initialized()


def _in_child() -> None:
    global _jax_lost_its_threads
    _jax_lost_its_threads = _jax_had_started
    for lock in _locks:
        lock._lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
