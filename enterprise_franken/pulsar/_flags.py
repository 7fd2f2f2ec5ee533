"""The dictionary that `psr.flags` gives."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np


class Flags(dict[str, np.ndarray]):
    """A pulsar's flags. An entry that is set or removed here is set or removed in the pulsar."""

    def __init__(
        self, values: dict[str, np.ndarray], put: Callable[[str, Any], None], remove: Callable[[str], None]
    ) -> None:
        super().__init__(values)
        self._put, self._remove = put, remove

    def __setitem__(self, name: str, values: Any) -> None:
        self._put(name, values)
        super().__setitem__(name, np.asarray(values))

    def __delitem__(self, name: str) -> None:
        self._remove(name)
        super().__delitem__(name)

    def __ior__(self, other: Any) -> Self:  # type: ignore[override, misc]
        self.update(other)
        return self

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy or a pickle is a plain dictionary."""
        return dict, (dict(self),)

    def update(self, *others: Any, **named: Any) -> None:
        for name, values in dict(*others, **named).items():
            self[name] = values

    def setdefault(self, name: str, values: Any = None) -> np.ndarray:
        if name not in self:
            self[name] = values
        return self[name]

    def pop(self, name: str, *default: Any) -> Any:
        if name in self:
            self._remove(name)
        return super().pop(name, *default)
