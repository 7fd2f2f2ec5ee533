"""Refusing keyword values that cannot be meant, before any memory or time is spent on them."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning

#: Of one process. The largest in any release has about 220.
MAX_FREQUENCIES = 1000
DAY = 86400.0
YEAR = 365.25 * DAY


def check_choice(name: str, value: Any, allowed: Sequence[bool | str]) -> None:
    """Refuse anything but one of `allowed`."""
    if not isinstance(value, bool | str) or value not in allowed:
        raise FrankenError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def check_count(name: str, value: Any) -> None:
    """Refuse anything but a usable number of frequencies."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise FrankenError(f"{name} must be a positive whole number, not {value!r}.")
    if int(value) > MAX_FREQUENCIES:
        raise FrankenError(
            f"{name}={value} is beyond the limit of {MAX_FREQUENCIES} frequencies. Searches use 14 to 30 "
            "for the common process, and 30 to 200 for a pulsar's noise."
        )


def check_number(name: str, value: Any) -> float:
    """Refuse anything but a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise FrankenError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_span(name: str, value: Any) -> None:
    """Refuse a time span that was not given in seconds."""
    if not DAY <= check_number(name, value) <= 200 * YEAR:
        raise FrankenError(f"{name} is in seconds, and {value!r} s is not between a day and 200 years.")


def check_log10_amplitude(name: str, value: Any) -> None:
    """Refuse a strain amplitude that lacks its sign or its logarithm."""
    number = check_number(name, value)
    if -40 <= number <= -9:
        return
    meant = math.log10(number) if 0 < number < 1 else -number
    guess = f" Did you mean {meant:.4g}?" if -40 <= meant <= -9 else ""
    raise FrankenError(f"{name} is log10 of a strain amplitude, from -40 to -9, not {value!r}.{guess}")


def check_gamma(name: str, value: Any) -> None:
    """Refuse a spectral index far from any prior, and question one that may be in another convention."""
    meaning = f"{name} is the index of a residual spectrum that goes as f ** -gamma, 13/3 for binaries"
    if abs(check_number(name, value)) > 15:
        raise FrankenError(f"{meaning}. It must be from -15 to 15, not {value!r}.")
    if value < 0:
        warnings.warn(f"{meaning}. With {value!r} the spectrum rises.", FrankenWarning, stacklevel=2)
