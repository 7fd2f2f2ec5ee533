"""Compile with no more optimisation than the code gains from."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax

_LEAN = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA renames its options between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except Exception:  # its exception has changed its class too
        return False
    return True


def lean_jit(
    function: Callable[..., Any], cpu: bool, cpu_options: Mapping[str, Any] | None = None, **keywords: Any
) -> Any:
    """`jax.jit` with less optimisation on a `cpu`, which halves the compile time of an outermost function."""
    wanted = {**_LEAN, **(cpu_options or {})} if cpu else {}
    options: Any = {option: value for option, value in wanted.items() if _is_known(option, value)}
    return jax.jit(function, compiler_options=options or None, **keywords)
