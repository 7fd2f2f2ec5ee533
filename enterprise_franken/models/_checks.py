"""Refusing keyword values that cannot be meant, before any memory or time is spent on them."""

import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

from enterprise.signals.parameter import FunctionBase

from enterprise_franken._errors import FrankenError, FrankenWarning

#: Of one process. The largest in any release has about 220.
MAX_FREQUENCIES = 1000
DAY = 86400.0
YEAR = 365.25 * DAY
_is_part = ContextVar("is_part", default=False)


@contextmanager
def for_a_part() -> Iterator[None]:
    """Build a part of a model that has been checked whole, so that a name need not match anything in it."""
    token = _is_part.set(True)
    try:
        yield
    finally:
        _is_part.reset(token)


def nearest(text: str, names: Sequence[str], count: int = 3) -> str:
    """The names that are most like a text, for a message."""
    return ", ".join(get_close_matches(text.replace("*", ""), names, count, cutoff=0))


def matching(pattern: Any, names: Sequence[str], keyword: str, kind: str) -> list[str]:
    """The names that a name or a glob stands for. It must stand for some."""
    if not isinstance(pattern, str):
        raise FrankenError(f"{keyword} takes the name of a {kind} or a glob, not {pattern!r}.")
    plain = pattern.replace("\N{MINUS SIGN}", "-")
    found = [plain] if plain in names else [name for name in names if fnmatchcase(name, plain)]
    if not (found or _is_part.get()):
        raise FrankenError(f"{keyword}: {pattern!r} matches no {kind}. The nearest: {nearest(plain, names)}.")
    return found


def check_choice(name: str, value: Any, allowed: Sequence[bool | str]) -> None:
    """Refuse anything but one of `allowed`."""
    if not isinstance(value, bool | str) or value not in allowed:
        raise FrankenError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def check_function(keyword: str, value: Any, names: Sequence[str], example: str) -> None:
    """Refuse anything but one of `names`, or an enterprise function that has been given its parameters."""
    if (
        value in names
        if isinstance(value, str)
        else isinstance(value, type) and issubclass(value, FunctionBase)
    ):
        return
    hint = f" The nearest is {nearest(value, names, 1)}." if isinstance(value, str) else ""
    raise FrankenError(
        f"{keyword} must be one of {', '.join(map(repr, names))}, or a function under enterprise's "
        f"@parameter.function called with its parameters, such as {example}. It is {value!r}.{hint}"
    )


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
