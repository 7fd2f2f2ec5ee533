"""The pulsars' noise values, for our model factories and for stock builders."""

import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.pulsar._factory import dataset_info
from enterprise_franken.pulsar._labels import NANOGRAV_RECORDERS, is_nanograv_backend
from enterprise_franken.readers import (
    T2,
    TN,
    DatasetInfo,
    NoiseTable,
    Values,
    White,
    ambiguous_equad,
    angles,
    as_text,
    band_mask,
    given_values,
    misspelt_white,
    take_white,
    to_t2,
    true_position,
    white_key,
)

#: log10 of s, for a term that a builder asks for and the release does not have. It is lost in rounding.
NEGLIGIBLE = -20.0


def merged_noisedict(psrs: Any, equad: str = "t2", *, missing: str = "error") -> dict[str, float]:
    """Return one dictionary with every white-noise value that stock model builders ask for.

    An EQUAD or ECORR that a builder asks for and the release does not have is set to 1e-20 s. It warns
    where those builders leave out an ECORR that a release does have.

    Args:
        psrs: The pulsars, or one.
        equad: The convention of the model: `"t2"`, the builders' default, or `"tn"` for `tnequad=True`.
        missing: What to do about backends that have no values: `"error"` lists them all, and
            `"neutral"` warns and takes their uncertainties as they are.

    Returns:
        Values by enterprise's parameter names; EQUAD and ECORR as log10 of s.

    Raises:
        FrankenError: If an EQUAD's convention is ambiguous, or a backend has no values.
    """
    if equad not in ("t2", "tn"):
        raise FrankenError(f'equad must be "t2" (tempo2, PINT) or "tn" (TempoNest), not {equad!r}.')
    if missing not in ("error", "neutral"):
        raise FrankenError(f'missing must be "error" or "neutral", not {missing!r}.')
    merged: dict[str, float] = {}
    absent, dropped, unfitted, strays = [], [], [], []
    for psr in _distinct([psrs] if hasattr(psrs, "name") else psrs):
        white = white_noise(psr)
        asked, wideband = _stock_ecorr_backends(psr, white), bool(is_wideband(psr).all())
        for backend, values in white.items():
            merged |= _stock_entries(
                psr.name, backend, values, equad, ecorr=backend in asked, wideband=wideband
            )
        merged |= {f"{psr.name}_{key}": value for key, value in dm_jumps(psr).items()} if wideband else {}
        absent += [
            f"{psr.name} ({label}): {', '.join(b)}" for label, b in _without_values(psr, white).items()
        ]
        lost = [
            backend for backend, values in white.items() if "log10_ecorr" in values and backend not in asked
        ]
        lost += [f"band {band} of {label}" for label, band in band_ecorr_masks(psr)]
        dropped += [f"{psr.name}: {', '.join(lost)}"] if lost else []
        if keys := misspelt_white(_own_keys(psr), white):
            strays.append(f"{psr.name}: {', '.join(keys)}")
        bare = [b for b in asked if is_nanograv_backend(b) and white[b] and "log10_ecorr" not in white[b]]
        if bare:
            unfitted.append(f"{psr.name}: {', '.join(bare)}")

    if absent and missing == "error":
        raise FrankenError(
            _listing("These backends have no white-noise values", absent)
            + "\nGive values with Source(..., noise=) (--noise LABEL=PATH), fit them with single_pulsar and "
            'fit_map, or take their uncertainties as they are with merged_noisedict(missing="neutral").'
        )
    for heading, lines in (
        ("These backends have no white-noise values, and get EFAC 1 with no EQUAD or ECORR", absent),
        ("These NANOGrav backends have no ECORR value, and get none", unfitted),
        ("These noisedict keys look like white noise, but are misspelt or of no backend", strays),
        ("Stock builders drop these ECORR terms, which models.curn and models.hd keep", dropped),
    ):
        if lines:
            warnings.warn(_listing(heading, lines), FrankenWarning, stacklevel=2)
    return merged


def white_noise(psr: Any, backends: Sequence[str] = ()) -> White:
    """Return each backend's stored values, with EQUAD as "log10_t2equad"; {} for one that has none.

    A caller that has already listed all the pulsar's `backends` saves time by giving them.
    """
    white = _stored(psr, backends)
    infos = dataset_info(psr)
    for label, names in _backends_by_dataset(psr).items() if ambiguous_equad(white, "", "") else ():
        own = {backend: white[backend] for backend in names}
        if ambiguity := ambiguous_equad(own, infos.get(label, psr.name), label if infos else ""):
            raise FrankenError(ambiguity)
    return white


def missing_noise(psr: Any) -> dict[str, list[str]]:
    """Return the backends that have no white-noise value, by dataset."""
    return _without_values(psr, _stored(psr))


def band_ecorr_masks(psr: Any) -> dict[tuple[str, str], tuple[np.ndarray, float]]:
    """Return the TOAs and log10 ECORR in s of each (dataset, band) that has any. Bands overlap."""
    bands = {
        label: info.noise.band_ecorr for label, info in dataset_info(psr).items() if info.noise.band_ecorr
    }
    if not bands:
        return {}
    labels, freqs, backends = flag_of(psr, "dataset"), psr.freqs, psr.backend_flags
    return {
        (label, band): (mask, value)
        for label, values in bands.items()
        for band, value in values.items()
        if (mask := band_mask(band, freqs, backends) & (labels == label)).any()
    }


