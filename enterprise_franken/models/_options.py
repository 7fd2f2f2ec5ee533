"""The keywords that all factories share."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import check_choice, check_count, check_span
from enterprise_franken.models._description import Description, published_releases, read_description
from enterprise_franken.models._spectra import check_psd
from enterprise_franken.readers import NoiseTable, read_noise

NoiseModel = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class NoiseOptions:
    """`curn` documents them, but for two.

    Attributes:
        search: Whether the model has a common process.
        red_psd: The `psd` of `single_pulsar`.
    """

    n_rnfreqs: int | None = None
    Tspan: float | None = None
    noisedict: Mapping[str, float] | None = None
    white_vary: bool | str = False
    red_noise: bool | str = "release"
    dm_noise: bool | str = "release"
    chromatic_noise: bool | str = "release"
    dips: bool | str = "release"
    tm_marg: bool = True
    solar_wind: bool | str = "release"
    system_noise: str = "release"
    noise_model: NoiseModel = "published"
    search: bool = False
    red_psd: Any = "powerlaw"

    def __post_init__(self) -> None:
        for name in ("red_noise", "dm_noise", "chromatic_noise", "solar_wind"):
            check_choice(name, getattr(self, name), ("release", True, False))
        check_choice("white_vary", self.white_vary, (False, True, "efac"))
        check_choice("dips", self.dips, ("release", "vary", "fixed", False))
        check_choice("system_noise", self.system_noise, ("release", "fixed"))
        check_choice("tm_marg", self.tm_marg, (True, False))
        check_psd(self.red_psd)
        if self.n_rnfreqs is not None:
            check_count("n_rnfreqs", self.n_rnfreqs)
        if self.Tspan is not None:
            check_span("Tspan", self.Tspan)
        if not isinstance(self.noisedict, Mapping | None):
            raise FrankenError(f"noisedict must be a dictionary, not {self.noisedict!r}.")

    @property
    def is_basic(self) -> bool:
        """Whether to build the model of version 0.1."""
        return isinstance(self.noise_model, str) and self.noise_model == "basic"

    @functools.cached_property
    def descriptions(self) -> tuple[Description, ...]:
        """The user's files."""
        model = self.noise_model
        if isinstance(model, str) and model in ("published", "basic"):
            return ()
        paths = list(model) if isinstance(model, list | tuple) else [model]
        for path in paths or [model]:
            if not (isinstance(path, str | os.PathLike) and os.path.exists(os.path.expanduser(path))):
                raise FrankenError(
                    f'noise_model must be "published", "basic" or a description file. '
                    f"There is no file {path!r}."
                )
        return tuple(read_description(Path(str(path)).expanduser()) for path in paths)

    @functools.cached_property
    def noise_table(self) -> NoiseTable:
        """`noisedict`, as the reader of all noise dictionaries has it."""
        return read_noise(self.noisedict)

    @property
    def releases(self) -> list[Description]:
        """The releases to recognise, the user's first."""
        return [*(file for file in self.descriptions if file.signatures), *published_releases()]

    def span(self, psrs: Sequence[Any]) -> float:
        """The span whose inverse is the lowest common frequency, in s."""
        span = self.Tspan or max(p.toas.max() for p in psrs) - min(p.toas.min() for p in psrs)
        if span <= 0:
            raise FrankenError(f"{psrs[0].name}: all TOAs are at one time, so there is no span to model.")
        return float(span)
