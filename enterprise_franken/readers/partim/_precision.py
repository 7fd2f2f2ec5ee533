"""Residuals where NumPy's long double has only 64 bits, as on Apple silicon.

PINT keeps each TOA's MJD, and the 1e11 turns of the spin phase, in one long double. With 64 bits, the MJD is
then rounded to 0.6 µs. Only the term F0 (t - PEPOCH) is sensitive to that: the orbit, which is next, moves a
residual by v/c times as much. So that term is evaluated again in decimal arithmetic.
"""

from decimal import Decimal
from typing import Any

import numpy as np

from enterprise_franken.readers.partim._par import TCB_RATE, Par

_ROUNDING = "F0_rounding"


def long_double_is_short() -> bool:
    return bool(np.finfo(np.longdouble).eps > 2e-19)


def keep_spin_digits(model: Any, par: Par) -> None:
    """Record the digits of the par file's F0 that PINT's `model` has no room for."""
    if long_double_is_short():
        stated = par.exact("F0", par.values["F0"][0]) * (TCB_RATE if par.units == "TCB" else 1)
        model.meta[_ROUNDING] = float(stated - Decimal(float(model.F0.value)))


def spin_rounding(model: Any) -> float:
    """The par file's F0 less the model's, in Hz."""
    return float(model.meta.get(_ROUNDING, 0.0))


def spindown_turns(model: Any, seconds: np.ndarray) -> np.ndarray:
    """The phase that F1 and the higher derivatives add at (n,) `seconds` from PEPOCH."""
    from pint.utils import taylor_horner

    return taylor_horner(seconds, [0.0, 0.0, *(term.value for term in model.get_spin_terms()[1:])])


def lost_to_rounding(model: Any, toas: Any) -> np.ndarray:
    """What must be added to PINT's (n,) residuals, in s. It is zero with an 80-bit long double."""
    if not long_double_is_short():
        return np.zeros(len(toas))
    lost = _lost(model, toas)
    if "PhaseOffset" not in model.components:
        # PINT has subtracted the weighted mean.
        return lost - np.average(lost, weights=model.scaled_toa_uncertainty(toas).value ** -2.0)
    return lost - (_lost(model, model.get_TZR_toa(toas)) if "AbsPhase" in model.components else 0.0)


def _lost(model: Any, toas: Any) -> np.ndarray:
    """The exact spin phase less PINT's, divided by the spin frequency."""
    from astropy.time import Time
    from pint.utils import taylor_horner

    spindown, delay = model.components["Spindown"], model.delay(toas)
    times, epoch = toas.table["tdb"], model.PEPOCH.quantity.tdb
    # astropy keeps a time in two doubles.
    halves = zip(times.jd1, times.jd2, strict=True) if isinstance(times, Time) else map(_halves, times)
    start = sum(map(Decimal, _halves(epoch)))
    seconds = [
        (Decimal(whole) + Decimal(part) - start) * 86400 - Decimal(late)
        for (whole, part), late in zip(halves, delay.to_value("s").tolist(), strict=True)
    ]
    spin = Decimal(float(model.F0.value)) + Decimal(spin_rounding(model))
    rounded = spindown.spindown_phase(toas, delay).value.tolist()
    turns = np.array([float(spin * t - Decimal(phase)) for t, phase in zip(seconds, rounded, strict=True)])
    elapsed = np.array(seconds, dtype=float)
    frequency = taylor_horner(elapsed, [term.value for term in model.get_spin_terms()])
    return (turns + spindown_turns(model, elapsed)) / frequency


def _halves(time: Any) -> tuple[float, float]:
    return float(time.jd1), float(time.jd2)
