"""One pulsar as one release has it: what every reader returns."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._packed import Flag, Matrix, row_sums, submatrix
from enterprise_franken.readers.noise._model import ReleaseNoise

if TYPE_CHECKING:
    from enterprise_franken.readers.partim._par import Par

MAX_TOAS = 10_000_000
MAX_ELEMENTS = 2_000_000_000
#: What stands for a dataset's label in the name of an edit's column that reaches several datasets.
EDITS_LABEL = "edits"

#: The per-TOA arrays of a Dataset, with the shape of one row. The last five may be None.
ROW_SHAPES: dict[str, tuple[int, ...]] = {
    "toas": (),
    "residuals": (),
    "toaerrs": (),
    "freqs": (),
    "backend_flags": (),
    "stoas": (),
    "telescope": (),
    "pos_t": (3,),
    "sunssb": (6,),
    "planetssb": (9, 6),
}


@dataclass(frozen=True)
class Provenance:
    """Where a dataset came from. Everything in it can be written as JSON.

    Attributes:
        files: SHA-256 by path; the data file, or the par and tim files, come first.
        options: The options it was read with.
        adaptations: What was changed in order to read it, a sentence each.
        ephemeris: The solar-system ephemeris used, if known.
        clock: The clock standard used, if known.
        warnings: The warnings that reading it gave.
    """

    files: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    adaptations: tuple[str, ...] = ()
    ephemeris: str | None = None
    clock: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sharing:
    """What a dataset's timing model has in common with those of others. It can be written as JSON.

    Attributes:
        parts: The shared parameters, by "astrometry", "spin" and "orbit".
        apart: Why each other part is the dataset's own.
        reference: The label of the dataset that gave the astrometry and the spin; likewise `orbit_from`.
        chi2: The rise in χ² that sharing brought to the whole pulsar, for `freedom` fewer parameters.
        group: What stands for a dataset's label in the names of the shared columns.
    """

    parts: dict[str, Sequence[str]]
    apart: dict[str, str]
    reference: str
    orbit_from: str | None
    chi2: float
    freedom: int
    group: str = ""


@dataclass(frozen=True)
class DatasetInfo:
    """All of a dataset that is not one value per TOA. A combined pulsar keeps one for each dataset.

    Attributes:
        name: The pulsar's name in this release.
        pos: The unit vector as enterprise gives it, which can be B1950; likewise `raj`, `decj` in rad.
        position: The true J2000 unit vector.
        label: The dataset's name in a combination; "" until it has one.
        solar_wind: The electron density at 1 au, in cm⁻³, of the solar wind that the timing model has
            taken out of the residuals; None if unknown. It is fitted if `NE_SW` is among the `fitpars`.
        label_guessed: Whether nobody chose the label, so that a release's label may replace it.
        pdist_chosen: Whether the user set `pdist`, so that it goes before another dataset's.
        edits: The edits made to it, and `injections` the simulated signals in it, as in docs/formats.md.
    """

    name: str
    pos: tuple[float, ...]
    raj: float
    decj: float
    position: tuple[float, ...]
    label: str = ""
    pdist: tuple[float, ...] = (1.0, 0.2)
    dm: float | None = None
    dmx: dict[str, Any] | None = None
    setpars: tuple[str, ...] = ()
    noise: ReleaseNoise = field(default_factory=ReleaseNoise)
    provenance: Provenance = field(default_factory=Provenance)
    solar_wind: float | None = None
    label_guessed: bool = False
    pdist_chosen: bool = False
    sharing: Sharing | None = None
    edits: tuple[dict[str, Any], ...] = ()
    injections: tuple[dict[str, Any], ...] = ()

    def owner_of(self, parameter: str) -> str:
        """The label that a timing parameter's column has in a combined pulsar."""
        if self.sharing and any(parameter in names for names in self.sharing.parts.values()):
            return self.sharing.group
        if any(edit["shared"] and edit["column"] == parameter for edit in self.edits):
            return EDITS_LABEL
        return self.label

    def __str__(self) -> str:
        """Name the dataset as error messages do."""
        details = [f"dataset {self.label}"] if self.label else []
        details += list(self.provenance.files)[:1]
        return f"{self.name} ({', '.join(details)})" if details else self.name


