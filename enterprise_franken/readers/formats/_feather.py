"""Feather files: enterprise's, discovery's, and ours, which add one entry to the metadata."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import feather

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import (
    ROW_SHAPES,
    Dataset,
    DatasetInfo,
    Provenance,
    Sharing,
    check_size,
)
from enterprise_franken.readers._packed import CodedText, Matrix, TrimmedColumns
from enterprise_franken.readers.formats._arrow import column_values
from enterprise_franken.readers.formats._combined import take_apart
from enterprise_franken.readers.formats._objects import dataset_from_values
from enterprise_franken.readers.formats._version import RECORD_KEY, check_version
from enterprise_franken.readers.noise._model import ReleaseNoise


def read_feather(path: Path, provenance: Provenance) -> list[Dataset]:
    """Return a feather's one dataset, or the datasets of a saved FrankenPulsar."""
    try:
        # As bytes, since Arrow takes a name given as text to be UTF-8.
        with pa.OSFile(os.fsencode(path)) as file:
            schema = pa.ipc.open_file(file).schema
            metadata = _metadata(schema, path)
            if "toas" not in schema.names:
                raise FrankenError(f"{path} is a feather file, but not of a pulsar: it has no column 'toas'.")
            check_size(path, feather.read_table(file, columns=["toas"]).num_rows, len(schema.names))
            # In this thread, so that Arrow uses the same memory for one file after another.
            table = feather.read_table(file, use_threads=False)
        table.validate(full=True)
        record = metadata.get(RECORD_KEY)
        values = metadata | _arrays(table, packed=record is not None)
        if record is None:
            return [dataset_from_values(values, provenance)]
        values |= dict.fromkeys(record["absent"]) | {"decj": record["decj"]}
        whole = dataset_from_values(values, provenance)
        if record["extra"]:
            whole = whole.updated(extra=_extra(table, record["extra"]))
        infos = [_info(stored) for stored in record["datasets"]]
        return take_apart(whole, infos, record["columns"], record.get("warnings", ()))
    except FrankenError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise FrankenError(f"{path} is truncated, damaged or not a feather file: {error}.") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise FrankenError(f"{path} has damaged contents ({type(error).__name__}: {error}).") from error


def _metadata(schema: pa.Schema, path: Path) -> dict[str, Any]:
    if b"json" not in (schema.metadata or {}):
        raise FrankenError(f"{path} is a feather file, but not of a pulsar: it has no JSON metadata.")
    metadata = json.loads(schema.metadata[b"json"])
    if RECORD_KEY in metadata:
        check_version(metadata[RECORD_KEY]["format_version"], path)
    return metadata


def _arrays(table: pa.Table, *, packed: bool) -> dict[str, Any]:
    """Copies of the table's arrays. The largest are left `packed` for a pulsar that we saved."""
    names = table.column_names
    arrays: dict[str, Any] = {name: _column(table, name) for name in ROW_SHAPES if name in names}
    arrays["flags"] = {}
    for name in (name for name in names if name.startswith("flags_")):
        values = column_values(table[name])
        arrays["flags"][name[6:]] = values if packed and isinstance(values, CodedText) else np.array(values)

    def matrix(columns: list[str], row: tuple[int, ...], fill: float | None) -> Matrix:
        values = [np.asarray(column_values(table[name])) for name in columns]
        if packed and fill is not None:
            return TrimmedColumns.of(values, (table.num_rows, *row), fill)
        return np.array(values).T.reshape(-1, *row)

    for name, fill in (("Mmat", 0.0), ("pos_t", None), ("sunssb", None)):
        pattern = re.compile(rf"{name}_\d+")
        if count := sum(1 for column in names if pattern.fullmatch(column)):
            arrays[name] = matrix([f"{name}_{i}" for i in range(count)], (count,), fill)
    if "planetssb_0_0" in names:
        arrays["planetssb"] = matrix([f"planetssb_{i}_{j}" for i, j in np.ndindex(9, 6)], (9, 6), np.nan)
    return arrays


def _column(table: pa.Table, name: str) -> np.ndarray:
    return np.array(column_values(table[name]))


def _extra(table: pa.Table, shapes: dict[str, list[int]]) -> dict[str, np.ndarray]:
    return {
        name: np.array([_column(table, f"extra_{name}_{i}") for i in range(int(np.prod(row)))]).T.reshape(
            -1, *row
        )
        for name, row in shapes.items()
    }


def _info(stored: dict[str, Any]) -> DatasetInfo:
    fields = _with_tuples(stored)
    fields["noise"] = ReleaseNoise.from_json(stored["noise"])
    fields["provenance"] = Provenance(**_with_tuples(stored["provenance"]))
    if sharing := stored.get("sharing"):
        fields["sharing"] = Sharing(**sharing | {"parts": _with_tuples(sharing["parts"])})
    return DatasetInfo(**fields)


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
