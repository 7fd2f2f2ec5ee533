"""From anything that names one pulsar's data to its datasets."""

import os
import pickle
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._scratch import scratch_folder
from enterprise_franken.readers._compression import MAX_UNPACKED_BYTES, plain_name, suffix_of, unpacked_chunks
from enterprise_franken.readers._dataset import Dataset, Provenance, checksum
from enterprise_franken.readers._source import Source
from enterprise_franken.readers._text import check_file
from enterprise_franken.readers._warnings import show_warnings, with_noise
from enterprise_franken.readers.formats._objects import dataset_from_pulsar
from enterprise_franken.readers.noise._files import read_noise
from enterprise_franken.readers.partim._precision import long_double_is_short, lost_to_rounding
from enterprise_franken.readers.partim._quiet import quiet_pint

DATA_SUFFIXES = frozenset({".feather", ".hdf5", ".h5"})
PICKLE_SUFFIXES = frozenset({".pkl", ".pickle"})

#: Those arguments of enterprise's Pulsar that change the residuals, and so need par and tim files.
_TIMING_OPTIONS = ("ephem", "clk", "bipm_version")
_OPTIONS = (
    *_TIMING_OPTIONS,
    "planets",
    "sort",
    "drop_t2pulsar",
    "drop_pintpsr",
    "timing_package",
    "beyond_clock",
)
_PARTNERS = {"par": "tim", "tim": "par", "model": "toas", "toas": "model"}


def read_source(source: Source, *, label: str = "", **pulsar_kwargs: Any) -> list[Dataset]:
    """Return a source's datasets with their noise values. Its own options override `pulsar_kwargs`."""
    table = read_noise(source.noise)
    datasets = read_data(source.data, **pulsar_kwargs | source.pulsar_kwargs)
    datasets, texts = with_noise(datasets, table, source.equad, label if is_alone(datasets) else "")
    show_warnings(texts)
    return datasets


def is_alone(datasets: list[Dataset]) -> bool:
    """Whether an input's datasets are not parts of a pulsar of several, whose labels tell them apart."""
    return all(dataset.parent is None or dataset.parent.size == 1 for dataset in datasets)


def read_data(data: Any, **pulsar_kwargs: Any) -> list[Dataset]:
    """Return the datasets of one file, pair or object: several only from a combined pulsar or a pickle."""
    pulsar_kwargs = _known_options(pulsar_kwargs)
    if isinstance(data, Dataset):
        return [data]
    if isinstance(data, tuple | list):
        halves = {half_of_pair(item): item for item in data}
        if len(data) == 2 and halves.keys() == {"model", "toas"}:
            datasets = _from_timing_objects(data, pulsar_kwargs)
        elif len(data) == 2 and all(isinstance(item, str | os.PathLike) for item in data):
            return [_from_partim(data, halves, pulsar_kwargs)]
        else:
            raise FrankenError(
                f"A list of {len(data)} is not one dataset. Give a (par, tim) pair, each dataset as an "
                "argument of its own, or whole releases to combine()."
            )
    elif half := half_of_pair(data):
        what = data if half in ("par", "tim") else f"PINT's {half}"
        raise FrankenError(f"{what} needs its {_PARTNERS[half]} beside it: give the two as a pair.")
    elif isinstance(data, str | os.PathLike):
        datasets = _from_file(Path(data).expanduser())
    elif callable(getattr(data, "toas", None)):
        datasets = _from_timing_objects([data], pulsar_kwargs)
    else:
        _warn_if_rounded(data)
        datasets = _from_object(data, None)
    return [_apply_late_options(dataset, pulsar_kwargs) for dataset in datasets]


def half_of_pair(item: Any) -> str | None:
    """Return "par", "tim", "model" or "toas" for what is half of a dataset."""
    if isinstance(item, str | os.PathLike):
        return {".par": "par", ".tim": "tim", ".toa": "tim"}.get(suffix_of(item))
    if hasattr(item, "get_mjds") and hasattr(item, "ntoas"):
        return "toas"
    return "model" if hasattr(type(item), "get_barycentric_toas") or hasattr(item, "PSR") else None


def pair_up(items: tuple[Any, ...]) -> list[Any]:
    """Join neighbours that enterprise's Pulsar takes as two arguments: par and tim, model and TOAs."""
    paired: list[Any] = []
    waiting = None
    for item in items:
        half = half_of_pair(item)
        if half and waiting == _PARTNERS[half]:
            paired[-1], waiting = (paired[-1], item), None
        else:
            paired.append(item)
            waiting = half
    return paired


def _known_options(options: dict[str, Any]) -> dict[str, Any]:
    if options.keys() & {"noise", "equad"}:
        raise FrankenError("noise= and equad= belong to one dataset: give Source(data, noise=, equad=).")
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        # enterprise ignores these in silence, so existing scripts have them, and so do misspellings.
        message = f"Ignoring {', '.join(unknown)}: the options of Pulsar are {', '.join(_OPTIONS)}."
        warnings.warn(message, FrankenWarning, stacklevel=2)
    return {name: value for name, value in options.items() if name in _OPTIONS}


def _from_partim(pair: Any, halves: dict[str | None, Any], options: dict[str, Any]) -> Dataset:
    for item in pair:
        if suffix_of(item) in DATA_SUFFIXES | PICKLE_SUFFIXES or (len(halves) == 1 and None not in halves):
            raise FrankenError(
                f"{pair[0]} and {pair[1]} are not a (par, tim) pair. "
                "Give each dataset as an argument of its own."
            )
    par, tim = pair
    if half_of_pair(par) == "tim" or half_of_pair(tim) == "par":
        par, tim = tim, par
    from enterprise_franken.readers.partim import read_partim

    return read_partim(Path(par).expanduser(), Path(tim).expanduser(), **options)


