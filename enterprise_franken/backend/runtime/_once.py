"""Attributes that are computed on first use."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from enterprise_franken.backend.runtime._fork import Lock

_Value = TypeVar("_Value")


class once(Generic[_Value]):
    """A `cached_property` that one thread computes while the others wait.

    The standard one has no lock from Python 3.12, and before that one for all instances, which a fork keeps.
    """

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return cast(_Value, self)
        state, busy = vars(instance), f"_computing_{self._name}"
        with state.setdefault(busy, Lock()):
            try:
                if self._name not in state:
                    state[self._name] = self._compute(instance)
            finally:
                state.pop(busy, None)  # a lock would keep the instance from being pickled
        return state[self._name]
