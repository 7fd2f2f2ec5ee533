"""Pulsar objects, and anything with their attributes, as Datasets."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers._dataset import ROW_SHAPES, Dataset, DatasetInfo, Provenance, check_size
from enterprise_franken.readers._packed import CodedText, Flag, Matrix, TrimmedColumns
from enterprise_franken.readers._sky import angles, true_position, unit_vector

_REQUIRED = ("name", "toas", "residuals", "toaerrs", "freqs", "Mmat")
_ATTACHMENTS = ("model", "pint_toas", "t2pulsar", "parfile", "timfile", "planets", "designmatrix_units")
_STANDARD = {*ROW_SHAPES, *_ATTACHMENTS, "Mmat", "designmatrix", "ssbfreqs", "flags", "isort", "iisort"}
_STANDARD |= {"pos", "pdist", "fitpars", "setpars"}
_BACKEND_RANKING = ("f", "i", "sys", "g", "group")


def dataset_from_pulsar(
    psr: Any, *, provenance: Provenance | None = None, par_text: str | None = None
) -> Dataset:
    """Read an enterprise or discovery pulsar through its public attributes, leaving it as it is."""
    names = (*ROW_SHAPES, "name", "Mmat", "flags", "fitpars", "setpars", "noisedict")
    values = {name: _attribute(psr, name) for name in (*names, "pos", "phi", "theta", "pdist", "dm", "dmx")}
    # pi/2 - theta is not the declination to the last bit, and a drop-in gives the same theta back.
    values["decj"] = getattr(psr, "_decj", None)
    attachments = {name: getattr(psr, name) for name in _ATTACHMENTS if hasattr(psr, name)}
    if provenance is None:
        provenance = _stated_references(attachments.get("model"))
    dataset = dataset_from_values(values, provenance)
    return dataset.updated(
        par_text=par_text or attachments.get("parfile"),
        attachments=attachments,
        **({"extra": extra} if (extra := _extra_arrays(psr, len(dataset.toas))) else {}),
    )


def dataset_from_values(values: Mapping[str, Any], provenance: Provenance) -> Dataset:
    """Make a Dataset from values under enterprise's attribute names; the optional may be absent."""
    origin = next(iter(provenance.files), f"The pulsar object {values.get('name') or ''}".strip())
    missing = [name for name in _REQUIRED if values.get(name) is None]
    if values.get("pos") is None and None in (values.get("phi"), values.get("theta")):
        missing.append("pos")
    if missing:
        raise FrankenError(f"{origin} is not a whole pulsar: it has no {', '.join(missing)}.")
    try:
        return _convert(*_without_malformed(values, provenance, origin), origin)
    except FrankenError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise FrankenError(f"{origin} holds a value of the wrong kind: {error}.") from error


def backends_from_flags(flags: Mapping[str, Flag], n_toas: int) -> np.ndarray:
    """Label each TOA by enterprise's rule: the first of group, g, sys, i, f and fe_be that it has."""
    labels = np.full(n_toas, "")
    if "fe" in flags and "be" in flags:
        front, back = as_text(flags["fe"]), as_text(flags["be"])
        labels = np.where((front != "") & (back != ""), np.char.add(np.char.add(front, "_"), back), "")
    for name in _BACKEND_RANKING:
        if name in flags:
            given = as_text(flags[name])
            labels = np.where(given == "", labels, given)
    return labels


def as_text(values: Any) -> np.ndarray:
    """Return an array of str, from one of bytes, objects or numbers."""
    array = np.asarray(values)
    if array.dtype.kind == "S":
        # Widening ASCII bytes by a cast of integers is many times faster than decoding each string.
        codes = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        if codes.size and codes.max() < 128:
            return codes.astype(np.uint32).view(f"U{array.itemsize}").reshape(array.shape)
        return np.char.decode(array, "utf-8", "replace")
    return array.astype(str, copy=False)


def _without_malformed(
    values: Mapping[str, Any], provenance: Provenance, origin: str
) -> tuple[dict[str, Any], Provenance]:
    """Put the optional fields in their usual form, and leave out those that have none."""
    usable, notes, doubts = dict(values), [], []
    for name, convert in _OPTIONAL.items():
        if (given := values.get(name)) is None:
            continue
        try:
            usable[name] = convert(given)
        except (TypeError, ValueError, AttributeError):
            usable[name] = None
            notes.append(f"{name} was left out, as this {type(given).__name__} is not of enterprise's form")
            if name in _USED_BY_MODELS:
                doubts.append(f"{origin}: its {notes[-1]}. {_USED_BY_MODELS[name]}")
                warnings.warn(doubts[-1], FrankenWarning, stacklevel=2)
    return usable, replace(
        provenance, adaptations=(*provenance.adaptations, *notes), warnings=(*provenance.warnings, *doubts)
    )


