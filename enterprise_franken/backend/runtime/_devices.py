"""Find the device that JAX computes on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import numpy as np

from enterprise_franken._errors import FrankenError

Device: TypeAlias = jax.Device | None


def find_device(device: str | Device) -> Device:
    """The device with a name such as "cpu", "cuda" or "cuda:1". None stands for JAX's default."""
    if device is None or isinstance(device, jax.Device):
        return device
    match = re.fullmatch(r"([a-z]+)(?::(\d+))?", device.lower()) if isinstance(device, str) else None
    if match is None:
        raise FrankenError(f"{device!r} is not a device. Name one as in cpu, cuda or cuda:1.")
    try:
        return jax.local_devices(backend=match[1])[int(match[2] or 0)]
    except (RuntimeError, IndexError) as error:
        found = ", ".join(dict.fromkeys(map(device_name, [*jax.local_devices(), *_cpus()])))
        advice = " For an NVIDIA GPU, install 'enterprise_franken[cuda]'." * (match[1] in ("cuda", "gpu"))
        raise FrankenError(f"JAX has no {device!r} device here, only {found}.{advice}") from error


def _cpus() -> list[Device]:
    try:
        return list(jax.local_devices(backend="cpu"))
    except RuntimeError:  # JAX_PLATFORMS left it out
        return []


def _resolved(device: Device) -> Any:
    return device or find_device(jax.default_device.value) or jax.local_devices()[0]


def device_name(device: Device) -> str:
    """The name by which `find_device` finds it again, in this process or another."""
    found = _resolved(device)
    return f"{found.platform}:{jax.local_devices(backend=found.platform).index(found)}"


def on_cpu(device: Device) -> bool:
    return bool(_resolved(device).platform == "cpu")


def prefer_device(number: int) -> None:
    """Make one of several devices the default, unless the user has chosen. Each MPI rank takes its own."""
    if jax.default_device.value is None and len(devices := jax.local_devices()) > 1:
        jax.config.update("jax_default_device", devices[number % len(devices)])


def devices_like(device: Device) -> list[Device]:
    """Return the chosen device in a list, or all local devices if none was chosen."""
    if device or jax.default_device.value:
        return [_resolved(device)]
    return list(jax.local_devices())


def check_against_cpu(device: Device, found: Any, expected: Any) -> None:
    """Refuse a device whose log-likelihoods, `found`, are not the CPU's."""
    if not np.allclose(found, expected, rtol=1e-9, atol=1e-2):
        raise FrankenError(
            f"{device_name(device)} gives the log-likelihoods {np.ravel(found)} where the CPU gives "
            f"{np.ravel(expected)}, so its results cannot be trusted. Check its driver and its support of "
            'float64, or use device="cpu" (--device cpu).'
        )


@contextmanager
def default_device(device: str | Device) -> Iterator[None]:
    """Make `device` JAX's default in every thread; `jax.default_device` reaches only its own."""
    before = jax.default_device.value
    jax.config.update("jax_default_device", find_device(device) or before)
    try:
        yield
    finally:
        jax.config.update("jax_default_device", before)
