"""Blocked Metropolis-Hastings sweeps in compiled JAX, and their tuning. Start at `_sweep.sweep`."""

from enterprise_franken.inference.posterior.sweep._compiling import compiled_sweep
from enterprise_franken.inference.posterior.sweep._sweep import Chain, Kernel, Model
from enterprise_franken.inference.posterior.sweep._tuning import Experience, first_kernel, tune

__all__ = ["Chain", "Experience", "Kernel", "Model", "compiled_sweep", "first_kernel", "tune"]
