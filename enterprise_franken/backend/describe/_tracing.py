"""Run a NumPy function under JAX tracing, without changing it or its module.

A copy of the function gets globals in which `numpy` is a stand-in. The stand-in calls NumPy
when its arguments are concrete and `jax.numpy` when any is traced.
"""

import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.describe._twins import TRACEABLE


def is_traced(*values: Any) -> bool:
    """Whether any value, or any item in one, is a JAX array or tracer."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def spread(values: Any, mask: np.ndarray, into: Any) -> Any:
    """Return `into` with the rows in `mask` set to `values`."""
    if is_traced(values, into):
        return jnp.broadcast_to(values, into.shape) if mask.all() else jnp.asarray(into).at[mask].set(values)
    into[mask] = values
    return into


def _either(concrete: Any, traced: Any) -> Any:
    if isinstance(concrete, types.ModuleType):
        return _Numpy(concrete, traced)
    if traced is None or isinstance(concrete, type) or not callable(concrete):
        return concrete
    return lambda *args, **kwargs: (traced if is_traced(args, kwargs) else concrete)(*args, **kwargs)


class _Numpy:
    def __init__(self, concrete: types.ModuleType, traced: Any) -> None:
        self._modules = concrete, traced

    def __getattr__(self, name: str) -> Any:
        concrete, traced = self._modules
        return _either(getattr(concrete, name), getattr(traced, name, None))


def rewrite(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of `function` that JAX can trace, if its code allows that."""
    if not isinstance(function, types.FunctionType):
        return function
    origin = f"{function.__module__}.{function.__qualname__}"
    scope = dict(function.__globals__)
    for name, value in function.__globals__.items():
        if value is np:
            scope[name] = _Numpy(np, jnp)
        elif isinstance(value, np.ufunc):
            scope[name] = _either(value, getattr(jnp, value.__name__, None))
        elif isinstance(value, types.FunctionType) and name in function.__code__.co_names:
            scope[name] = _rewritten_if_traced(value)
    twin = types.FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return TRACEABLE[origin](function) if origin in TRACEABLE else twin


def _rewritten_if_traced(function: Any) -> Callable[..., Any]:
    is_enterprise_wrapper = function.__globals__ is vars(sys.modules["enterprise.signals.parameter"])
    inner = getattr(function, "__wrapped__", function) if is_enterprise_wrapper else function
    return lambda *args, **kwargs: (rewrite(inner) if is_traced(args, kwargs) else function)(*args, **kwargs)
