"""Compile a sweep for a device other than the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np


class DeviceRandom:
    """JAX's random numbers, behind the methods of NumPy's `Generator` that the moves use."""

    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def _next(self) -> jax.Array:
        self._key, key = jax.random.split(self._key)
        return key

    def random(self, size: tuple[int, ...]) -> jax.Array:
        return jax.random.uniform(self._next(), size, minval=2.0**-53)

    def standard_normal(self, size: tuple[int, ...]) -> jax.Array:
        return jax.random.normal(self._next(), size)


def with_seed(sweep: Callable[..., Any]) -> Callable[..., Any]:
    """The sweep as a pure function of two 32-bit numbers and its arrays."""
    return lambda seed, *arrays: tuple(sweep(DeviceRandom(jax.random.wrap_key_data(seed)), *arrays))


class Compiler:
    """Compiles a function with its constant arrays as arguments, so new proposals seldom need new code."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._programs: dict[str, Any] = {}

    def __call__(self, function: Callable[..., Any], *example: Any) -> Callable[..., list[Any]]:
        traced = jax.make_jaxpr(function)(*example)
        program = self._programs.setdefault(
            str(traced.jaxpr), jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr))
        )
        arrays = jax.device_put(traced.consts, self._device)
        return lambda *arguments: jax.device_get(program(arrays, *jax.device_put(arguments, self._device)))

    def sweep(self, sweep: Callable[..., Any], *example: Any) -> Callable[..., list[Any]]:
        """Compile a function whose first argument is a NumPy `Generator`, which then only seeds JAX's."""
        code = self(with_seed(sweep), np.zeros(2, np.uint32), *example)
        return lambda rng, *arrays: code(rng.integers(2**32, size=2, dtype=np.uint32), *arrays)
