"""Description files: how to know a release, and the terms that it gives its pulsars."""

import functools
import math
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import MAX_FREQUENCIES
from enterprise_franken.models._dispersion import DM_MODELS
from enterprise_franken.models._term import Prior, Term, ends
from enterprise_franken.models.terms import DIP, KINDS, term_named
from enterprise_franken.readers import read_noise_text, with_plain_dashes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Signature:
    """What a dataset of a release looks like. Each pattern is globs joined by "|".

    Attributes:
        backends: Every backend matches it.
        including: Each is matched by some backend.
        pulsars: The pulsar is one of these, unless None.
        last_mjd: No TOA is later.
    """

    name: str
    backends: str
    including: tuple[str, ...]
    pulsars: tuple[str, ...] | None
    last_mjd: float


@dataclass(frozen=True, eq=False)
class Rule:
    """One `[[term]]` table, for one of its names. docs/models.md has the meaning of each entry."""

    name: str
    pulsars: tuple[str, ...] | None
    only: str | None
    when: str
    dm_models: tuple[str, ...]
    include: bool
    priors: Mapping[str, Prior]
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Description:
    """One file. With signatures it describes a release, and without it changes the finished model.

    Attributes:
        ne_sw: In cm⁻³: the solar wind in the release's timing models, for files that do not say.
        white: Which of "equad" and "ecorr" the release's noise files hold.
        ignore: Noise keys that are no part of the model, each with the reason.
        by_substring: Whether a group's noise or ECORR covers every group whose name contains its own.
    """

    origin: str
    signatures: tuple[Signature, ...]
    rules: tuple[Rule, ...]
    ne_sw: float | None
    white: tuple[str, ...]
    ignore: Mapping[str, str]
    by_substring: bool


@functools.cache
def published_releases() -> tuple[Description, ...]:
    """The descriptions that come with the package."""
    return tuple(map(read_description, sorted((Path(__file__).parent / "releases").glob("*.toml"))))


def read_description(path: Path) -> Description:
    """Read a file, refusing every entry that it does not know."""
    return parse_description(read_noise_text(path), str(path))


def parse_description(text: str, path: str) -> Description:
    try:
        top = _Table(tomllib.loads(with_plain_dashes(text)), f"The noise description {path}")
    except (ValueError, RecursionError) as error:
        raise FrankenError(f"The noise description {path} is not TOML: {error}.") from error
    version = top.take("format", _is_count, "a version number", None)
    if version is None:
        raise FrankenError(f"{top.where} must start with the line: format = {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise FrankenError(
            f"{top.where} has format {version}, but this release reads {FORMAT_VERSION}. Upgrade the package."
        )
    top.take("credit", _is_text, "text", "")
    signatures = tuple(map(_signature, top.tables("release")))
    description = Description(
        path,
        signatures,
        tuple(rule for table in top.tables("term") for rule in _rules(table, bool(signatures))),
        top.take("ne_sw", _is_number, "a number", None) if signatures else None,
        tuple(top.take("white", _is_white, 'a list of "equad" and "ecorr"', ()) if signatures else ()),
        top.take("ignore", _is_reasons, "a table of keys and reasons", {}) if signatures else {},
        bool(signatures) and top.choice("groups", ("exact", "substring"), "exact") == "substring",
    )
    top.finish()
    if not signatures and not description.rules:
        raise FrankenError(f"{top.where} has no [[term]] and no [[release]], so it would change nothing.")
    return description


class _Table:
    """A TOML table whose entries are checked as they are taken."""

    def __init__(self, entries: dict[str, Any], where: str) -> None:
        self._entries, self.where = entries, where
        self._known: list[str] = []

    def take(self, key: str, is_valid: Callable[[Any], bool], expected: str, default: Any) -> Any:
        self._known.append(key)
        if key in self._entries and not is_valid(self._entries[key]):
            raise FrankenError(f"{self.where}: {key} must be {expected}, not {self._entries[key]!r:.80}.")
        return self._entries.get(key, default)

    def choice(self, key: str, allowed: tuple[str, ...], default: str | None) -> Any:
        return self.take(key, lambda value: value in allowed, " or ".join(map(repr, allowed)), default)

    def names(self, key: str) -> tuple[str, ...] | None:
        value = self.take(key, _is_names, "a name in quotes, or a list of them", None)
        return None if value is None else tuple(map(str.strip, [value] if _is_text(value) else value))

    def tables(self, key: str) -> list["_Table"]:
        listed = self.take(key, _is_tables, f"tables, each headed [[{key}]]", [])
        return [_Table(table, f"{self.where}, [[{key}]] number {n}") for n, table in enumerate(listed, 1)]

    def finish(self) -> None:
        if unknown := [key for key in self._entries if key not in self._known]:
            known = ", ".join(dict.fromkeys(self._known))
            raise FrankenError(f"{self.where} cannot have {unknown[0]!r:.80}. It can have: {known}.")

    def again(self) -> "_Table":
        return _Table(self._entries, self.where)


