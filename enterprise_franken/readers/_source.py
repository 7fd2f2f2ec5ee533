"""One input with its own options."""

import os
from dataclasses import dataclass
from typing import Any

from enterprise_franken._errors import FrankenError


@dataclass(frozen=True, init=False, eq=False)
class Source:
    """One input of `FrankenPulsar` or `combine`, with options that apply to it alone.

    Args:
        data: A feather, HDF5 or pickle file, a `(par, tim)` pair, or a pulsar object. For `combine`,
            a folder, a glob or a list of those.
        noise: The release's noise values: a dictionary, a JSON or PAL2 file, a folder of them, or a
            list of files. They take precedence over values in the data file or the par file.
        equad: The convention of the EQUAD values, whatever their keys say: `"t2"` for a variance of
            EFAC² (σ² + EQUAD²), or `"tn"` for EFAC² σ² + EQUAD².
        **pulsar_kwargs: Arguments of enterprise's `Pulsar`, such as `ephem` and `clk`.
    """

    data: Any
    noise: Any
    equad: str | None
    pulsar_kwargs: dict[str, Any]

    def __init__(self, data: Any, noise: Any = None, equad: str | None = None, **pulsar_kwargs: Any) -> None:
        if equad not in (None, "t2", "tn"):
            raise FrankenError(f'equad must be "t2" (tempo2, PINT) or "tn" (TempoNest), not {equad!r}.')
        if isinstance(noise, str | os.PathLike) and str(noise).lower().endswith((".par", ".tim")):
            raise FrankenError(
                f"{noise} is not a noise file. Give par and tim as a pair: Source((par, tim))."
            )
        if isinstance(data, Source):
            noise = data.noise if noise is None else noise
            equad = equad or data.equad
            pulsar_kwargs = data.pulsar_kwargs | pulsar_kwargs
            data = data.data
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "noise", noise)
        object.__setattr__(self, "equad", equad)
        object.__setattr__(self, "pulsar_kwargs", pulsar_kwargs)
