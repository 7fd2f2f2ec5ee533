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
