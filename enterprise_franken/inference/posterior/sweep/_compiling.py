"""Compile the sweep with no more optimisation than it gains from."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from enterprise_franken.inference.posterior.sweep._sweep import start, sweep


@cache
def _is_known(option: str, value: int) -> bool:
    """XLA renames its options between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except Exception:  # its exception has changed its class too
        return False
    return True


def _cpu_options(level: int) -> dict[str, Any]:
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


@cache
def compiled_steps(cpu: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`start` and `sweep`. On a CPU their time is in LAPACK, so a lower level only halves the compilation."""
    once, often = (_cpu_options(level) if cpu else None for level in (0, 1))
    return jax.jit(start, compiler_options=once), jax.jit(
        sweep, donate_argnames="chains", compiler_options=often
    )
