"""Where each part of a pulsar came from: its datasets, and the release that each is recognised as."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enterprise_franken.models._checks import DAY
from enterprise_franken.models._description import Description, Signature
from enterprise_franken.models._term import matches
from enterprise_franken.pulsar import dataset_info
from enterprise_franken.readers import DatasetInfo, ReleaseNoise
from enterprise_franken.readers._sky import is_other_name


@dataclass(frozen=True, eq=False)
class Origin:
    """One dataset of a pulsar. A stock pulsar is one dataset, with the label "" and no `info`.

    Attributes:
        mask: (n_toa,), its TOAs.
        release: The name of its release, or "" if it is of none that is known.
        dmx: "fitted", "fixed" or "": how its timing model has DM windows.
    """

    label: str
    mask: np.ndarray
    info: DatasetInfo | None
    noise: ReleaseNoise
    release: str
    description: Description | None
    dmx: str

    @property
    def ne_sw(self) -> float | None:
        """In cm⁻³: the solar wind that its timing model has subtracted, if that is known."""
        if self.info and self.info.solar_wind is not None:
            return self.info.solar_wind
        return self.description.ne_sw if self.description else None


def origins_of(psr: Any, releases: Sequence[Description]) -> list[Origin]:
    """The datasets of a pulsar, each with the first of `releases` that its content matches."""
    infos, toas, backends = dataset_info(psr), psr.toas, np.asarray(psr.backend_flags).astype(str)
    labels = psr.flags["dataset"] if infos else np.full(len(toas), "")
    origins = []
    for label in infos or [""]:
        info, mask = infos.get(label), labels == label
        own, last = np.unique(backends[mask]).tolist(), toas[mask].max() / DAY
        found = (
            (signature.name, description)
            for description in releases
            for signature in description.signatures
            if _has_backends(signature, own)
            and last <= signature.last_mjd
            and is_among(psr, signature.pulsars)
        )
        name, description = next(found, ("", None))
        noise = info.noise if info else ReleaseNoise(span=float(np.ptp(toas)))
        origins.append(Origin(label, mask, info, noise, name, description, _dmx(psr, info)))
    return origins


def is_among(psr: Any, names: Iterable[str] | None) -> bool:
    """Whether a list, where None is every pulsar, has this one under its J or its B name."""
    if names is None:
        return True
    infos = dataset_info(psr).values()
    own = {psr.name, *(info.name for info in infos)}
    places = [(info.name, info.position) for info in infos] or [(psr.name, tuple(psr.pos))]
    return any(name in own or any(is_other_name(name, *place) for place in places) for name in names)


def _has_backends(signature: Signature, backends: Sequence[str]) -> bool:
    return all(matches(backend, signature.backends) for backend in backends) and all(
        any(matches(backend, pattern) for backend in backends) for pattern in signature.including
    )


def _dmx(psr: Any, info: DatasetInfo | None) -> str:
    about = info or psr
    prefix = f"{info.label}:" if info and len(psr.datasets) > 1 else ""
    fitted = sum(str(name).startswith(f"{prefix}DMX_") for name in getattr(psr, "fitpars", None) or ())
    fixed = sum(str(name).startswith("DMX_") for name in getattr(about, "setpars", None) or ())
    if fixed > max(fitted, 1):
        return "fixed"
    return "fitted" if fitted or getattr(about, "dmx", None) else ""