def _convert(values: Mapping[str, Any], provenance: Provenance, origin: str) -> Dataset:
    design = _numbers(values["Mmat"])
    if len(design.shape) != 2:
        raise FrankenError(f"{origin}: the design matrix has shape {design.shape}, not (TOAs, parameters).")
    check_size(origin, *design.shape)
    arrays: dict[str, Any] = {
        name: as_text(given) if name in ("backend_flags", "telescope") else _numbers(given)
        for name in ROW_SHAPES
        if (given := values.get(name)) is not None and (all(np.shape(given)) or name in _REQUIRED)
    }
    n_toas = len(arrays["toas"])
    flags = {str(name): _flag(given) for name, given in (values.get("flags") or {}).items()}
    if "backend_flags" not in arrays:
        whole = {name: given for name, given in flags.items() if given.shape == (n_toas,)}
        arrays["backend_flags"] = backends_from_flags(whole, n_toas)

    fitpars = values.get("fitpars") or ()
    if len(fitpars) != design.shape[1]:
        # enterprise's filter_data drops columns but not their names, so the names cannot be trusted.
        fitpars = tuple(f"column_{i}" for i in range(design.shape[1]))
    return Dataset(
        info=_info(values, arrays.get("pos_t"), provenance, origin),
        Mmat=design,
        fitpars=fitpars,
        flags=flags,
        raw_noise=values.get("noisedict") or {},
        **arrays,
    )


def _info(values: Mapping[str, Any], pos_t: Any, provenance: Provenance, origin: str) -> DatasetInfo:
    name = str(values["name"])
    if values.get("phi") is None or values.get("theta") is None:
        raj, decj = angles(values["pos"])
    else:
        raj = float(values["phi"])
        decj = float(np.pi / 2 - values["theta"] if values.get("decj") is None else values["decj"])
    pos = unit_vector(raj, decj) if values.get("pos") is None else np.asarray(values["pos"], dtype=float)
    if pos.shape != (3,) or not np.linalg.norm(pos) > 0 or not np.isfinite([*pos, raj, decj]).all():
        raise FrankenError(f"{origin}: the sky position {pos} is not a direction.")
    if pos_t is not None and (pos_t.ndim != 2 or pos_t.shape[1] != 3 or not len(pos_t)):
        pos_t = None
    return DatasetInfo(
        name=name,
        pos=tuple(pos.tolist()),
        raj=raj,
        decj=decj,
        position=tuple(true_position(name, pos, pos_t).tolist()),
        pdist=values.get("pdist") or (1.0, 0.2),
        dm=values.get("dm"),
        dmx=values.get("dmx") or None,
        setpars=values.get("setpars") or (),
        provenance=provenance,
    )


def _names(given: Any) -> tuple[str, ...]:
    return tuple(map(str, as_text(list(given))))


def _distance(given: Any) -> tuple[float, float]:
    distance, uncertainty = map(float, given)
    return distance, uncertainty


def _windows(given: Any) -> dict[str, dict[str, Any]]:
    return {name: dict(window.items()) for name, window in given.items()} if len(given) else {}


#: The fields that a pulsar can do without, and what puts each in its usual form.
_OPTIONAL: dict[str, Callable[[Any], Any]] = {
    "dm": float,
    "dmx": _windows,
    "fitpars": _names,
    "setpars": _names,
    "pdist": _distance,
    "noisedict": dict,
}
_USED_BY_MODELS = {
    "fitpars": "The columns of the design matrix have no names.",
    "pdist": "The distance is taken to be 1.0 ± 0.2 kpc.",
    "noisedict": "Give noise values with Source(..., noise=) (--noise LABEL=PATH).",
}


def _numbers(given: Any) -> Matrix:
    return given if isinstance(given, TrimmedColumns) else np.asarray(given, dtype=float)


def _flag(given: Any) -> Flag:
    if isinstance(given, CodedText):
        return given
    array = np.asarray(given)
    return array if array.dtype.kind in "fiub" else as_text(array)


def _attribute(psr: Any, name: str) -> Any:
    """Return an attribute, or None: enterprise's properties fail in several ways on what is absent."""
    held = getattr(psr, {"freqs": "_ssbfreqs", "Mmat": "_designmatrix"}.get(name, f"_{name}"), None)
    if name == "pos_t" and getattr(held, "shape", None) == (3,):
        # PINT gives one direction for a pulsar without proper motion, and enterprise stores it as it is.
        return np.tile(np.asarray(held), (len(psr.toas), 1))
    if isinstance(held, np.ndarray) and name in (*ROW_SHAPES, "Mmat") and hasattr(psr, "_toas"):
        if len(held) > len(psr._toas) and name in ("stoas", "telescope", "pos_t", "sunssb"):
            # enterprise's filters skip these four, so their rows no longer belong to the TOAs.
            return None
        if len(held) != len(psr._toas):
            raise FrankenError(
                f"The pulsar object {getattr(psr, 'name', '')} has arrays of unequal length: "
                f"{len(psr._toas)} TOAs, but {len(held)} rows of {name}."
            )
    try:
        return getattr(psr, name, None)
    except (TypeError, ValueError):
        return None
    except IndexError as error:
        raise FrankenError(
            f"The pulsar object {getattr(psr, 'name', '')} has arrays of unequal length: see its {name}."
        ) from error


def _extra_arrays(psr: Any, n_toas: int) -> dict[str, np.ndarray]:
    # An object with `_toas` holds its arrays in file order, and sorts them on the way out.
    order = psr.isort if hasattr(psr, "_toas") and hasattr(psr, "isort") else slice(None)
    return {
        name: held[order]
        for name, held in getattr(psr, "__dict__", {}).items()
        if isinstance(held, np.ndarray)
        and held.shape[:1] == (n_toas,)
        and held.dtype.kind in "fiubU"
        and name.lstrip("_") not in _STANDARD
    }


def _stated_references(model: Any) -> Provenance:
    """The ephemeris and clock of a pulsar that kept its PINT model."""
    ephemeris, clock = (getattr(getattr(model, name, None), "value", None) for name in ("EPHEM", "CLOCK"))
    return Provenance(ephemeris=ephemeris, clock=clock)
