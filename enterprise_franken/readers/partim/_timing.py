"""What goes to a timing package, and what comes back."""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import ROW_SHAPES
from enterprise_franken.readers.partim._offline import NEEDS_PINT

_KEYWORDS = (
    "ephem",
    "clk",
    "bipm_version",
    "planets",
    "sort",
    "drop_t2pulsar",
    "drop_pintpsr",
    "beyond_clock",
)


@dataclass(frozen=True)
class Options:
    """The arguments of enterprise's `Pulsar`, checked and with their defaults."""

    timing_package: str
    ephem: str | None
    clk: str | None
    planets: bool
    sort: bool
    #: Whether the pulsar keeps the timing package's own objects.
    keep: bool
    #: Whether to "keep" or "drop" the TOAs that a clock file does not cover.
    beyond_clock: str

    @classmethod
    def of(cls, timing_package: str | None = None, **given: Any) -> "Options":
        unknown = sorted(given.keys() - set(_KEYWORDS))
        if unknown:
            raise FrankenError(
                f"Unknown option {', '.join(unknown)}. The options for par/tim files are timing_package, "
                f"{', '.join(_KEYWORDS)}."
            )
        package = _package(timing_package)
        clk, bipm = given.get("clk"), given.get("bipm_version")
        if bipm and (package == "pint" or not clk):
            clk = f"TT({bipm})"
        for name in ("ephem", "clk"):
            if not re.fullmatch(r"[\w().+-]{0,15}", str(given.get(name) or "")):
                raise FrankenError(
                    f'{name} must be a name like "DE440" or "TT(BIPM2021)", not {given[name]!r}.'
                )
        if (beyond_clock := given.get("beyond_clock", "keep")) not in ("keep", "drop"):
            raise FrankenError(f'beyond_clock must be "keep" or "drop", not {beyond_clock!r}.')
        return cls(
            timing_package=package,
            ephem=given.get("ephem") or None,
            clk=clk.upper() if clk else None,
            planets=bool(given.get("planets", True)),
            sort=bool(given.get("sort", True)),
            keep=not given.get("drop_pintpsr" if package == "pint" else "drop_t2pulsar", True),
            beyond_clock=beyond_clock,
        )


def _package(asked: str | None) -> str:
    has_tempo2 = find_spec("libstempo") is not None
    package = (asked or ("tempo2" if has_tempo2 else "pint")).lower().replace("libstempo", "tempo2")
    if package not in ("pint", "tempo2"):
        raise FrankenError(f'timing_package must be "pint" or "tempo2", not {asked!r}.')
    if package == "tempo2" and not has_tempo2:
        raise FrankenError(
            'timing_package="tempo2" needs libstempo, which is not installed. Install it '
            "(conda install -c conda-forge tempo2, then pip install libstempo), "
            'or use timing_package="pint".'
        )
    if package == "pint" and find_spec("pint") is None:
        raise FrankenError(NEEDS_PINT)
    return package


@dataclass
class Timing:
    """A timed par/tim pair. All but `arrays`, `flags` and `attachments` can be written as JSON."""

    arrays: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]
    #: The name, position and so on, under enterprise's attribute names.
    about: dict[str, Any]
    ephemeris: str | None = None
    clock: str | None = None
    #: NE_SW as it was applied, in cm⁻³.
    solar_wind: float | None = None
    #: Whether a par file with no sign of who wrote it was read as tempo2's.
    taken_for_tempo2: bool = False
    #: What was adapted, and what deserves a warning each time that the pair is loaded.
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    #: White noise given in the tim file, as lines of a par file.
    noise_lines: list[str] = field(default_factory=list)
    #: Whether newer clock files, which a later load may download, would change the result.
    provisional: bool = False
    attachments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, psr: Any, flags: dict[str, np.ndarray], options: Options, **more: np.ndarray) -> "Timing":
        """Take the arrays of an enterprise pulsar that is in file order, as `flags` and `more` are."""
        order = np.argsort(psr.toas, kind="stable") if options.sort else slice(None)
        absent = {"backend_flags"} | (set() if options.planets else {"sunssb", "planetssb"})
        about = {name: getattr(psr, name) for name in ("name", "fitpars", "setpars", "dmx")}
        about |= {
            name: np.asarray(getattr(psr, name), float).tolist() for name in ("pos", "phi", "theta", "pdist")
        }
        about |= {"dm": getattr(psr, "dm", None), "decj": float(psr._decj)}
        kept = ("model", "pint_toas", "t2pulsar", "parfile", "timfile", "designmatrix_units")
        # With no proper motion PINT gives one direction for all TOAs, on which `psr.pos_t` fails.
        arrays = {"pos_t": np.broadcast_to(psr._pos_t, (len(psr.toas), 3))}
        arrays |= {name: getattr(psr, name) for name in ROW_SHAPES.keys() - absent - {"pos_t"}}
        arrays |= more | {"Mmat": psr.Mmat}
        return cls(
            arrays={name: np.array(values[order]) for name, values in arrays.items()},
            flags={name: values[order] for name, values in flags.items()},
            about=about,
            attachments={name: getattr(psr, name) for name in kept if options.keep and hasattr(psr, name)},
        )

    def keep_rows(self, rows: np.ndarray) -> None:
        """Keep the TOAs of a boolean mask."""
        self.arrays = {name: values[rows] for name, values in self.arrays.items()}
        self.flags = {name: values[rows] for name, values in self.flags.items()}

    def drop_empty_columns(self) -> None:
        """Hold fixed the parameters that reach no TOA, on which enterprise's `tm_marg=True` fails."""
        used = np.asarray(self.arrays["Mmat"].any(axis=0))
        names = self.about["fitpars"]
        if used.all() or len(names) != len(used):
            return
        empty = [name for name, keep in zip(names, used, strict=True) if not keep]
        self.arrays["Mmat"] = self.arrays["Mmat"][:, used]
        self.about |= {
            "fitpars": [name for name in names if name not in empty],
            "setpars": [*self.about["setpars"], *empty],
            "dmx": {name: dmx for name, dmx in (self.about["dmx"] or {}).items() if name not in empty},
        }
        self.notes.append(f"{', '.join(empty)} reach no TOA, and are not fitted")
