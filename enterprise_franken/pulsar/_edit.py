"""One change to the data: a marginalised jump or drift, or TOAs left out."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers import with_plain_dashes

ACTIONS = ("jump", "drift", "drop")
MAX_CHROMATIC_INDEX = 10


@dataclass(frozen=True)
class Edit:
    """An action on the TOAs that meet every condition given. docs/formats.md describes the file of them.

    Attributes:
        action: "jump" adds a column that is 1 on those TOAs to the design matrix. "drift" adds one that
            rises linearly from `mjd[0]` and stays level after `mjd[1]`. "drop" removes the TOAs.
        pulsars: By default all that have such TOAs.
        dataset: The `dataset` flag.
        telescopes: As `telescopes_of` names them, or by a timing package's code.
        backends: As in `backend_flags`.
        mjd: From (inclusive) and until (exclusive), in `psr.toas` / 86400. Likewise `mhz`, in `psr.freqs`.
        chromatic_index: The column is multiplied by (1400 MHz / ν) to this power.
        apply: Whether to make the edit, or only to list it.
    """

    action: str
    pulsars: tuple[str, ...] | None = None
    dataset: str | None = None
    telescopes: tuple[str, ...] | None = None
    backends: tuple[str, ...] | None = None
    mjd: tuple[float, float] | None = None
    mhz: tuple[float, float] | None = None
    chromatic_index: float = 0.0
    apply: bool = True
    note: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.action, str) or self.action not in ACTIONS:
            raise FrankenError(f'action must be "jump", "drift" or "drop", not {self.action!r:.80}.')
        index = self.chromatic_index
        for key, is_valid, expected in (
            ("dataset", isinstance(self.dataset, str | None), "one label in quotes"),
            ("note", isinstance(self.note, str), "text in quotes"),
            ("apply", isinstance(self.apply, bool), "true or false"),
            (
                "chromatic_index",
                _is_number(index) and abs(index) <= MAX_CHROMATIC_INDEX,
                f"a number from -{MAX_CHROMATIC_INDEX} to {MAX_CHROMATIC_INDEX}",
            ),
        ):
            if not is_valid:
                raise FrankenError(f"{key} must be {expected}, not {getattr(self, key)!r:.80}.")
        plain: dict[str, Any] = {"chromatic_index": float(index)}
        plain |= {key: _names(key, getattr(self, key)) for key in ("pulsars", "telescopes", "backends")}
        plain |= {key: _range(key, getattr(self, key)) for key in ("mjd", "mhz")}
        for key, value in plain.items():
            object.__setattr__(self, key, value)
        if self.action == "drop" and index:
            raise FrankenError("a drop has no chromatic_index. Choose its radio frequencies with mhz.")
        if self.action == "drift" and not (self.mjd and math.isfinite(self.mjd[0])):
            raise FrankenError("a drift needs the date on which it starts, as in mjd = [57000, inf].")

    def __str__(self) -> str:
        parts = [f"dataset {self.dataset}"] if self.dataset is not None else []
        parts += [" + ".join(names) for names in (self.telescopes, self.backends) if names]
        parts += [f"MJD {self.mjd[0]:.10g} to {self.mjd[1]:.10g}"] if self.mjd else []
        parts += [f"{self.mhz[0]:.10g} to {self.mhz[1]:.10g} MHz"] if self.mhz else []
        parts += [f"chromatic index {self.chromatic_index:g}"] if self.chromatic_index else []
        return f"{self.action} ({', '.join(parts) or 'all TOAs'})"

    def to_json(self) -> dict[str, Any]:
        """What a pulsar records of it. JSON has no infinity, so an open end of a range is None."""
        entries = {key: list(v) if isinstance(v, tuple) else v for key, v in asdict(self).items()}
        for key in ("mjd", "mhz"):
            entries[key] = entries[key] and [end if math.isfinite(end) else None for end in entries[key]]
        return {key: value for key, value in entries.items() if key != "apply"}


def nearest(name: str, known: Iterable[str]) -> str:
    """The three known names that are most like `name`, for a message."""
    by_case = {each.casefold(): each for each in known if each}
    close = get_close_matches(name.casefold(), by_case, 3, cutoff=0)
    return f"The nearest: {', '.join(by_case[each] for each in close)}." if close else "There are none."


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def _names(key: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        raise FrankenError(
            f"{key} must be a list of names in quotes, not {given!r:.80}. Leave it out to mean all."
        )
    return tuple(with_plain_dashes(str(name)).strip() for name in names)


def _range(key: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    is_pair = isinstance(given, list | tuple) and len(given) == 2 and all(map(_is_number, given))
    if not (is_pair and given[0] < given[1] and all(abs(end) < 1e9 or abs(end) == math.inf for end in given)):
        raise FrankenError(
            f"{key} must be two rising numbers, [from, until], not {given!r:.80}. An open end is -inf or inf."
        )
    return float(given[0]), float(given[1])
