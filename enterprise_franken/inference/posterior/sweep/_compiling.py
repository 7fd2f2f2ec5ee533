"""Compile the sweep, and keep its code only where that is small."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from enterprise_franken.backend.runtime import lean_jit
from enterprise_franken.inference.posterior.sweep._sweep import sweep
from enterprise_franken.inference.posterior.target import Target

# In operations. The code of such a model takes hundreds of megabytes.
_LARGE = 1e8
# XLA's library of kernels is the faster for products, but far slower for a small sum.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def _compiled(cpu: bool) -> Callable[..., Any]:
    return lean_jit(partial(sweep), cpu, _CPU_OPTIONS, donate_argnames="chains")


_kept = cache(_compiled)


def compiled_sweep(cpu: bool, target: Target) -> Callable[..., Any]:
    """Models of one shape share their code, but that of a large one is freed with its chains."""
    return (_kept if target.work[:, 0].sum() < _LARGE else _compiled)(cpu)
