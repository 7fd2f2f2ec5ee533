"""One spin frequency, with its derivatives."""

from collections.abc import Sequence
from math import factorial

import numpy as np

from enterprise_franken.readers.partim._precision import spin_rounding, spindown_turns
from enterprise_franken.readers.shared_timing._links import Link
from enterprise_franken.readers.shared_timing._timed import Timed, differ

#: These take up part of the rotation, so that the same F0 and F1 mean something else beside them.
_OTHER_ROTATION = {
    "glitch": "a glitch",
    "wave": "WAVE terms",
    "wavex": "WaveX terms",
    "ifunc": "IFUNC terms",
    "piecewise": "a piecewise spin",
}


def link_spin(pairs: Sequence[Timed], reference: Timed) -> list[Link | str]:
    """Fit the series as far as any pair fits it, or as they hold it at different values."""
    longest = max(len(pair.model.get_spin_terms()) for pair in pairs)
    free = [
        order
        for order in range(longest)
        if order == 0
        or any(f"F{order}" in pair.fitted("spindown") for pair in pairs)
        or differ([pair.value(f"F{order}") for pair in pairs])
    ]
    return [_link(pair, reference, max(free) + 1) for pair in pairs]


def other_rotation(pair: Timed) -> str | None:
    """What keeps a pair from sharing its spin, if anything does."""
    return next((_OTHER_ROTATION[part.category] for part in pair.parts(*_OTHER_ROTATION)), None)


def _link(pair: Timed, reference: Timed, terms: int) -> Link | str:
    if other := other_rotation(pair):
        return f"its par file has {other}"
    own, shared = pair.model, reference.model
    own_seconds, seconds = (
        np.asarray(
            model.components["Spindown"].get_dt(pair.toas, pair.orbit_delay).to_value("s"), dtype=float
        )
        for model in (own, shared)
    )
    # The two values of F0 are subtracted first, since a double cannot hold either phase to a nanosecond.
    faster = float(shared.F0.value - own.F0.value) + spin_rounding(shared) - spin_rounding(own)
    turns = faster * seconds + spindown_turns(shared, seconds) - spindown_turns(own, own_seconds)
    powers = np.arange(1, terms + 1)
    spin = reference.value("F0")
    return Link(
        pair.fitted("spindown"),
        tuple(f"F{order}" for order in range(terms)),
        -(seconds[:, None] ** powers) / [factorial(power) * spin for power in powers],
        np.asarray(turns - turns.mean(), dtype=float) / spin,
    )
