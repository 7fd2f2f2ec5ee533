"""Share work between copies of this process.

Python's threads take turns between their calls into LAPACK, so on small matrices two are no faster than
one. A forked process has the model without any copying. Where forking is not safe, the caller uses threads.
"""

import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing import connection
from typing import Any, NoReturn

from enterprise_franken._errors import FrankenError
from enterprise_franken._memory import keep_free_memory

_GLANCE_SECONDS = 0.1


def can_fork() -> bool:
    """Apple's system libraries do not survive it."""
    return sys.platform == "linux"


def _serve(pipe: Any, work: Callable[[int], Any], parent: int) -> NoReturn:
    def watch() -> None:
        """A parent that was killed must not leave its children writing to its folder."""
        while os.getppid() == parent:
            time.sleep(_GLANCE_SECONDS)
        os._exit(1)

    try:
        keep_free_memory()
        threading.Thread(target=watch, daemon=True).start()
        while (number := pipe.recv()) is not None:
            try:
                pipe.send((work(number), None))
            except Exception as error:
                plain = isinstance(error, FrankenError)
                pipe.send((None, error if plain else RuntimeError(traceback.format_exc())))
    finally:
        os._exit(0)


def in_processes(
    work: Callable[[int], Any], count: int, jobs: int, meanwhile: Callable[[], None]
) -> list[Any]:
    """Return [work(0), ..., work(count - 1)] from forked processes, which lack JAX and lose side effects."""
    children: dict[Any, int] = {}
    parent, waiting = os.getpid(), iter(range(count))
    results: list[Any] = [None] * count
    try:
        for _ in range(min(jobs, count)):
            ours, theirs = connection.Pipe()
            with warnings.catch_warnings(action="ignore"):  # Python and JAX warn of their own threads.
                child = os.fork()
            if not child:
                _serve(theirs, work, parent)
            theirs.close()
            children[ours] = child
        busy: dict[Any, int] = {}
        free: list[Any] = list(children)
        while True:
            for pipe, number in zip(free, waiting, strict=False):
                pipe.send(number)
                busy[pipe] = number
            if not busy:
                return results
            free = list[Any](connection.wait(list(busy), _GLANCE_SECONDS))
            for pipe in free:
                results[busy.pop(pipe)], failure = pipe.recv()
                if failure:
                    raise failure
            meanwhile()
    except (EOFError, ConnectionError):
        raise FrankenError(
            "A worker process died, perhaps for lack of memory. Set FRANKEN_THREADS=1."
        ) from None
    finally:
        for pipe, child in children.items():
            os.kill(child, 9)
            os.waitpid(child, 0)
            pipe.close()
