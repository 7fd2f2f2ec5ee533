"""The parameter values of a simulation, checked against its model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import constants_of
from enterprise_franken.backend.plan import listed
from enterprise_franken.pulsar import nearest


def values_for(pta: Any, params: Any) -> dict[str, Any]:
    """Return a number or a vector for each parameter of the PTA's signals, the constants last."""
    constants = {each.name: each.value for each in constants_of(pta)}
    sizes = {each.name: each.size for each in pta.params}
    given = _by_name(params, sizes)
    for name in given:
        if name not in sizes and name not in constants:
            raise FrankenError(
                f"The model has no parameter {name}. {nearest(str(name), [*sizes, *constants])}"
            )
    # `sizes` also has the parameters of priors, on which no residual depends.
    free = sorted({each.name for model in pta.pulsarmodels for each in model.params})
    values = dict.fromkeys(free) | constants | given
    if missing := [name for name, value in values.items() if value is None]:
        raise FrankenError(f"params has no value for {listed(missing, 5)}.")
    checked = {}
    for name, value in values.items():
        shape = np.shape(constants[name]) if name in constants else (sizes[name],) if sizes[name] else ()
        checked[name] = _numbers(name, value, None if constants.get(name, 0) is None else shape)
    return checked


def _by_name(params: Any, sizes: dict[str, int | None]) -> dict[str, Any]:
    """A vector parameter may come whole, or as `name_0`, `name_1`, ... as in `param_names`."""
    parts = {name: [f"{name}_{i}" for i in range(size)] for name, size in sizes.items() if size}
    if not isinstance(params, Mapping):
        names = [part for name in sizes for part in parts.get(name, [name])]
        if not isinstance(params, np.ndarray | list | tuple) or np.shape(params) != (len(names),):
            raise FrankenError(
                f"params must be a dictionary by name, or {len(names)} numbers in the order of param_names."
            )
        params = dict(zip(names, params, strict=True))
    given = dict(params)
    for name, own in parts.items():
        if found := given.keys() & set(own):
            if name in given or len(found) < len(own):
                raise FrankenError(f"Give {name} once: as one vector, or as all of {own[0]} to {own[-1]}.")
            given[name] = [given.pop(part) for part in own]
    return given


def _numbers(name: str, value: Any, shape: tuple[int, ...] | None) -> Any:
    array = np.asarray(value)
    if shape == (1,) and not array.shape:  # as enterprise's `map_params` gives it
        array = array[None]
    is_plain = array.dtype.kind in "fiub" and not hasattr(value, "unit")
    if not (is_plain and np.isfinite(array).all() and shape in (None, array.shape)):
        wanted = f"{shape[0]} finite numbers" if shape else "a finite number"
        raise FrankenError(f"{name} must be {wanted}, not {value!r:.80}.")
    return array.item() if not array.shape else array.astype(float)
