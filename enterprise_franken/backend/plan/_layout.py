"""Where each free parameter sits in the vector."""

from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from enterprise.signals import parameter
from numpy.typing import ArrayLike

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import Params
from enterprise_franken.backend.kernels import Array, Scalars


class Layout:
    """The order of a PTA's free parameters, which is enterprise's."""

    def __init__(self, params: Sequence[parameter.Parameter]) -> None:
        self.names: list[str] = []
        self._places: dict[str, int | slice] = {}
        for param in params:
            start, size = len(self.names), param.size or 1
            self._places[param.name] = slice(start, start + size) if size > 1 else start
            self.names += [f"{param.name}_{i}" for i in range(size)] if param.size else [param.name]
        self.size = len(self.names)
        self._all = np.arange(self.size)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def indices(self, names: Iterable[str]) -> np.ndarray:
        """The positions of the named parameters, a vector-valued one taking several."""
        found = [np.atleast_1d(self._all[self._places[name]]) for name in names]
        return np.concatenate(found) if found else self._all[:0]

    def params(self, x: Array, names: Iterable[str] | None = None) -> dict[str, Array]:
        """The named parameters (all by default) as enterprise's functions take them."""
        return {name: x[self._places[name]] for name in (self._places if names is None else names)}

    def scalars(self, values: Sequence[str | float]) -> Scalars:
        """One entry for each parameter name or constant."""
        return Scalars(
            np.array([self._places[v] if isinstance(v, str) else 0 for v in values], dtype=int),
            np.array([isinstance(v, str) for v in values], dtype=float),
            np.array([0.0 if isinstance(v, str) else v for v in values], dtype=float),
        )

    def vector(self, params: ArrayLike | Params) -> np.ndarray:
        """The parameter vector, from a sequence or a dictionary.

        A dictionary may give a vector-valued parameter whole, or as `name_0`, `name_1`, ...
        """
        by_name = type(params) is not np.ndarray and isinstance(params, Mapping)
        x = self._from_dict(cast(Params, params)) if by_name else np.asarray(params, dtype=float)
        self.check(x)
        return x

    def check(self, x: Array) -> None:
        """Refuse a vector of the wrong shape, which JAX would index without complaint."""
        if x.shape != (self.size,):
            raise FrankenError(
                f"The model has {self.size} free parameters, but the vector has shape {x.shape}. "
                "pta.param_names gives their order."
            )

    def _from_dict(self, params: Params) -> np.ndarray:
        x = np.empty(self.size)
        missing = []
        for name, place in self._places.items():
            if name in params:
                value = params[name]
                if type(value) is not float or type(place) is not int:
                    value = _sized(name, value, x[place])
                x[place] = value
                continue
            for index in np.atleast_1d(self._all[place]):
                if self.names[index] in params:
                    x[index] = params[self.names[index]]
                else:
                    missing.append(self.names[index])
        if missing:
            raise FrankenError(f"No value for the free parameters {listed(missing)}.")
        return x


def _sized(name: str, value: ArrayLike | None, like: np.ndarray) -> np.ndarray:
    if value is None or np.size(value) != like.size:
        raise FrankenError(f"The parameter {name} takes {like.size} value(s), not {value!r}.")
    return np.reshape(value, like.shape)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
