"""Give back the memory of finished work, so that it does not add to the peak of the next."""

import ctypes
import gc
import sys
from contextlib import suppress


def return_free_memory(*, cycles: bool = False) -> None:
    """enterprise's models are full of `cycles`. The search for them takes tenths of a second."""
    if cycles:
        gc.collect()
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    # glibc keeps what a thread allocated for that thread. Other C libraries lack this function.
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_free_memory() -> None:
    """For a short-lived worker, whose large arrays would otherwise get new pages again and again."""
    with suppress(AttributeError):
        for option, size in ((-1, 2**28), (-3, 2**25)):  # glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, size)
