"""The process that the backend runs in: its devices and its threads."""

from enterprise_franken.backend.runtime._devices import default_device, device_name, find_device, on_cpu
from enterprise_franken.backend.runtime._threads import in_parallel, one_blas_thread, workers

__all__ = [
    "default_device",
    "device_name",
    "find_device",
    "in_parallel",
    "on_cpu",
    "one_blas_thread",
    "workers",
]
