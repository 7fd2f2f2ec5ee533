"""Observations that two datasets share, which would be counted twice.

Reprocessing moves a TOA by seconds or minutes, and different telescopes can observe within seconds of each
other. So two TOAs are one observation if they are close in time and come from one observing system.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers import Dataset, as_text, site

OVERLAP_RULES = ("error", "drop", "keep")

#: Two TOAs are close within the longer of their `tobs` flags, but no less and no more than these, in s.
MIN_WINDOW, MAX_WINDOW = 600.0, 7200.0
_BAND_MARGIN = 1.1


@dataclass(frozen=True)
class _ObservingSystem:
    """The TOAs of a dataset that share a backend label, a telescope, a receiver and a recorder."""

    rows: np.ndarray
    label: str
    site: str
    receiver: str
    recorder: str
    band: tuple[float, float]
    window: float

    def is_also(self, other: "_ObservingSystem") -> bool:
        if self.site and other.site and self.site != other.site:
            return False
        if self.label and self.label == other.label:
            return True
        if self.recorder and other.recorder and self.recorder != other.recorder:
            return False
        same_hardware = self.recorder and self.receiver and (self.receiver, self.recorder) == other.hardware
        same_place = (self.site and other.site) or same_hardware or not (self.label or other.label)
        low, high = max(self.band[0], other.band[0]), min(self.band[1], other.band[1])
        return bool(same_place) and low <= high * _BAND_MARGIN

    @property
    def hardware(self) -> tuple[str, str]:
        return self.receiver, self.recorder


def resolve_overlap(datasets: Sequence[Dataset], rule: str) -> list[Dataset]:
    """Refuse shared observations, or drop them from the later dataset; one left empty is left out."""
    if rule == "keep":
        return list(datasets)
    kept: list[Dataset] = []
    for dataset in datasets:
        # Datasets that were combined before have been through this, perhaps with "keep".
        earlier = [other for other in kept if dataset.parent is None or other.parent is not dataset.parent]
        shared = np.zeros(len(dataset.toas), dtype=bool)
        notes = []
        for other in earlier:
            repeated = repeated_toas(other, dataset)
            if not repeated.any():
                continue
            summary = _summary(dataset, repeated)
            if rule == "error":
                raise FrankenError(
                    f"{dataset.info} repeats observations of {other.info}: {summary}. Counting them twice "
                    'fakes sensitivity. overlap="drop" (--overlap drop) keeps only the first dataset\'s, '
                    'and overlap="keep" keeps all. If it is a new version of that release, give it the same '
                    "label, and use replace= (--replace LABEL)."
                )
            shared |= repeated
            notes.append(f"Dropped from {dataset.info.label} as also in {other.info.label}: {summary}.")
        if shared.all():
            warnings.warn(
                f"All of {dataset.info} is dropped, as its observations are in an earlier dataset. To put it "
                "in the place of that one, use replace= (--replace LABEL).",
                FrankenWarning,
                stacklevel=2,
            )
            kept[0] = _noted(kept[0], notes)
        elif shared.any():
            kept.append(_noted(dataset.select(~shared, np.asarray(dataset.Mmat)[~shared].any(axis=0)), notes))
        else:
            kept.append(dataset)
    return kept


def repeated_toas(first: Dataset, second: Dataset) -> np.ndarray:
    """Return the mask of the TOAs of `second` whose observation is also in `first`."""
    near = _distance(first.toas, second.toas) <= MAX_WINDOW
    if not near.any():
        return near
    # A copy is a copy whatever its labels: as complex numbers, both values are compared at once.
    repeated = np.isin(second.toas + 1j * second.residuals, first.toas + 1j * first.residuals)
    repeated &= second.residuals != 0
    originals = _systems(first, _distance(second.toas, first.toas) <= MAX_WINDOW)
    for system in _systems(second, near):
        for original in filter(system.is_also, originals):
            gap = _distance(first.toas[original.rows], second.toas[system.rows])
            repeated[system.rows] |= gap <= max(system.window, original.window)
    return repeated


def _distance(reference: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, how far the nearest reference time is."""
    padded = np.concatenate([[-np.inf], np.sort(reference), [np.inf]])
    after = np.searchsorted(padded, times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


def _systems(dataset: Dataset, mask: np.ndarray) -> list[_ObservingSystem]:
    rows = np.flatnonzero(mask)
    given = (dataset.backend_flags, dataset.telescope, dataset.flags.get("fe"), dataset.flags.get("be"))
    columns = [[""] * len(rows) if values is None else as_text(values[rows]).tolist() for values in given]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, key in zip(rows.tolist(), zip(*columns, strict=True), strict=True):
        groups.setdefault(key, []).append(row)
    return [
        _ObservingSystem(
            rows=np.array(members),
            label=_plain(label),
            site=site(telescope),
            receiver=_plain(receiver),
            recorder=_plain(recorder),
            band=(dataset.freqs[members].min(), dataset.freqs[members].max()),
            window=_window(dataset, members),
        )
        for (label, telescope, receiver, recorder), members in groups.items()
    ]


def _plain(label: str) -> str:
    """Drop what releases spell differently: case, punctuation, and the ".0" of a whole number."""
    plain = re.sub(r"[\W_]", "", re.sub(r"(?<=\d)\.0+(?!\d)", "", label.lower()))
    return "" if plain == "unknown" else plain


def _window(dataset: Dataset, rows: list[int]) -> float:
    lengths = [MIN_WINDOW]
    for flag in dataset.flags.keys() & {"tobs", "length"}:
        words = np.unique(as_text(dataset.flags[flag][np.array(rows)]))
        lengths += [float(word) for word in words if re.fullmatch(r"\d+\.?\d*", word)]
    return min(max(lengths), MAX_WINDOW)


def _summary(dataset: Dataset, repeated: np.ndarray) -> str:
    first, last = dataset.toas[repeated].min() / 86400, dataset.toas[repeated].max() / 86400
    backends = ", ".join(np.unique(dataset.backend_flags[repeated]))
    return (
        f"{repeated.sum()} of its {len(repeated)} TOAs, from MJD {int(first)} to {int(last)} "
        f"({_date(first)} to {_date(last)}), with {backends or 'no backend label'}"
    )


def _date(mjd: float) -> str:
    return (date(1858, 11, 17) + timedelta(days=min(max(mjd, 0), 1e6))).isoformat()


def _noted(dataset: Dataset, notes: list[str]) -> Dataset:
    return dataset.updated(adaptations=(*dataset.info.provenance.adaptations, *notes))
