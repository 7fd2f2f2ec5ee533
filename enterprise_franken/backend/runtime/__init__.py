"""The process that the backend runs in: its devices, its threads and its compiler."""

from enterprise_franken.backend.runtime._compiling import lean_jit
from enterprise_franken.backend.runtime._devices import (
    Device,
    check_against_cpu,
    default_device,
    device_name,
    devices_like,
    find_device,
    on_cpu,
    prefer_device,
)
from enterprise_franken.backend.runtime._fork import Lock, jax_usable, require_jax
from enterprise_franken.backend.runtime._once import once
from enterprise_franken.backend.runtime._threads import in_parallel, one_blas_thread, workers

__all__ = [
    "Device",
    "Lock",
    "check_against_cpu",
    "default_device",
    "device_name",
    "devices_like",
    "find_device",
    "in_parallel",
    "jax_usable",
    "lean_jit",
    "on_cpu",
    "once",
    "one_blas_thread",
    "prefer_device",
    "require_jax",
    "workers",
]
