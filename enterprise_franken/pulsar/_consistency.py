"""Ways in which datasets of one pulsar can disagree, and still be combined."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers import Dataset, Flag, as_text


def warn_of_differences(datasets: Sequence[Dataset], name: str) -> None:
    """Warn of different ephemerides, clocks or simulations, and of wideband TOAs beside narrowband ones."""
    for field, plural, option in (("ephemeris", "ephemerides", "ephem"), ("clock", "clocks", "clk")):
        stated = {d.info.label: value for d in datasets if (value := getattr(d.info.provenance, field))}
        if len({re.sub(r"^TT\((.*)\)$", r"\1", value.upper()) for value in stated.values()}) > 1:
            listed = ", ".join(f"{value} in {label}" for label, value in stated.items())
            _warn(
                f"The datasets of {name} state different {plural}: {listed}. The difference looks like red "
                f"noise. {option}= (--{option}) sets one for all par and tim files."
            )
    if any(dataset.info.injections != datasets[0].info.injections for dataset in datasets):
        simulated = ", ".join(dataset.info.label for dataset in datasets if dataset.info.injections)
        _warn(
            f"The simulated signals in {simulated} are not in all the datasets of {name}, as a real signal "
            "would be. Combine first, and then inject or resimulate."
        )
    kinds = {dataset.info.label: _wideband(dataset.flags, len(dataset.toas)) for dataset in datasets}
    if any(mask.any() for mask in kinds.values()) and not all(mask.all() for mask in kinds.values()):
        wide = ", ".join(label for label, mask in kinds.items() if mask.any())
        _warn(
            f"{name} has wideband TOAs (in {wide}) beside narrowband ones. Models use their times, but "
            "cannot use their DM measurements, so leave is_wideband off."
        )


def check_wideband(psrs: Iterable[Any]) -> None:
    """Refuse, for a wideband model, pulsars that mix wideband and narrowband TOAs."""
    for psr in psrs:
        flags = psr.flags
        wide = _wideband(flags, len(psr.toas))
        if wide.any() and not wide.all():
            infos = getattr(psr, "_infos", {})
            narrow = ", ".join(
                str(infos[label]) for label in infos if (~wide[flags["dataset"] == label]).any()
            )
            raise FrankenError(
                f"{psr.name} mixes wideband and narrowband TOAs, which a wideband model cannot take: "
                f"{(~wide).sum()} TOAs of {narrow or psr.name} have no pp_dm flag. Leave is_wideband off, "
                "or combine wideband datasets only."
            )


def _wideband(flags: Mapping[str, Flag], n_toas: int) -> np.ndarray:
    if "pp_dm" not in flags:
        return np.zeros(n_toas, dtype=bool)
    return ~np.isin(as_text(flags["pp_dm"]), ("", "nan"))


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=3)
