"""Writing a combined pulsar as a feather. docs/formats.md describes the file."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import feather

from enterprise_franken.readers import (
    RECORD_KEY,
    ROW_SHAPES,
    Dataset,
    DatasetInfo,
    Flag,
    Matrix,
    version_for,
)

_TRANSPOSE_ROWS = 256


def file_stem(name: str) -> str:
    """Return a pulsar's name as a file name that stays in its folder."""
    return re.sub(r"[^\w.+-]|^\.", "_", name)


def write_feather(
    path: Path,
    whole: Dataset,
    infos: Sequence[DatasetInfo],
    column_labels: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """Write enterprise's columns and metadata, and our record of the datasets."""
    n_toas = len(whole.toas)
    absent = [name for name in ROW_SHAPES if getattr(whole, name) is None]
    columns = _columns("Mmat", whole.Mmat)
    for name, row in ROW_SHAPES.items():
        values = getattr(whole, name)
        if values is None:
            # enterprise's and discovery's readers fail on a file without these.
            values = np.full((n_toas, *row), "" if name == "telescope" else np.nan)
        columns |= _columns(name, values)
    for name, values in whole.flags.items():
        columns |= _columns(f"flags_{name}", values)
    for name, values in whole.extra.items():
        columns |= _columns(f"extra_{name}", values.reshape(n_toas, -1))

    info = whole.info
    metadata = {name: getattr(info, name) for name in ("name", "dm", "dmx", "pdist", "pos", "setpars")} | {
        "_pdist": info.pdist,
        "phi": info.raj,
        "theta": np.pi / 2 - info.decj,
        "fitpars": whole.fitpars,
        "noisedict": whole.raw_noise,
        RECORD_KEY: {
            "format_version": version_for(infos),
            "written_by": version("enterprise_franken"),
            "decj": info.decj,
            "datasets": list(map(_entries, infos)),
            "columns": list(column_labels),
            "warnings": list(warnings),
            "absent": absent,
            "extra": {name: values.shape[1:] for name, values in whole.extra.items()},
        },
    }
    table = pa.Table.from_pydict(columns, metadata={"json": json.dumps(metadata, default=_plain)})
    # As bytes, since Arrow takes a name given as text to be UTF-8.
    with pa.OSFile(os.fsencode(path), "wb") as file:
        feather.write_feather(table, file)


def _entries(info: DatasetInfo) -> dict[str, Any]:
    """Readers of version 2 refuse the entries of version 3, even empty."""
    return {key: value for key, value in asdict(info).items() if value or key not in ("edits", "injections")}


def _columns(name: str, given: Flag | Matrix) -> dict[str, Any]:
    """Spread an array over columns named by index, as enterprise does."""
    values = np.asarray(given)
    if values.ndim == 1:
        return {name: _text(values) if values.dtype.kind == "U" else values}
    flat = values.reshape(len(values), -1)
    transposed = np.empty(flat.shape[::-1], dtype=flat.dtype)
    # In blocks that fit the cache, which is several times faster on a large design matrix.
    for start in range(0, len(flat), _TRANSPOSE_ROWS):
        transposed[:, start : start + _TRANSPOSE_ROWS] = flat[start : start + _TRANSPOSE_ROWS].T
    names = ("_".join(map(str, (name, *index))) for index in np.ndindex(values.shape[1:]))
    return dict(zip(names, transposed, strict=True))


def _text(values: np.ndarray) -> pa.Array:
    """Arrow takes bytes several times faster than NumPy's wide characters, and flags are mostly ASCII."""
    codes = np.ascontiguousarray(values).view(np.uint32)
    if codes.max() >= 128:
        return pa.array(values)
    return pa.array(codes.astype(np.uint8).view(f"S{values.itemsize // 4}")).cast(pa.string())


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
