"""The private arrays of enterprise's pulsars, which a saved pulsar holds packed until someone uses them."""

from typing import Any

import numpy as np

from enterprise_franken.readers import CodedText, TrimmedColumns


def unpacked(held: Any) -> Any:
    """Return an array, or a dictionary of arrays, in the ordinary form."""
    if isinstance(held, dict):
        return {name: unpacked(values) for name, values in held.items()}
    return np.asarray(held) if isinstance(held, CodedText | TrimmedColumns) else held


class UnpackedOnUse:
    """An attribute that is unpacked for good when it is read, since scripts and filters edit it in place."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, psr: Any, owner: type | None = None) -> Any:
        if psr is None:
            return self
        if self._name not in vars(psr):
            raise AttributeError(self._name)
        held = vars(psr)[self._name]
        if isinstance(held, dict):
            # The same dictionary, because a filter reads this attribute while it loops over the keys.
            held.update(unpacked(held))
        else:
            held = vars(psr)[self._name] = unpacked(held)
        return held

    def __set__(self, psr: Any, value: Any) -> None:
        vars(psr)[self._name] = value
