"""Small adapters between stored values and enterprise's parameters and selections."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from enterprise.signals import parameter, selections


def selection_of(masks: Mapping[str, np.ndarray]) -> Any:
    """An enterprise selection that returns the given (n_toa,) masks."""

    def select(toas: np.ndarray) -> dict[str, np.ndarray]:
        return dict(masks)

    return selections.Selection(select)


def fixed_or_free(fixed: Mapping[str, float], prior: Callable[[str], Any]) -> type:
    """A parameter class whose instances are constants if their name is in `fixed`, and follow `prior` if not.

    An enterprise signal takes one class for all its backends. Splitting the backends over two signals
    is no way out, because enterprise cannot add two ECORR kernels.
    """

    def choose(cls: type, name: str) -> Any:
        return parameter.Constant(fixed[name])(name) if name in fixed else prior(name)

    return type("FixedOrFree", (parameter.ConstantParameter,), {"__new__": choose})


def renamed(signal: Any, signal_id: str) -> Any:
    """`signal` under another id, so that a pulsar can have two of a kind with the usual parameter names."""
    return type(signal)(signal.__name__, (signal,), {"signal_id": signal_id})
