"""A kernel computes with JAX if it is given a JAX array, and otherwise with NumPy."""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array


def namespace(array: Array) -> ModuleType:
    """`numpy` or `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp
