"""Making edits: from the TOAs that they select to new pulsars."""

import itertools
import json
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.linalg import project_out
from enterprise_franken.pulsar._edit import Edit, nearest
from enterprise_franken.pulsar._factory import as_franken, detached, is_called, rebuilt
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._noisedict import flag_of
from enterprise_franken.pulsar._telescopes import telescopes_of
from enterprise_franken.readers import EDITS_LABEL, Dataset, check_size, nonzero_counts, site

_DAY = 86400.0
_YEAR = 365.25
_REFERENCE_MHZ = 1400.0
#: A timing model holds a column already if it fits all but this share of it: 1 ps of 1 µs.
_ALREADY_HELD = 1e-6


@dataclass(frozen=True)
class _Toas:
    """What edits select a pulsar's TOAs by. Each array is (n,)."""

    psr: MetaFrankenPulsar

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        psr = self.psr
        return {
            "dataset": flag_of(psr, "dataset"),
            "telescope": telescopes_of(psr),
            "backend": psr.backend_flags,
        }

    def selected(self, edit: Edit) -> np.ndarray:
        rows = np.ones(len(self.psr.toas), dtype=bool)
        for kind, names in _named(edit).items():
            rows &= np.isin(self.labels[kind], names)
        # A drift that has ended leaves its offset in the later TOAs.
        mjd = (edit.mjd[0], np.inf) if edit.mjd and edit.action == "drift" else edit.mjd
        for ends, values in ((mjd, self.psr.toas / _DAY), (edit.mhz, self.psr.freqs)):
            if ends:
                rows &= (values >= ends[0]) & ((values < ends[1]) | (ends[1] == np.inf))
        return rows


@dataclass(frozen=True)
class _Change:
    """An edit in one pulsar: its `number` in the file, and the (n,) mask of its TOAs."""

    number: int
    edit: Edit
    rows: np.ndarray


def apply_edits(psrs: Iterable[Any], edits: Iterable[Edit]) -> list[MetaFrankenPulsar]:
    """Return new pulsars with the edits made and recorded. One that no edit touches has the same data.

    Every edit selects from the TOAs as given, so their order does not matter.

    Raises:
        FrankenError: If an edit selects nothing, or leaves a pulsar no TOAs.
    """
    array = [_Toas(as_franken(psr)) for psr in psrs]
    active = [(number, edit) for number, edit in enumerate(edits, start=1) if edit.apply]
    if not active:
        warnings.warn("There is no edit with apply = true, so nothing changes.", FrankenWarning, stacklevel=2)
    known = {
        kind: {name for toas in array for name in np.unique(toas.labels[kind]).tolist()}
        for kind in {kind for _, edit in active for kind in _named(edit)}
    }
    changes: list[list[_Change]] = [[] for _ in array]
    for number, edit in active:
        for at, rows in _selections(edit, array, known, f"Edit {number}, {edit},").items():
            changes[at].append(_Change(number, edit, rows))
    edited, idle = [], dict[tuple[int, str], list[str]]()
    for toas, own in zip(array, changes, strict=True):
        psr, held = _with_columns(toas.psr, own)
        edited.append(psr)
        for change in held:
            idle.setdefault((change.number, str(change.edit)), []).append(psr.name)
    for (number, what), names in idle.items():
        warnings.warn(
            f"Edit {number}, {what}, changes nothing in {', '.join(names)}: the timing model holds it "
            "already, or other edits drop its TOAs.",
            FrankenWarning,
            stacklevel=2,
        )
    return edited


def _named(edit: Edit) -> dict[str, list[str]]:
    named = {
        "dataset": [] if edit.dataset is None else [edit.dataset],
        "telescope": [site(name) or name for name in edit.telescopes or ()],
        "backend": list(edit.backends or ()),
    }
    return {kind: names for kind, names in named.items() if names}


def _selections(
    edit: Edit, array: Sequence[_Toas], known: dict[str, set[str]], where: str
) -> dict[int, np.ndarray]:
    """The mask of the edit's TOAs in each pulsar that has any, by its place in `array`."""
    for kind, names in _named(edit).items():
        for name in names:
            if name not in known[kind]:
                raise FrankenError(
                    f"{where} names the {kind} {name}, which no TOA has. {nearest(name, known[kind])}"
                )
    places = []
    for name in edit.pulsars or ():
        found = [at for at, toas in enumerate(array) if toas.psr.name == name]
        found = found or [at for at, toas in enumerate(array) if is_called(toas.psr, name)]
        if len(found) != 1:
            others = nearest(name, (toas.psr.name for toas in array))
            raise FrankenError(f"{where} names the pulsar {name}, which is not one of these. {others}")
        places += found
    masks = {at: array[at].selected(edit) for at in places or range(len(array))}
    for at in places:
        if not masks[at].any():
            raise FrankenError(
                f"{where} selects no TOA of {array[at].psr.name}. {_extent(edit, [array[at]])}"
            )
    if not any(rows.any() for rows in masks.values()):
        raise FrankenError(f"{where} selects no TOA. {_extent(edit, array)}")
    return {at: rows for at, rows in masks.items() if rows.any()}


def _extent(edit: Edit, array: Sequence[_Toas]) -> str:
    """Say what an edit that selects nothing could have selected."""
    everything = Edit("drop", dataset=edit.dataset, telescopes=edit.telescopes, backends=edit.backends)
    masks = [(toas.psr, rows) for toas in array if (rows := toas.selected(everything)).any()]
    if not masks:
        there = [
            f"{kind}s {', '.join(sorted({name for toas in array for name in toas.labels[kind].tolist()}))}"
            for kind in _named(edit)
        ]
        return f"No TOA has all that it names. There are the {'; '.join(there):.500}."
    days = np.concatenate([psr.toas[rows] / _DAY for psr, rows in masks])
    mhz = np.concatenate([psr.freqs[rows] for psr, rows in masks])
    return (
        f"Such TOAs run from MJD {days.min():.3f} to {days.max():.3f}, and from {mhz.min():.1f} to "
        f"{mhz.max():.1f} MHz. 'franken inspect' shows the edits that were made before."
    )


def _with_columns(psr: MetaFrankenPulsar, changes: list[_Change]) -> tuple[MetaFrankenPulsar, list[_Change]]:
    """The pulsar after its drops and with its new columns, and the changes that added nothing."""
    keep = np.ones(len(psr.toas), dtype=bool)
    if drops := [change for change in changes if change.edit.action == "drop"]:
        keep = ~np.any([change.rows for change in drops], axis=0)
        psr = _dropped(psr, drops, keep)
    others = [replace(change, rows=change.rows[keep]) for change in changes if change.edit.action != "drop"]
    if not others:
        return detached(psr), []
    check_size(psr.name, len(psr.toas), len(psr.fitpars) + len(others))
    columns = np.column_stack([_column(psr, change) for change in others])
    is_new = _are_new(psr.Mmat, columns)
    if not any(is_new):
        return detached(psr), others
    labels, datasets = flag_of(psr, "dataset"), psr._take_apart()
    for at in np.flatnonzero(is_new):
        datasets = _with_column(datasets, labels, others[at], columns[:, at])
    return rebuilt(psr, datasets), [change for change, new in zip(others, is_new, strict=True) if not new]


def _dropped(psr: MetaFrankenPulsar, drops: list[_Change], keep: np.ndarray) -> MetaFrankenPulsar:
    if not keep.any():
        numbers = ", ".join(str(change.number) for change in drops)
        raise FrankenError(
            f"Edit {numbers} would leave {psr.name} no TOAs. Leave that pulsar out of the input, or list "
            "the others under pulsars."
        )
    labels, whole = flag_of(psr, "dataset"), psr._take_apart()
    kept = {d.info.label: _cut(d, rows) for d in whole if (rows := keep[labels == d.info.label]).any()}
    for dataset in whole:
        label = dataset.info.label
        # The record of a dataset that is gone stays with another.
        heir = label if label in kept else next(iter(kept))
        if heir != label:
            kept[heir] = kept[heir].updated(edits=(*kept[heir].info.edits, *dataset.info.edits))
        for change in drops:
            if count := int(change.rows[labels == label].sum()):
                kept[heir] = _recorded(kept[heir], change.edit, label, count)
    return rebuilt(psr, list(kept.values()))


def _cut(dataset: Dataset, rows: np.ndarray) -> Dataset:
    """The dataset's `rows`, without the columns, DMX windows and backends that only the others had."""
    if rows.all():
        return dataset
    info = dataset.info
    cut = dataset.select(rows, np.ones(len(dataset.fitpars), dtype=bool))
    needless = (nonzero_counts(cut.Mmat) == 0) | _repeated_offsets(cut)
    needless &= [info.owner_of(name) in (info.label, EDITS_LABEL) for name in dataset.fitpars]
    cut = cut.select(np.ones(len(cut.toas), dtype=bool), ~needless)
    gone, backends = set(dataset.fitpars) - set(cut.fitpars), set(np.unique(cut.backend_flags).tolist())
    return cut.updated(
        dmx={name: window for name, window in (info.dmx or {}).items() if name not in gone} or None,
        white={backend: values for backend, values in cut.white.items() if backend in backends},
    )


def _repeated_offsets(dataset: Dataset) -> np.ndarray:
    """The mask of the constant offsets that are sums of earlier ones.

    Once the reference backend is gone the JUMPs add up to the phase, which stock enterprise cannot factorise.
    """
    design, info = np.asarray(dataset.Mmat), dataset.info
    offsets = np.zeros(len(dataset.fitpars), dtype=bool)
    for at, name in enumerate(dataset.fitpars):
        values = design[design[:, at] != 0, at]
        if len(values) and info.owner_of(name) == info.label and not name.startswith("DMX"):
            offsets[at] = np.ptp(values) <= 1e-12 * abs(values[0])
    if offsets.any():
        offsets[offsets.copy()] = ~_are_new(design[:, :0], design[:, offsets])
    return offsets


def _column(psr: MetaFrankenPulsar, change: _Change) -> np.ndarray:
    """The delay of a jump of 1 s, or of a drift of 1 s per year, at 1400 MHz; (n,)."""
    edit, rows = change.edit, change.rows
    column = np.zeros(len(rows))
    with np.errstate(divide="ignore"):
        column[rows] = (_REFERENCE_MHZ / psr.freqs[rows]) ** edit.chromatic_index
    if not np.isfinite(column).all():
        raise FrankenError(
            f"Edit {change.number}, {edit}, selects TOAs of {psr.name} whose radio frequency is 0 or "
            "infinite. Leave them out with mhz."
        )
    if edit.mjd and edit.action == "drift":
        column *= (np.clip(psr.toas / _DAY, *edit.mjd) - edit.mjd[0]) / _YEAR
    return column


def _are_new(design: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whether each of the (n, k) columns lies outside the span of the (n, m) design and those before it."""
    # The R of a QR factorisation has the same inner products in fewer rows.
    small, size = np.asarray(np.linalg.qr(np.hstack([design, columns]), mode="r")), design.shape[1]
    spanning = np.arange(small.shape[1]) < size
    for at, column in enumerate(small.T[size:], start=size):
        left = project_out(small[:, spanning], column) if spanning.any() else column
        spanning[at] = np.linalg.norm(left) > _ALREADY_HELD * np.linalg.norm(column)
    return spanning[size:]


def _column_name(edit: Edit, datasets: list[Dataset]) -> str:
    # Columns of one name are joined when pulsars are combined, so different edits must not share a name.
    number = zlib.crc32(json.dumps(edit.to_json()).encode())
    # A file that names no column must not seem to: models then tell its DM model by the columns' values.
    is_unnamed = any(all(name.startswith("column_") for name in dataset.fitpars) for dataset in datasets)
    stem = "column" if is_unnamed else f"EDIT_{edit.action.upper()}"
    taken = {name for dataset in datasets for name in dataset.fitpars}
    return next(name for n in itertools.count(number) if (name := f"{stem}_{n}") not in taken)


def _with_column(
    datasets: list[Dataset], labels: np.ndarray, change: _Change, column: np.ndarray
) -> list[Dataset]:
    """Add one column, which belongs to all the datasets that it reaches."""
    edit = change.edit
    reached = set(labels[column != 0].tolist())
    if len(reached) > 1 and any(dataset.info.label == EDITS_LABEL for dataset in datasets):
        raise FrankenError(f'The label "{EDITS_LABEL}" is kept for edits. Give that dataset another.')
    name = _column_name(edit, datasets)
    edited = []
    for dataset in datasets:
        label, own = dataset.info.label, labels == dataset.info.label
        if label in reached:
            design = np.column_stack([np.asarray(dataset.Mmat), column[own]])
            dataset = dataset.updated(Mmat=design, fitpars=(*dataset.fitpars, name))
            dataset = _recorded(dataset, edit, label, int(change.rows[own].sum()), name, len(reached) > 1)
        edited.append(dataset)
    return edited


def _recorded(
    dataset: Dataset, edit: Edit, label: str, count: int, column: str | None = None, shared: bool = False
) -> Dataset:
    summary = f"{edit} on {count:,} TOA{'s' * (count != 1)} of {label}"
    record = edit.to_json() | {"toas": count, "column": column, "shared": shared, "summary": summary}
    return dataset.updated(
        edits=(*dataset.info.edits, record),
        adaptations=(*dataset.info.provenance.adaptations, f"Edited: {summary}."),
    )
