"""Where a pulsar really is, and which names it can have."""

import re
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

ARCSEC = np.pi / 648000

#: J1857+0943, B1821-24A or 1909-3744: letter, hours, minutes, sign, degrees, arcminutes, suffix.
PULSAR_NAME = re.compile(r"(?<![0-9])([BJ]?)(\d\d)(\d\d)([+-])(\d\d)(\d{0,2})([A-Z]{1,2}(?![A-Za-z]))?")


def unit_vector(raj: float, decj: float) -> np.ndarray:
    return np.array([np.cos(raj) * np.cos(decj), np.sin(raj) * np.cos(decj), np.sin(decj)])


def angles(vector: ArrayLike) -> tuple[float, float]:
    """Return right ascension and declination in rad."""
    x, y, z = np.asarray(vector)
    return float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y)))


def separation(a: ArrayLike, b: ArrayLike) -> float:
    """Return the angle in rad between two directions."""
    a, b = (np.asarray(v) / np.linalg.norm(np.asarray(v)) for v in (a, b))
    return float(2 * np.arctan2(np.linalg.norm(a - b), np.linalg.norm(a + b)))


@cache
def _from_1950() -> np.ndarray:
    """The rotation that undoes enterprise's precession to the equinox of 1950."""
    import erfa

    return erfa.pmat76(2433282.5, 0.0).T


def true_position(name: str, pos: np.ndarray, pos_t: np.ndarray | None) -> np.ndarray:
    """Return the J2000 unit vector of a pulsar whose `pos` enterprise may have precessed to B1950.

    It does so when the name has a "B" and the par file is ecliptic. `pos_t` is never precessed, so
    it tells which frame `pos` is in; `pos` is kept as the more precise, being at one epoch.
    """
    pos = pos / np.linalg.norm(pos)
    precessed = _from_1950() @ pos
    track = np.zeros(3) if pos_t is None else pos_t.mean(axis=0)
    if np.linalg.norm(track) > 0.5:
        is_1950 = separation(precessed, track) < min(60 * ARCSEC, separation(pos, track))
    else:
        is_1950 = "B" in name and name_fits(name, precessed) and not name_fits(name, pos)
    return precessed if is_1950 else pos


def name_fits(name: str, position: ArrayLike) -> bool:
    """Tell whether a name's digits are those of a J2000 position: B names hold B1950 coordinates."""
    match = PULSAR_NAME.fullmatch(name)
    if not match:
        return False
    letter, hours, minutes, sign, degrees, fraction, _ = match.groups()
    vector = np.asarray(position)
    is_b_name = letter == "B" or (not letter and not fraction)
    raj, decj = angles(_from_1950().T @ vector if is_b_name else vector)
    # Names truncate, and were given from discovery positions: allow a little beyond the last digit.
    ra_minutes = (np.degrees(raj) * 4 - 60 * int(hours) - int(minutes) + 720) % 1440 - 720
    step = (60, 6, 1)[len(fraction)]
    arcminutes = (
        np.degrees(decj) * (60 if sign == "+" else -60) - 60 * int(degrees) - step * int(fraction or 0)
    )
    return bool(-0.3 < ra_minutes < 1.3 and -3 < arcminutes < step + 3)


def cluster_letter(name: str) -> str:
    """Return the suffix that tells the pulsars of one globular cluster apart, or ""."""
    match = re.fullmatch(r"[BJ]?\d{4}[+-]\d{2,4}([A-Z]{1,2}|[a-z]{2})", name)
    # NANOGrav's "ao" marks a telescope, where Terzan 5's "ad" marks a pulsar.
    return match[1] if match and match[1] != "ao" else ""


def is_other_name(candidate: str, name: str, position: ArrayLike) -> bool:
    """Tell whether `candidate` is the B name of J pulsar `name`, the reverse, or it without its letter."""
    if candidate.lstrip("BJ") == name.lstrip("BJ"):
        return candidate[:1] == name[:1] or {candidate[:1], name[:1]} != {"B", "J"}
    letters = {cluster_letter(candidate), cluster_letter(name)} - {""}
    if len(letters) > 1 or (candidate[:1] == name[:1] and PULSAR_NAME.fullmatch(name)):
        return False
    return name_fits(candidate, position)