def _signature(table: _Table) -> Signature:
    name, backends = table.take("name", _is_text, "text", None), table.names("backends")
    including, pulsars = table.names("including"), table.names("pulsars")
    last = table.take(
        "last_mjd",
        lambda value: _is_prior(value, DIP.parameters["t0"].limits) and _is_number(value),
        "an MJD",
        math.inf,
    )
    table.finish()
    if not name or not backends:
        raise FrankenError(f'{table.where} needs a name and its backends, such as backends = ["FAST_*"].')
    return Signature(name, "|".join(backends), including or (), pulsars, last)


def _rules(whole: _Table, of_release: bool) -> list[Rule]:
    rules = []
    for name in whole.names("name") or [""]:
        table, term = whole.again(), term_named(name)
        if term is None:
            forms = ", ".join(kind.forms for kind in KINDS)
            raise FrankenError(f"{table.where}: the name {name!r:.80} is no term. The terms are {forms}.")
        table.names("name")
        _check_band(table, term)
        conditions = (
            ("always", "listed", "unlisted", "missing", "index listed") if of_release else ("always",)
        )
        rules.append(
            Rule(
                name,
                table.names("pulsars"),
                table.choice("only", ("single", "search"), None),
                table.choice("when", conditions, "always"),
                tuple(table.take("dm_model", _is_dm_models, f"a list of any of {DM_MODELS}", ()))
                if of_release
                else (),
                table.take("include", lambda value: isinstance(value, bool), "true or false", True),
                _priors(table, term),
                _settings(table, term),
            )
        )
        table.finish()
    return rules


def _check_band(table: _Table, term: Term) -> None:
    low, high = term.band or (0, math.inf)
    if not (low < high and low < 1e5 and (10 < high < 1e8 or math.isinf(high))):
        raise FrankenError(
            f"{table.where}: {term.name} must give its lower and then its upper radio frequency in MHz, "
            "as band_noise_700_960 does."
        )


def _priors(table: _Table, term: Term) -> dict[str, Prior]:
    priors: dict[str, Prior] = {}
    for key, (_, limits) in term.kind.parameters.items():
        expected = "a number or a rising range [low, high], within {} to {}".format(*limits)
        expected += ", as it is a logarithm" if key.startswith("log10_") else ""
        value = table.take(key, functools.partial(_is_prior, limits=limits), expected, None)
        if value is not None:
            priors[key] = (value[0], value[1]) if isinstance(value, list) else float(value)
            if key.startswith("log10_A") and any(0 < abs(end) < 1e-2 for end in ends(priors[key])):
                raise FrankenError(
                    f"{table.where}: {key} is a logarithm, such as -7, so it cannot be {value}."
                )
    return priors


def _settings(table: _Table, term: Term) -> dict[str, Any]:
    given: dict[str, Any] = {}
    if term.kind.is_fourier:
        given["components"] = table.take(
            "components", _is_count, f"a whole number from 1 to {MAX_FREQUENCIES}", None
        )
        given["cadence"] = table.take(
            "cadence", lambda value: _is_number(value) and 1 <= value <= 10_000, "1 to 10000 days", None
        )
        if given["components"] and given["cadence"]:
            raise FrankenError(f"{table.where} has both components and cadence. Give one.")
    given |= {key: table.choice(key, allowed, None) for key, allowed in term.kind.choices.items()}
    if term.group:
        given["group"] = table.take("group", _is_text, "text", None)
        given["flag"] = (table.take("flag", _is_text, "text", "")).lstrip("-") or None
    settings = {key: value for key, value in given.items() if value is not None}
    # A new size replaces the old one, whichever way that was stated.
    return (
        {"components": None, "cadence": None} if settings.keys() & {"components", "cadence"} else {}
    ) | settings


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _is_count(value: Any) -> bool:
    return _is_number(value) and isinstance(value, int) and 1 <= value <= MAX_FREQUENCIES


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_names(value: Any) -> bool:
    return _is_text(value) or (isinstance(value, list) and bool(value) and all(map(_is_text, value)))


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _is_white(value: Any) -> bool:
    return isinstance(value, list) and all(item in ("equad", "ecorr") for item in value)


def _is_dm_models(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(item in DM_MODELS for item in value)


def _is_reasons(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_text, value.values()))


def _is_prior(value: Any, limits: tuple[float, float]) -> bool:
    is_range = isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))
    if not (value[0] < value[1] if is_range else _is_number(value)):
        return False
    low, high = ends((value[0], value[1]) if is_range else value)
    return limits[0] <= low and high <= limits[1]
