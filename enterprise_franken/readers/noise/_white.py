"""White noise under enterprise's keys, brought to one EQUAD convention."""

import difflib
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from enterprise_franken._errors import FrankenError

#: Values by backend, then by kind: "efac", "log10_t2equad", "log10_ecorr" and wideband's two.
White = dict[str, dict[str, float]]

T2, TN, BARE = EQUADS = ("log10_t2equad", "log10_tnequad", "log10_equad")

_KEY = re.compile(r"(?:(.*?)_)??((?:dm)?efac|(?:log10_)?(?:t2equad|tnequad|dmequad|equad|ecorr))")
_WORDS = ("efac", "equad", "t2equad", "tnequad", "ecorr")


def white_key(name: str, backend: str, kind: str) -> str:
    """Return enterprise's name for a backend's parameter."""
    return "_".join(part for part in (name, backend, kind) if part)


def take_white(keys: Mapping[str, Any], backends: Collection[str], origin: object) -> tuple[White, dict]:
    """Split keys that have lost their pulsar's name into these backends' white noise and the rest."""
    white: White = {}
    shared: dict[str, float] = {}
    rest = {}
    for key, value in keys.items():
        match = _KEY.fullmatch(key)
        if not match or value is None:
            rest[key] = value
            continue
        backend, kind = match[1] or "", match[2]
        if not kind.endswith("efac") and not kind.startswith("log10_"):
            kind = f"log10_{kind}"
        if kind == "log10_ecorr" and backend not in backends:
            backend = re.sub(r"^basis_ecorr_?", "", backend)
            # `merged_noisedict` has each ECORR under both names, and it is the plain one that people edit.
            if backend in backends and keys.get(white_key("", backend, kind)) is not None:
                continue
        if backend in backends:
            white.setdefault(backend, {})[kind] = checked_white(value, kind, key, origin)
        # One ECORR for all backends has epochs that cross them, so it is no backend's own.
        elif not backend and (kind != "log10_ecorr" or len(backends) == 1):
            shared[kind] = checked_white(value, kind, key, origin)
        else:
            rest[key] = value
    if shared:
        white = {backend: _over(shared, white.get(backend, {})) for backend in backends}
    return white, rest


def backend_of(key: str) -> str | None:
    """Return the backend of a white-noise key that has lost its pulsar's name, and None for another key."""
    match = _KEY.fullmatch(key)
    return re.sub(r"^basis_ecorr_?", "", match[1] or "") if match else None


def misspelt_white(keys: Iterable[str], backends: Collection[str]) -> list[str]:
    """Return the keys, without their pulsar's name, that look like white noise and are no backend's.

    A backend that has no TOAs is ordinary, so its keys pass if it has an EFAC.
    """
    keys, found = list(keys), []
    present = set(keys)
    for key in keys:
        if match := _KEY.fullmatch(key):
            backend = match[1] or ""
            is_stray = (
                "equad" in match[2] and backend not in {*backends, ""} and f"{backend}_efac" not in present
            )
        else:
            last = re.sub(r"^(log|lg)(10)?|[^a-z0-9]", "", key.strip("_ ").rpartition("_")[2].lower())
            is_stray = len(last) < 20 and bool(difflib.get_close_matches(last, _WORDS, 1, 0.75))
            is_stray |= bool(re.search("efac|equad", key, re.IGNORECASE))
        if is_stray:
            found.append(key)
    return found


def overlay(lower: White, upper: White) -> White:
    """Let `upper` take precedence. A backend's values were fitted together, so its EFAC replaces them all."""
    merged = dict(lower)
    for backend, values in upper.items():
        merged[backend] = values if "efac" in values else _over(lower.get(backend, {}), values)
    return merged


def to_t2(white: White, equad: str | None, origin: object) -> White:
    """Convert every EQUAD to tempo2's convention; `equad` overrides the keys. A bare one stays bare."""
    converted = {}
    for backend, given in white.items():
        values = {kind: value for kind, value in given.items() if kind not in EQUADS}
        kinds = [kind for kind in EQUADS if kind in given]
        stated = f"log10_{equad}equad" if equad else None
        if len(kinds) > 1 and stated not in kinds:
            raise FrankenError(
                f"{origin} has both {' and '.join(kinds)} for backend {backend}. Remove one, or choose "
                'with Source(..., equad="t2" or "tn") (--equad LABEL=t2 or LABEL=tn).'
            )
        if kinds:
            value = given[stated if stated in kinds else kinds[0]]
            convention = stated or kinds[0]
            if convention == TN:
                convention, value = T2, value - math.log10(given.get("efac", 1.0))
            values[convention] = value
        converted[backend] = values
    return converted


def ambiguous_equad(white: White, origin: object, label: str) -> str | None:
    """Describe the EQUADs of unknown convention, if there are any."""
    backends = sorted(
        backend or "the TOAs with no backend flag" for backend in white if BARE in white[backend]
    )
    if not backends:
        return None
    return (
        f"{origin}: the EQUAD of {', '.join(backends)} is ambiguous, as its key does not say whether EFAC "
        'scales it (tempo2, PINT: "t2") or not (TempoNest, PAL2, enterprise before 3.3: "tn"). State it '
        f'with Source(..., equad="tn") or equad="t2" (--equad {label or "LABEL"}=tn).'
    )


def _over(lower: dict[str, float], upper: dict[str, float]) -> dict[str, float]:
    replaced = EQUADS if upper.keys() & set(EQUADS) else ()
    return {kind: value for kind, value in lower.items() if kind not in replaced} | upper


def checked_white(value: Any, kind: str, key: str, origin: object) -> float:
    """Refuse a value that its kind of white noise cannot have."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise FrankenError(f"{origin}: the noise value {key} is {value!r}, not a finite number.")
    number = float(value)
    if kind.endswith("efac") and number <= 0:
        raise FrankenError(
            f"{origin}: the noise value {key} is {value}, which is not a possible value: an EFAC is positive."
        )
    if kind in (*EQUADS, "log10_ecorr") and number >= 0:
        raise FrankenError(
            f"{origin}: the noise value {key} is {value}, but must be log10 of seconds, such as -6.5."
        )
    if kind == "log10_dmequad" and number > 0:
        raise FrankenError(
            f"{origin}: the noise value {key} is {value}, but must be log10 of pc/cm³, such as -4."
        )
    return number
