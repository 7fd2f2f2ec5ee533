"""The combined pulsar."""

import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path
from enterprise_franken.pulsar._flags import Flags
from enterprise_franken.pulsar._storage import file_stem, write_feather
from enterprise_franken.pulsar._unpacking import UnpackedOnUse, unpacked
from enterprise_franken.readers import (
    ROW_SHAPES,
    Dataset,
    DatasetInfo,
    Flag,
    Matrix,
    Provenance,
    TrimmedColumns,
    as_text,
    backends_from_flags,
    check_version,
    column_name,
    dataset_from_values,
    take_apart,
    version_for,
)
from enterprise_franken.readers.stock import BasePulsar

_HELD_AS = {name: f"_{name}" for name in ROW_SHAPES} | {"freqs": "_ssbfreqs"}
# enterprise_extensions filters a pulsar from outside: it cuts `_flags` and these arrays, then calls
# `sort_data`. A hidden flag of row numbers tells `sort_data` how to cut the others to match.
_CUT_BY_STOCK_FILTERS = ("_toas", "_toaerrs", "_residuals", "_ssbfreqs", "_planetssb")
_ROW = "_franken_row"


def _settable(name: str, what: str, allowed: Callable[[np.ndarray], np.ndarray]) -> Any:
    """One of enterprise's per-TOA properties, with a setter."""

    def assign(self: "MetaFrankenPulsar", values: ArrayLike) -> None:
        if hasattr(values, "unit"):
            raise FrankenError(f"The {name} of {self.name} are plain numbers, in s or MHz. Use to_value().")
        given = self._per_toa(values, f"new array of {name}")
        if given.dtype.kind not in "fiu" or not allowed(given).all():
            raise FrankenError(f"The {name} of {self.name} must all be {what}.")
        setattr(self, _HELD_AS[name], given.astype(float))

    return getattr(BasePulsar, name).setter(assign)