def is_wideband(psr: Any) -> np.ndarray:
    """Return which TOAs, of shape (n,), come with a measurement of DM."""
    return ~np.isin(as_text(flag_of(psr, "pp_dm")), ("", "nan"))


def dm_jumps(psr: Any) -> dict[str, float]:
    """Return the stored offsets of wideband DMs in pc/cm³, as `{receiver}_dmjump`; by default 0."""
    keys = {f"{name}_dmjump": 0.0 for name in np.unique(flag_of(psr, "fe")) if name}
    for source in (*(info.noise.unused for info in dataset_info(psr).values()), _own_keys(psr)):
        keys |= {
            key: float(v)
            for key, v in source.items()
            if key.endswith("_dmjump") and isinstance(v, int | float)
        }
    return keys


def given_noise(psr: Any, table: NoiseTable, backends: Sequence[str], array: Collection[str]) -> Values:
    """Return a pulsar's entries in a model's `noisedict`, under any of its names, with EQUADs unconverted.

    `array` has the names of all the model's pulsars.
    """
    infos = list(dataset_info(psr).values())
    position = infos[0].position if infos else tuple(true_position(psr.name, np.asarray(psr.pos), None))
    info = DatasetInfo(psr.name, position, *angles(position), position)
    return given_values(table, info, backends, also=[one.name for one in infos], array=array)


def _own_keys(psr: Any) -> dict[str, Any]:
    prefix = f"{psr.name}_"
    stored = getattr(psr, "noisedict", None) or {}
    return {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}


def _stored(psr: Any, backends: Sequence[str] = ()) -> White:
    backends = backends or [str(backend) for backend in np.unique(psr.backend_flags)]
    white = to_t2(take_white(_own_keys(psr), backends, psr.name)[0], None, psr.name)
    return {backend: white.get(backend, {}) for backend in backends}


def flag_of(psr: Any, name: str) -> np.ndarray:
    """Return one flag, or "" for each TOA, where `psr.flags` would copy them all."""
    flags = psr._packed("_flags") if dataset_info(psr) else getattr(psr, "flags", {})
    if name not in flags:
        return np.full(len(psr.toas), "")
    return np.asarray(flags[name][psr.isort] if dataset_info(psr) else flags[name])


def _backends_by_dataset(psr: Any) -> dict[str, list[str]]:
    backends = np.asarray(psr.backend_flags, dtype=str)
    if not dataset_info(psr):
        return {psr.name: np.unique(backends).tolist()}
    labels = flag_of(psr, "dataset")
    return {label: np.unique(backends[labels == label]).tolist() for label in psr.datasets}


def _without_values(psr: Any, white: White) -> dict[str, list[str]]:
    lacking = {backend for backend, values in white.items() if "efac" not in values}
    if not lacking:
        return {}
    return {
        label: [backend or "(no backend flag)" for backend in backends if backend in lacking]
        for label, backends in _backends_by_dataset(psr).items()
        if lacking.intersection(backends)
    }


def _stock_ecorr_backends(psr: Any, backends: Iterable[str]) -> list[str]:
    """The backends to which enterprise_extensions gives ECORR."""
    if "NANOGrav" not in flag_of(psr, "pta") and "CHIME" not in flag_of(psr, "f"):
        return []
    return [backend for backend in backends if any(word in backend for word in NANOGRAV_RECORDERS)]


def _stock_entries(
    name: str, backend: str, stored: dict[str, float], equad: str, *, ecorr: bool, wideband: bool
) -> dict[str, float]:
    values = {"efac": 1.0} | stored
    t2 = values.pop(T2, None)
    if equad == "t2":
        values[T2] = NEGLIGIBLE if t2 is None else t2
    else:
        values[TN] = NEGLIGIBLE if t2 is None else t2 + math.log10(values["efac"])
    if ecorr:
        values.setdefault("log10_ecorr", NEGLIGIBLE)
    if wideband or values.keys() & {"dmefac", "log10_dmequad"}:
        values = {"dmefac": 1.0, "log10_dmequad": NEGLIGIBLE} | values
    entries = {white_key(name, backend, kind): value for kind, value in values.items()}
    if "log10_ecorr" in values:
        # Its name in a model built with gp_ecorr=True.
        entries[white_key(f"{name}_basis_ecorr", backend, "log10_ecorr")] = values["log10_ecorr"]
    return entries


def _distinct(psrs: Iterable[Any]) -> list[Any]:
    by_name: dict[str, Any] = {}
    for psr in psrs:
        if not hasattr(psr, "backend_flags"):
            raise FrankenError(f"merged_noisedict takes a list of pulsars, not of {type(psr).__name__}.")
        if psr.name in by_name:
            raise FrankenError(f"Two pulsars are called {psr.name}. Join them with FrankenPulsar or combine.")
        by_name[psr.name] = psr
    return list(by_name.values())


def _listing(heading: str, lines: list[str]) -> str:
    return "\n  ".join([f"{heading}:", *lines])
