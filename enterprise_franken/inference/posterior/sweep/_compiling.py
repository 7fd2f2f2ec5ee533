"""Compile the sweep with no more optimisation than it gains from."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax

from enterprise_franken.inference.posterior.sweep._sweep import sweep
from enterprise_franken.inference.posterior.target import Target

# In operations. The code of such a model takes hundreds of megabytes.
_LARGE = 1e8


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA renames its options between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except Exception:  # its exception has changed its class too
        return False
    return True


def _compiled(cpu: bool) -> Callable[..., Any]:
    """On a CPU its time is in LAPACK, so a lower level of optimisation only halves the compilation."""
    wanted: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
    # Its library of kernels is the faster for products, but far slower for a small sum.
    wanted["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    options: Any = {option: value for option, value in wanted.items() if cpu and _is_known(option, value)}
    return jax.jit(partial(sweep), donate_argnames="chains", compiler_options=options or None)


_kept = cache(_compiled)


def compiled_sweep(cpu: bool, target: Target) -> Callable[..., Any]:
    """Models of one shape share their code, but that of a large one is freed with its chains."""
    return (_kept if target.work[:, 0].sum() < _LARGE else _compiled)(cpu)