class MetaFrankenPulsar(BasePulsar):
    """One pulsar made of several datasets, each with its own timing model. Made by `FrankenPulsar`.

    It has the attributes of any enterprise pulsar, for its n TOAs in time order. `Mmat`, of shape (n, m),
    is block-diagonal by dataset, but for shared parameters. A per-TOA array that some datasets lack holds
    NaN or "" in their rows, and one that all lack is None.

    `residuals`, `toaerrs`, `freqs`, `backend_flags`, `pdist`, `flags` and `flags[name]` can be assigned to.
    Arrays are handed out as copies, so assign a whole array, not an element of one.

    Attributes:
        name: The first dataset's name for the pulsar, unless another was given.
        noisedict: The white noise, as `{name}_{backend}_efac`, `_log10_t2equad` and `_log10_ecorr`
            (log10 of s). Change it to change what models use and what is saved.
        fitpars: The name of each column of `Mmat`; with several datasets, as `"label:parameter"`,
            or `"shared:parameter"`.
    """

    name: str
    noisedict: dict[str, Any]
    fitpars: list[str]
    setpars: list[str]
    _design = UnpackedOnUse()
    _flags = UnpackedOnUse()
    _planetssb = UnpackedOnUse()
    _flagged_backends: np.ndarray
    _infos: dict[str, DatasetInfo]
    _column_labels: list[str]
    _extra: list[str]
    _pdist: tuple[float, ...]
    _dmx: dict[str, Any] | None
    #: Those that joining the datasets gave. Each dataset has its own as well.
    _warnings: tuple[str, ...] = ()
    _is_part = False  # whether it is what a filter, or the choice of one dataset, has left of a pulsar

    residuals = _settable("residuals", "finite numbers", np.isfinite)
    toaerrs = _settable("toaerrs", "positive numbers", lambda values: np.isfinite(values) & (values > 0))
    freqs = _settable("freqs", "numbers that are not negative", lambda values: values >= 0)

    @classmethod
    def _from_arrays(
        cls,
        *,
        name: str,
        position: tuple[np.ndarray, float, float],
        arrays: Mapping[str, Matrix | None],
        design: Matrix,
        columns: Sequence[tuple[str, str]],
        flags: dict[str, Flag],
        extra: dict[str, np.ndarray],
        infos: Sequence[DatasetInfo],
        sort: bool,
    ) -> Self:
        self = cls()
        self.name = name
        self._pos, self._raj, self._decj = position
        self.__dict__.update({_HELD_AS[field]: values for field, values in arrays.items()})
        self._extra = [key for key in extra if not hasattr(self, key)]
        self.__dict__.update({key: extra[key] for key in self._extra})
        self._design = design
        self._column_labels = [label for label, _ in columns]
        self.fitpars = [column_name(*column) if len(infos) > 1 else column[1] for column in columns]
        self._flags = flags | {_ROW: np.arange(len(design))}
        self._flagged_backends = backends_from_flags(flags, len(design))
        self._infos = {info.label: info for info in infos}
        self._sort = sort
        self.sort_data()
        return self

    def _packed(self, attribute: str) -> Any:
        """An attribute as it is held, which may be packed, and stays so."""
        return self.__dict__[attribute]

    def __repr__(self) -> str:
        n_toas, n_columns = self._packed("_design").shape
        labels = ", ".join(self.datasets)
        return f"<FrankenPulsar {self.name}: {n_toas} TOAs, {n_columns} columns, from {labels}>"

    def __getstate__(self) -> dict[str, Any]:
        # Ordinary arrays, so that a pickle does not depend on how we pack them.
        plain = {key: unpacked(self._packed(key)) for key in ("_design", "_flags", "_planetssb")}
        return self.__dict__ | plain | {"_format_version": version_for(self._infos.values())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state.pop("_format_version"), f"The pickle of {state['name']}")
        self.__dict__.update(state)

    def __copy__(self) -> Self:
        """Share the arrays, but not the containers that filters change in place."""
        other = type(self)()
        for key, value in self.__dict__.items():
            other.__dict__[key] = value.copy() if isinstance(value, dict | list) else value
        return other

    @property
    def datasets(self) -> list[str]:
        """The datasets' labels, in the order given. `flags["dataset"]` has each TOA's."""
        return list(self._infos)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that reading and joining the datasets gave. They are saved with the pulsar."""
        own = (text for info in self._infos.values() for text in info.provenance.warnings)
        return tuple(dict.fromkeys((*own, *self._warnings)))

    @property
    def flags(self) -> dict[str, np.ndarray]:
        """Every flag of every dataset, each of shape (n,), and `"dataset"`."""
        flags = self._packed("_flags")
        held = {name: np.asarray(values[self._isort]) for name, values in flags.items() if name != _ROW}
        return Flags(held, self.set_flags, self._remove_flag)

    @flags.setter
    def flags(self, new: Mapping[str, ArrayLike]) -> None:
        trial = self.__copy__()
        trial._flags = {name: self._flags[name] for name in ("dataset", _ROW)}
        for name, values in new.items():
            if name != "dataset" or not np.array_equal(values, self._flags[name][self._isort]):
                trial.set_flags(name, values)
        self._flags = trial._flags

    @property
    def pdist(self) -> tuple[float, ...]:
        """The distance and its uncertainty in kpc."""
        return self._pdist

    @pdist.setter
    def pdist(self, new: ArrayLike) -> None:
        given = np.asarray(new)
        if given.shape != (2,) or given.dtype.kind not in "fiu" or not (given[0] > 0 and given[1] >= 0):
            raise FrankenError(f"pdist of {self.name} must be (distance, uncertainty) in kpc, not {new!r}.")
        self._pdist = tuple(map(float, given))
        self._infos = {
            label: replace(info, pdist=self._pdist, pdist_chosen=True) for label, info in self._infos.items()
        }

    @property
    def backend_flags(self) -> np.ndarray:
        """Each TOA's backend, of shape (n,). No two datasets have a label in common."""
        # As in enterprise, changing the flags that name a backend changes the backend.
        flagged = backends_from_flags(self._packed("_flags"), len(self._toas))
        return np.where(flagged == self._flagged_backends, self._backend_flags, flagged)[self._isort]

    @backend_flags.setter
    def backend_flags(self, new: ArrayLike) -> None:
        self._backend_flags = as_text(self._per_toa(new, "new array of backend_flags"))
        self._flagged_backends = backends_from_flags(self._packed("_flags"), len(self._toas))

    @property
    def stoas(self) -> np.ndarray | None:
        """The TOAs at the observatory in s, of shape (n,)."""
        return self._sorted("_stoas")

    @property
    def telescope(self) -> np.ndarray | None:
        """Each TOA's telescope, of shape (n,); "" where a dataset does not say."""
        return np.full(len(self._toas), "") if self._telescope is None else self._telescope[self._isort]

    @property
    def planetssb(self) -> np.ndarray | None:
        """The planets' positions and velocities in light seconds and c, of shape (n, 9, 6)."""
        return self._sorted("_planetssb")

    @property
    def sunssb(self) -> np.ndarray | None:
        """The Sun's position and velocity in light seconds and c, of shape (n, 6)."""
        return self._sorted("_sunssb")

    @property
    def Mmat(self) -> np.ndarray:
        """The timing model's design matrix, of shape (n, m)."""
        return self._sorted("_design")

    def _sorted(self, attribute: str) -> Any:
        """A copy of a per-TOA array in the order of `toas`, or None."""
        held = self._packed(attribute)
        if held is None:
            return None
        values = np.asarray(held)
        # Unpacking has made a copy already.
        return values if isinstance(held, TrimmedColumns) and self._in_order() else values[self._isort]

    def _in_order(self) -> bool:
        return bool((np.diff(self._isort) == 1).all())

    @property
    def _designmatrix(self) -> np.ndarray:
        return self._design

    @_designmatrix.setter
    def _designmatrix(self, new: np.ndarray) -> None:
        old = self._design
        if len(new) == len(old) and new.shape[1] < old.shape[1] == len(self.fitpars):
            by_sum = old.sum(axis=0) != 0
            if by_sum.sum() == new.shape[1] and np.array_equal(old[:, by_sum], new):
                # A stock filter is dropping the columns that sum to zero. Only the empty ones should go.
                self._drop_empty_columns()
                return
        self._design = new

    def _drop_empty_columns(self) -> None:
        keep = np.asarray(self._design.any(axis=0))
        if keep.all():
            return
        self._design = self._design[:, keep]
        before = set(self.fitpars)
        for attribute in ("fitpars", "_column_labels", "designmatrix_units"):
            names = getattr(self, attribute, ())
            if len(names) == len(keep):
                setattr(self, attribute, list(compress(names, keep)))
        if self._dmx:
            gone = before - set(self.fitpars)
            self._dmx = {name: window for name, window in self._dmx.items() if name not in gone} or None

    def sort_data(self) -> None:
        """Bring every array into step after a filter, and put the TOAs in time order."""
        flags = self._packed("_flags")
        rows = flags[_ROW]
        in_step = np.arange(len(rows))
        if len(rows) != len(self._flagged_backends) or (rows != in_step).any():
            others = {*_HELD_AS.values(), *self._extra, "_flagged_backends"} - set(_CUT_BY_STOCK_FILTERS)
            self._cut(others, rows)
            flags[_ROW] = in_step
            self._note_cut(np.asarray(flags["dataset"]))
        self._isort = np.argsort(self._toas, kind="stable") if self._sort else in_step
        self._iisort = np.empty_like(in_step)
        self._iisort[self._isort] = in_step

    def _note_cut(self, labels: np.ndarray) -> None:
        """Drop the datasets that a filter has emptied, and let the others say what it has left of them."""
        gone, infos = [label for label in self._infos if label not in labels], {}
        for label in (label for label in self._infos if label not in gone):
            info, days = self._infos[label], self._toas[labels == label] / 86400
            note = (
                f"A filter left {len(days):,} of its TOAs, from MJD {days.min():.2f} to {days.max():.2f}"
                + (f", and none of {', '.join(gone)}." if gone else ".")
            )
            origin = replace(info.provenance, adaptations=(*info.provenance.adaptations, note))
            infos[label] = replace(info, provenance=origin)
        self._infos, self._is_part = infos, True

    def _cut(self, attributes: Any, rows: np.ndarray) -> None:
        for held in attributes:
            if getattr(self, held) is not None:
                setattr(self, held, getattr(self, held)[rows])

    def filter_data(
        self, mask: ArrayLike | None = None, start_time: float | None = None, end_time: float | None = None
    ) -> None:
        """Keep some of the TOAs, and drop the columns and datasets that are then empty.

        Args:
            mask: Booleans of shape (n,), in the order of `toas`: true for a TOA to keep.
            start_time: The first MJD to keep.
            end_time: The last MJD to keep.
        """
        keep = np.ones(len(self._toas), dtype=bool)
        if mask is not None:
            given = self._per_toa(mask, "mask")
            if not np.isin(given, (0, 1)).all():
                raise FrankenError(f"The mask for {self.name} must hold booleans, not indices.")
            keep &= given.astype(bool)
        if start_time is not None:
            keep &= self._toas >= start_time * 86400
        if end_time is not None:
            keep &= self._toas <= end_time * 86400
        if not keep.any():
            raise FrankenError(
                f"The filter leaves {self.name} no TOAs. They run from MJD {self._toas.min() / 86400:.1f} "
                f"to {self._toas.max() / 86400:.1f}."
            )
        self._cut((*_CUT_BY_STOCK_FILTERS, "_design"), keep)
        self._flags = {name: values[keep] for name, values in self._packed("_flags").items()}
        self._drop_empty_columns()
        self.sort_data()

    def set_flags(self, flagname: str, values: ArrayLike) -> None:
        """Set or add a flag, from values of shape (n,) in the order of `toas`."""
        self._check_flag(flagname)
        given = self._per_toa(values, f"flag {flagname}")
        self._packed("_flags")[flagname] = given if given.dtype.kind in "fiub" else as_text(given)

    def _remove_flag(self, flagname: str) -> None:
        self._check_flag(flagname)
        del self._packed("_flags")[flagname]

    def _check_flag(self, flagname: str) -> None:
        if flagname in ("dataset", _ROW):
            raise FrankenError(
                f'The flag "{flagname}" ties each TOA of {self.name} to its timing model, and cannot be set. '
                "Label datasets with FrankenPulsar({label: source})."
            )

    def _per_toa(self, values: ArrayLike, what: str) -> np.ndarray:
        array = np.asarray(values)
        if array.shape != self._toas.shape:
            raise FrankenError(
                f"{self.name} has {len(self._toas)} TOAs, but the {what} has shape {array.shape}."
            )
        return array[self._iisort]

    def to_feather(
        self,
        filename: str | os.PathLike[str],
        noisedict: Mapping[str, Any] | None = None,
        *,
        force: bool = False,
    ) -> None:
        """Save as a feather that `FrankenPulsar` reloads whole, and that enterprise and discovery read.

        Args:
            filename: The file to write. It appears complete or not at all.
            noisedict: Noise values to store in place of the pulsar's own.
            force: Replace the file if it exists.
        """
        whole = self._as_dataset()
        if noisedict is not None:
            whole = whole.updated(
                raw_noise={k: v for k, v in noisedict.items() if k.startswith(f"{self.name}_")}
            )
        with atomic_path(filename, force=force) as partial:
            write_feather(partial, whole, list(self._infos.values()), self._column_labels, self._warnings)

    def to_pickle(self, outdir: str | os.PathLike[str] | None = None, *, force: bool = False) -> None:
        """Save as `{name}.pkl`, without any PINT or libstempo objects.

        Args:
            outdir: The folder to write in; by default the current one.
            force: Replace the file if it exists.
        """
        bare = self.__copy__()
        bare.drop_not_picklable()
        path = Path(outdir or ".") / f"{file_stem(self.name)}.pkl"
        with atomic_path(path, force=force) as partial, partial.open("wb") as file:
            pickle.dump(bare, file)

    def drop_not_picklable(self) -> None:
        """Drop the PINT or libstempo objects that `drop_pintpsr=False` or `drop_t2pulsar=False` kept."""
        for attachment in ("model", "pint_toas", "t2pulsar"):
            self.__dict__.pop(attachment, None)

    def _as_dataset(self) -> Dataset:
        """All of the pulsar as one Dataset, which shares its arrays unless they need sorting."""
        order = slice(None) if self._in_order() else self._isort
        values: dict[str, Any] = {
            field: np.asarray(held)[order]
            for field, key in _HELD_AS.items()
            if (held := self._packed(key)) is not None
        }
        values |= {key: getattr(self, key) for key in ("name", "pos", "phi", "theta", "pdist", "dm", "dmx")}
        values |= {key: getattr(self, key) for key in ("backend_flags", "fitpars", "setpars", "noisedict")}
        values |= {"Mmat": np.asarray(self._packed("_design"))[order], "decj": self._decj}
        values["flags"] = {
            name: np.asarray(held)[order] for name, held in self._packed("_flags").items() if name != _ROW
        }
        whole = dataset_from_values(values, Provenance())
        if len(self._infos) > 1 and len(self._column_labels) != len(whole.fitpars):
            raise FrankenError(
                f"The design matrix of {self.name} was edited, and no longer matches its datasets."
            )
        return (
            replace(whole, extra={key: getattr(self, key)[order] for key in self._extra})
            if self._extra
            else whole
        )

    def _take_apart(self) -> list[Dataset]:
        return take_apart(self._as_dataset(), list(self._infos.values()), self._column_labels, self._warnings)