def _from_timing_objects(objects: Any, options: dict[str, Any]) -> list[Dataset]:
    """PINT's model and TOAs, or libstempo's pulsar."""
    from enterprise_franken.readers.stock import Pulsar

    model = next((item for item in objects if half_of_pair(item) == "model"), None)
    try:
        with nullcontext() if model is None else quiet_pint():
            psr = Pulsar(*objects, **{name: options[name] for name in options.keys() - {"beyond_clock"}})
            par_text = None if model is None else model.as_parfile()
            if model is not None:
                toas = next(item for item in objects if item is not model)
                psr._residuals += lost_to_rounding(model, toas)
    except ValueError as error:
        raise FrankenError(f"enterprise cannot make a pulsar of these timing objects: {error}") from error
    if model is None:
        return [dataset_from_pulsar(psr)]
    stated = Provenance(ephemeris=model.EPHEM.value, clock=model.CLOCK.value)
    return [dataset_from_pulsar(psr, provenance=stated, par_text=par_text)]


def _from_file(path: Path) -> list[Dataset]:
    if path.is_dir():
        raise FrankenError(f"{path} is a folder. Give one pulsar's file, or whole releases to combine().")
    if not check_file(path):
        raise FrankenError(f"{path} is empty.")
    suffix = suffix_of(path)
    if suffix not in DATA_SUFFIXES | PICKLE_SUFFIXES:
        known = ", ".join(sorted(DATA_SUFFIXES | PICKLE_SUFFIXES))
        raise FrankenError(f"Cannot tell what {path} is: give a {known} file, or a (par, tim) pair.")
    provenance = Provenance(files={str(path): checksum(path)})
    if plain_name(path) == path:
        return _from_plain_file(path, provenance)
    with scratch_folder() as folder:
        plain = folder / plain_name(path).name
        try:
            with plain.open("wb") as file:
                file.writelines(unpacked_chunks(path, MAX_UNPACKED_BYTES, "a data file"))
            return _from_plain_file(plain, provenance)
        except FrankenError as error:
            raise FrankenError(str(error).replace(str(plain), str(path))) from error
        except OSError as error:
            raise FrankenError(
                f"Cannot unpack {path} in {folder.parent}: {error.strerror}. Set TMPDIR."
            ) from error


def _from_plain_file(path: Path, provenance: Provenance) -> list[Dataset]:
    suffix = suffix_of(path)
    if suffix in PICKLE_SUFFIXES:
        return [dataset for psr in _unpickle(path) for dataset in _from_object(psr, provenance)]
    if suffix == ".feather":
        from enterprise_franken.readers.formats._feather import read_feather

        return read_feather(path, provenance)
    from enterprise_franken.readers.formats._hdf5 import read_hdf5

    return [read_hdf5(path, provenance)]


def _unpickle(path: Path) -> list[Any]:
    try:
        with path.open("rb") as file:
            held = pickle.load(file)
    except FrankenError as error:
        raise FrankenError(f"{path}: {error}") from error
    except Exception as error:  # A pickle runs code, which can raise anything.
        raise FrankenError(
            f"{path} is truncated, or needs a package that is missing ({type(error).__name__}: {error})."
        ) from error
    pulsars = (
        list(held.values()) if isinstance(held, dict) else held if isinstance(held, list | tuple) else [held]
    )
    if not pulsars:
        raise FrankenError(f"{path} holds no pulsar.")
    return list(pulsars)


def _from_object(psr: Any, provenance: Provenance | None) -> list[Dataset]:
    # A MetaFrankenPulsar, which this package may not import.
    if hasattr(psr, "_take_apart"):
        return psr._take_apart()
    return [dataset_from_pulsar(psr, provenance=provenance)]


def _warn_if_rounded(psr: Any) -> None:
    if type(psr).__name__ == "PintPulsar" and long_double_is_short():
        warnings.warn(
            f"If enterprise's Pulsar timed {psr.name} on this machine, whose long double has 64 bits, its "
            "residuals have rounding errors of about 0.2 µs. Give FrankenPulsar the par and tim files.",
            FrankenWarning,
            stacklevel=2,
        )


def _apply_late_options(dataset: Dataset, options: dict[str, Any]) -> Dataset:
    """Warn of options that come too late for residuals that are already formed."""
    if options.get("planets") is False and dataset.planetssb is not None:
        dataset = replace(dataset, planetssb=None, sunssb=None)
    used = {"ephem": dataset.info.provenance.ephemeris, "clk": dataset.info.provenance.clock}
    ignored = {
        name: options[name]
        for name in _TIMING_OPTIONS
        if options.get(name) and str(options[name]).upper() != str(used.get(name)).upper()
    }
    if options.get("beyond_clock", "keep") != "keep":
        ignored["beyond_clock"] = options["beyond_clock"]
    if ignored:
        given = ", ".join(f"{name}={value!r}" for name, value in ignored.items())
        warnings.warn(
            f"{given} applies only to par and tim files. Pulsar objects, feathers and HDF5 files keep the "
            "ephemeris and clock that their residuals were formed with.",
            FrankenWarning,
            stacklevel=2,
        )
    return dataset
