"""NANOGrav's HDF5 "derivative files", each of which holds a README of the format."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import Dataset, Provenance, check_size
from enterprise_franken.readers.formats._objects import as_text, dataset_from_values

_REQUIRED = {
    "name": "Name",
    "toas": "TOAs in seconds",
    "residuals": "Residuals",
    "toaerrs": "TOA uncertainties",
    "freqs": "Radio frequencies",
    "Mmat": "Design matrix",
    "phi": "RAJ",
    "decj": "DECJ",
}
_OPTIONAL = {
    "stoas": "Raw TOAs in seconds",
    "telescope": "Telescope names",
    "pos": "Pulsar sky position",
    "pos_t": "Pulsar sky position as a function of time",
    "planetssb": "Planet positions",
    "sunssb": "Sun positions",
    "fitpars": "Fit parameters",
    "setpars": "Set parameters",
    "pdist": "Estimated distance",
    "dm": "DM",
}
_UNITS = {
    "toas": "s",
    "stoas": "s",
    "residuals": "s",
    "toaerrs": "s",
    "freqs": "MHz",
    "phi": "rad",
    "decj": "rad",
}


def read_hdf5(path: Path, provenance: Provenance) -> Dataset:
    """Return the dataset in a derivative file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            values = _values(file, path)
            par_text = "\n".join(as_text(file["Par file"][()]).ravel()) if "Par file" in file else None
    except FrankenError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise FrankenError(
            f"{path} is truncated, damaged or not an HDF5 file of a pulsar: {error}."
        ) from error
    stated = {w[0].upper(): w[1] for line in (par_text or "").split("\n") if len(w := line.split()) > 1}
    return dataset_from_values(values, provenance).updated(
        par_text=par_text, ephemeris=stated.get("EPHEM"), clock=stated.get("CLOCK", stated.get("CLK"))
    )


def _values(file: h5py.File, path: Path) -> dict[str, Any]:
    if missing := [entry for entry in _REQUIRED.values() if entry not in file]:
        raise FrankenError(f"{path} is not a pulsar's derivative file: it has no {', '.join(missing)}.")
    entries = {name: file[entry] for name, entry in (_REQUIRED | _OPTIONAL).items() if entry in file}
    flags = dict(file.get("Flags", {}))
    for entry in (*entries.values(), *flags.values()):
        if entry.shape:
            check_size(
                f"{path} ({entry.name[1:]})", entry.shape[0], int(np.prod(entry.shape[1:], dtype=float))
            )
    for name, unit in _UNITS.items():
        if name in entries and (given := str(as_text(entries[name].attrs.get("units", unit)))) != unit:
            raise FrankenError(
                f"{path} has {entries[name].name[1:]} in {given}, where the format has {unit}."
            )

    values = {name: _read(entry) for name, entry in entries.items()}
    values["name"] = np.ravel(values["name"])[0]
    values["theta"] = np.pi / 2 - values["decj"]
    values["flags"] = {name: _read(entry) for name, entry in flags.items()}
    values["dmx"] = {
        name: {key: np.asarray(value).item() for key, value in window.attrs.items()}
        for name, window in file.get("DMX", {}).items()
    }
    return values


def _read(entry: h5py.Dataset) -> Any:
    if h5py.check_string_dtype(entry.dtype):
        return as_text(np.asarray(entry[()], dtype=bytes))
    return entry[()]