@dataclass(frozen=True, eq=False)
class Parent:
    """The combined pulsar that some datasets were taken out of, so that it can be put back as it was.

    Attributes:
        size: Its number of datasets.
        other_noise: The entries of its noise dictionary that are not a backend's white noise.
        warnings: Those that joining its datasets gave.
    """

    name: str
    pos: tuple[float, ...]
    raj: float
    decj: float
    size: int
    other_noise: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """n TOAs and an (n, m) design matrix, in enterprise's names and units. Checked when made.

    The arrays may be shared with the object they came from, so nothing writes to them. In a dataset of a
    saved pulsar, `Mmat`, `planetssb` and the flags are packed: `np.asarray` gives the ordinary array.

    Attributes:
        white: White noise by backend, then by "efac", "log10_t2equad", "log10_ecorr", ...
        raw_noise: The noise dictionary that came with the data, until `attach_noise` reads it.
        par_text: The par file, if known, from which `attach_noise` takes white noise.
        par: The par file as it was read, and `observer` the (n, 3) observatory's position from the
            barycentre in light seconds. Sharing a timing model needs both.
        extra: Any other per-TOA arrays of the object it came from.
        attachments: Attributes that a one-dataset pulsar takes over, such as PINT's `model`.
        parent: The combined pulsar it was taken out of, if any.
    """

    info: DatasetInfo
    toas: np.ndarray
    residuals: np.ndarray
    toaerrs: np.ndarray
    freqs: np.ndarray
    backend_flags: np.ndarray
    Mmat: Matrix
    fitpars: tuple[str, ...]
    flags: dict[str, Flag]
    stoas: np.ndarray | None = None
    telescope: np.ndarray | None = None
    pos_t: np.ndarray | None = None
    sunssb: np.ndarray | None = None
    planetssb: Matrix | None = None
    white: dict[str, dict[str, float]] = field(default_factory=dict)
    raw_noise: dict[str, Any] = field(default_factory=dict)
    par_text: str | None = None
    par: "Par | None" = None
    observer: np.ndarray | None = None
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    attachments: dict[str, Any] = field(default_factory=dict)
    parent: Parent | None = None

    def __post_init__(self) -> None:
        n = len(self.toas)
        if n == 0:
            raise FrankenError(f"{self.info} has no TOAs.")
        expected = {name: (getattr(self, name), (n, *row)) for name, row in ROW_SHAPES.items()}
        expected |= {f"flag {name}": (values, (n,)) for name, values in self.flags.items()}
        expected["the design matrix, by its TOAs and fitpars,"] = (self.Mmat, (n, len(self.fitpars)))
        for name, (values, shape) in expected.items():
            if values is not None and values.shape != shape:
                raise FrankenError(
                    f"{self.info} has arrays of unequal length: {name} should have shape {shape} "
                    f"for {n} TOAs, but has {values.shape}."
                )
        self._refuse(~np.isfinite(self.toas), "a time that is NaN or infinite")
        self._refuse(~np.isfinite(self.residuals), "a residual that is NaN or infinite")
        usable = np.isfinite(self.toaerrs) & (self.toaerrs > 0)
        self._refuse(~usable, "an uncertainty that is NaN, infinite, zero or negative")
        # An infinite frequency is how timing packages mark a dedispersed TOA.
        self._refuse(~(self.freqs >= 0), "a radio frequency that is NaN or negative")
        self._refuse(~np.isfinite(row_sums(self.Mmat)), "NaN or infinity in the design matrix")

    def _refuse(self, bad: np.ndarray, what: str) -> None:
        if bad.any():
            first = int(np.argmax(bad))
            raise FrankenError(
                f"{self.info}: {bad.sum()} of {len(bad)} TOAs have {what}, the first at index {first} "
                f"(MJD {self.toas[first] / 86400:.4f}). Mend or remove those TOAs."
            )

    def __repr__(self) -> str:
        return f"<Dataset {self.info}: {len(self.toas)} TOAs>"

    def updated(self, **changes: Any) -> "Dataset":
        """Return a copy with other values for fields of its own, of its `info` or of its provenance."""
        origin = {key: changes.pop(key) for key in Provenance.__dataclass_fields__ if key in changes}
        about = {key: changes.pop(key) for key in DatasetInfo.__dataclass_fields__ if key in changes}
        if origin:
            about["provenance"] = replace(about.get("provenance", self.info.provenance), **origin)
        changes = {"info": replace(self.info, **about)} | changes
        if changes.keys() - {"info", "white", "raw_noise", "par_text", "par", "attachments", "parent"}:
            return replace(self, **changes)
        # The arrays are the same, and checking a large design matrix again takes time.
        other = object.__new__(Dataset)
        other.__dict__.update(self.__dict__ | changes)
        return other

    def select(self, rows: np.ndarray, columns: np.ndarray) -> "Dataset":
        """Return the TOAs and the design-matrix columns that two boolean masks keep."""
        if rows.all() and columns.all():
            return self
        arrays = {name: getattr(self, name) for name in (*ROW_SHAPES, "observer")}
        return replace(
            self,
            Mmat=submatrix(self.Mmat, rows, columns),
            fitpars=tuple(name for name, keep in zip(self.fitpars, columns, strict=True) if keep),
            flags={name: values[rows] for name, values in self.flags.items()},
            extra={name: values[rows] for name, values in self.extra.items()},
            **{name: values[rows] for name, values in arrays.items() if values is not None},
        )


def combined_distance(infos: Sequence[DatasetInfo]) -> tuple[float, ...]:
    """The first `pdist` that the user set, or else the first that is not enterprise's stand-in."""
    return max(infos, key=lambda info: (info.pdist_chosen, info.pdist != DatasetInfo.pdist)).pdist


def check_size(origin: object, n_toas: int, n_columns: int) -> None:
    """Refuse an array beyond the limits, before any memory is taken for it."""
    if n_toas > MAX_TOAS or n_toas * n_columns > MAX_ELEMENTS:
        raise FrankenError(
            f"{origin} has {n_toas:,} TOAs by {n_columns:,} columns, beyond the limit of {MAX_TOAS:,} TOAs "
            f"or {MAX_ELEMENTS:,} numbers for one pulsar."
        )


def checksum(path: str | os.PathLike[str]) -> str:
    """Return a file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
