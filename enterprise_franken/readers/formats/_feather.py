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
from enterprise_franken.readers.formats._combined import take_apart
from enterprise_franken.readers.formats._objects import dataset_from_values
from enterprise_franken.readers.noise._model import ReleaseNoise

FORMAT_VERSION = 2
#: The key of our record in the JSON metadata that enterprise and discovery read.
RECORD_KEY = "franken"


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
            table = feather.read_table(file)
        table.validate(full=True)
        record = metadata.get(RECORD_KEY)
        values = metadata | _arrays(table)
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


def check_version(version: int, origin: object) -> None:
    """Refuse a saved pulsar that a later release of this package wrote."""
    if version > FORMAT_VERSION:
        raise FrankenError(
            f"{origin} has format version {version}, which is newer than the version {FORMAT_VERSION} that "
            "this enterprise_franken reads. Upgrade enterprise_franken."
        )


def _arrays(table: pa.Table) -> dict[str, Any]:
    names = table.column_names
    arrays: dict[str, Any] = {name: _column(table[name]) for name in ROW_SHAPES if name in names}
    arrays["flags"] = {name[6:]: _column(table[name]) for name in names if name.startswith("flags_")}
    for name in ("Mmat", "pos_t", "sunssb"):
        count = sum(1 for column in names if re.fullmatch(rf"{name}_\d+", column))
        if count:
            arrays[name] = _matrix(table, [f"{name}_{i}" for i in range(count)])
    if "planetssb_0_0" in names:
        columns = [f"planetssb_{i}_{j}" for i in range(9) for j in range(6)]
        arrays["planetssb"] = _matrix(table, columns).reshape(-1, 9, 6)
    return arrays


def _column(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column.to_numpy()
    # Flags repeat, so make each distinct string once.
    encoded = column.fill_null("").combine_chunks().dictionary_encode()
    return np.array(encoded.dictionary.to_pylist(), dtype=str)[encoded.indices.to_numpy()]


def _matrix(table: pa.Table, columns: list[str]) -> np.ndarray:
    return np.array([table[name].to_numpy() for name in columns]).T


def _extra(table: pa.Table, shapes: dict[str, list[int]]) -> dict[str, np.ndarray]:
    return {
        name: np.array([_column(table[f"extra_{name}_{i}"]) for i in range(int(np.prod(row)))]).T.reshape(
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
