"""Overlap reduction functions: the correlation of two distinct pulsars at a given separation."""

from collections.abc import Callable

import numpy as np
from scipy import special

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array

Orf = str | Callable[[Array], Array]


def hellings_downs(angle: Array) -> Array:
    """Return the Hellings-Downs curve, ½ at zero separation. `angle` is in radians."""
    x = np.sin(angle / 2) ** 2
    return 1.5 * special.xlogy(x, x) - x / 4 + 0.5


_NAMED: dict[str, Callable[[Array], Array]] = {
    "hd": hellings_downs,
    "monopole": np.ones_like,
    "dipole": np.cos,
}


def correlation(orf: Orf, angle: Array) -> Array:
    """Evaluate a named correlation, or the user's function of the separation in radians."""
    function = _NAMED.get(orf) if isinstance(orf, str) else orf
    if not callable(function):
        raise FrankenError(
            f"Unknown orf {orf!r}. Choose one of {', '.join(_NAMED)}, or pass a function of the "
            "separation in radians. To fit several together, call .joint([...]) on the result."
        )
    values = np.asarray(function(angle), dtype=float)
    if values.shape != angle.shape or not np.isfinite(values).all():
        raise FrankenError(f"The orf must return one finite number for each of the {angle.size} separations.")
    return values


def separations(positions: Array) -> Array:
    """Return the angle in radians of each pair a < b of unit vectors, exact for close pairs too."""
    first, second = (positions[index] for index in np.triu_indices(len(positions), 1))
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.sum(first * second, axis=1))
