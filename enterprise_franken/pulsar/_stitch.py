"""Datasets of one pulsar, into one pulsar."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.pulsar._consistency import warn_of_differences
from enterprise_franken.pulsar._labels import with_distinct_backends, with_labels, with_stock_flags
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._overlap import OVERLAP_RULES, resolve_overlap
from enterprise_franken.pulsar._position import POSITION_RULES, check_one_pulsar, combined_position
from enterprise_franken.pulsar.sharing import share, with_distinct_groups
from enterprise_franken.readers import (
    ROW_SHAPES,
    CodedText,
    Dataset,
    Flag,
    Matrix,
    TrimmedColumns,
    as_text,
    check_size,
    column_name,
    combined_distance,
    held_warnings,
    show_warnings,
    white_key,
)
from enterprise_franken.readers.shared_timing import Linker


def check_rules(position: str, overlap: str) -> None:
    """Refuse a misspelt option before any file is read."""
    for option, value, rules in (("position", position, POSITION_RULES), ("overlap", overlap, OVERLAP_RULES)):
        if not isinstance(value, str) or value not in rules:
            raise FrankenError(f"{option} must be one of {', '.join(map(repr, rules))}, not {value!r}.")


def stitch(
    datasets: Sequence[Dataset],
    *,
    name: str | None = None,
    position: str = "consensus",
    overlap: str = "error",
    sort: bool = True,
    linker: Linker | None = None,
) -> MetaFrankenPulsar:
    """Check that datasets belong together, and join them. The result shares no array with them.

    With a `linker`, the datasets share what they can of their timing models.
    """
    check_rules(position, overlap)
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise FrankenError(f"name must be a pulsar's name, not {name!r}.")
    datasets = with_labels(datasets)
    check_one_pulsar([dataset.info for dataset in datasets])
    datasets = resolve_overlap(datasets, overlap)
    datasets = with_distinct_backends([with_stock_flags(dataset) for dataset in datasets])

    parent = datasets[0].parent
    name = name or (parent.name if parent else datasets[0].info.name)
    if any(dataset.parent is not parent for dataset in datasets):
        parent = None
    with held_warnings() as texts:
        if linker:
            datasets = share(datasets, linker, name)
        if not parent or position != "consensus":
            warn_of_differences(datasets, name)
        place = combined_position(datasets, position)
    show_warnings(texts)
    if not parent and len(datasets) > 1:
        rules = {"position": position, "overlap": overlap}
        datasets = [d.updated(options=d.info.provenance.options | rules) for d in datasets]
    psr = assemble(datasets, name, place, sort=sort)
    psr._warnings = parent.warnings if parent and position == "consensus" else tuple(texts)
    if parent and position == "consensus" and not np.array_equal(place[0], parent.pos):
        # It was saved with a B1950 position, and with a warning that no longer holds.
        psr._warnings = (*(text for text in parent.warnings if "B1950 position" not in text), *texts)
    return psr


def assemble(
    datasets: Sequence[Dataset], name: str, position: tuple[np.ndarray, float, float], *, sort: bool = True
) -> MetaFrankenPulsar:
    """Concatenate every per-TOA array in time order, and put the design matrices on a diagonal.

    A parameter that datasets share has one column, across their blocks.
    """
    datasets = with_distinct_groups(datasets)
    sizes = [len(dataset.toas) for dataset in datasets]
    columns, places = _columns(datasets)
    check_size(name, sum(sizes), len(columns))
    destination = np.arange(sum(sizes))
    if sort:
        order = np.argsort(np.concatenate([dataset.toas for dataset in datasets]), kind="stable")
        destination[order] = np.arange(sum(sizes))
    rows = np.split(destination, np.cumsum(sizes)[:-1])

    parts = {field: [getattr(dataset, field) for dataset in datasets] for field in ROW_SHAPES}
    parts["pos_t"] = [np.array([d.info.position]) if d.pos_t is None else d.pos_t for d in datasets]
    arrays = {field: _interleave(values, rows) for field, values in parts.items()}
    flags = _interleave_named([dataset.flags for dataset in datasets], rows)
    flags["dataset"] = _interleave([np.array([dataset.info.label]) for dataset in datasets], rows)

    psr = MetaFrankenPulsar._from_arrays(
        name=name,
        position=position,
        arrays=arrays,
        design=_design([dataset.Mmat for dataset in datasets], rows, places, (sum(sizes), len(columns))),
        columns=columns,
        flags=flags,
        extra=_interleave_named([dataset.extra for dataset in datasets], rows),
        infos=[dataset.info for dataset in datasets],
        sort=sort,
    )
    psr.noisedict = _noisedict(datasets, name)
    _describe_timing_models(psr, datasets)
    return psr


def _columns(datasets: Sequence[Dataset]) -> tuple[list[tuple[str, str]], list[list[int]]]:
    """Each column's label and parameter, and the place of each dataset's columns among them."""
    found: dict[tuple[str, str, int | None], int] = {}
    places = []
    for dataset in datasets:
        owners = list(map(dataset.info.owner_of, dataset.fitpars))
        # A dataset's own columns may repeat a name, as tempo2's JUMPs do.
        keys = [
            (owner, name, at if owner == dataset.info.label else None)
            for at, (owner, name) in enumerate(zip(owners, dataset.fitpars, strict=True))
        ]
        places.append([found.setdefault(key, len(found)) for key in keys])
    return [key[:2] for key in found], places


def _design(
    blocks: Sequence[Matrix], rows: Sequence[np.ndarray], places: Sequence[list[int]], shape: tuple[int, int]
) -> Matrix:
    packed = [block for block in blocks if isinstance(block, TrimmedColumns)]
    if len(packed) == len(blocks):
        return TrimmedColumns.joined(packed, rows, places, shape)
    design = np.zeros(shape)
    for block, where, place in zip(blocks, rows, places, strict=True):
        design[np.ix_(where, np.array(place, dtype=int))] = np.asarray(block)
    return design


def _interleave(parts: Sequence[Any], rows: Sequence[np.ndarray]) -> Any:
    """Put each dataset's values in its rows, with NaN or "" for one that has none; None if none has.

    What was packed in one saved pulsar stays packed.
    """
    first = parts[0]
    if all(isinstance(part, CodedText) and part.distinct is first.distinct for part in parts):
        return CodedText(_interleave([part.codes for part in parts], rows), first.distinct)
    if all(isinstance(part, TrimmedColumns) for part in parts):
        places = [range(len(first.runs))] * len(parts)
        return TrimmedColumns.joined(parts, rows, places, (sum(map(len, rows)), *first.shape[1:]))
    parts = [None if part is None else np.asarray(part) for part in parts]
    given = [part for part in parts if part is not None]
    if not given:
        return None
    is_text = any(part.dtype.kind == "U" for part in given)
    if is_text:
        parts = [None if part is None else as_text(part) for part in parts]
    kinds = [part.dtype for part in parts if part is not None]
    has_gaps = len(given) < len(parts)
    dtype = np.result_type(*kinds, *([float] if has_gaps and not is_text else []))
    joined = np.empty((sum(map(len, rows)), *given[0].shape[1:]), dtype=dtype)
    for part, where in zip(parts, rows, strict=True):
        joined[where] = ("" if is_text else np.nan) if part is None else part
    return joined


def _interleave_named(tables: Sequence[Mapping[str, Flag]], rows: Sequence[np.ndarray]) -> dict[str, Any]:
    joined = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        parts = [table.get(name) for table in tables]
        if len({part.shape[1:] for part in parts if part is not None}) > 1:
            raise FrankenError(f"The datasets' per-TOA arrays called {name} have rows of different shapes.")
        joined[name] = _interleave(parts, rows)
    return joined


def _noisedict(datasets: Sequence[Dataset], name: str) -> dict[str, Any]:
    values = {}
    for parent in (dataset.parent for dataset in reversed(datasets) if dataset.parent):
        for key, value in parent.other_noise.items():
            values[name + key[len(parent.name) :] if key.startswith(f"{parent.name}_") else key] = value
    for dataset in datasets:
        for backend, white in dataset.white.items():
            values |= {white_key(name, backend, kind): value for kind, value in white.items()}
    return values


def _describe_timing_models(psr: MetaFrankenPulsar, datasets: Sequence[Dataset]) -> None:
    infos = [dataset.info for dataset in datasets]
    psr._pdist = combined_distance(infos)
    psr._dm = next((info.dm for info in infos if info.dm is not None), None)
    if len(datasets) == 1:
        psr.setpars = list(infos[0].setpars)
        psr._dmx = copy.deepcopy(infos[0].dmx)
        psr.__dict__.update({name: _own(value) for name, value in datasets[0].attachments.items()})
        return
    psr.setpars = [column_name(info.label, parameter) for info in infos for parameter in info.setpars]
    windows = {}
    for info in infos:
        for parameter, window in (info.dmx or {}).items():
            # A DMX value is an offset from its own timing model's DM, and the pulsar has only one.
            shift = {"DMX": window["DMX"] + (info.dm - psr._dm)} if info.dm and "DMX" in window else {}
            windows[column_name(info.label, parameter)] = window | shift
    psr._dmx = windows or None


def _own(attachment: Any) -> Any:
    return list(attachment) if isinstance(attachment, list) else attachment
