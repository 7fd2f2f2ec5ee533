"""Where each part of a pulsar came from: its datasets, and the release that each is recognised as."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from enterprise_franken.models._checks import DAY
from enterprise_franken.models._description import Description, Signature
from enterprise_franken.models._dispersion import Dispersion
from enterprise_franken.models._term import matches
from enterprise_franken.pulsar import dataset_info, flag_of, white_noise
from enterprise_franken.readers import DatasetInfo, ReleaseNoise, White, is_other_name


@dataclass(frozen=True, eq=False)
class Origin:
    """One dataset of a pulsar. A stock pulsar is one dataset, with the label "" and no `info`.

    Attributes:
        mask: (n_toa,), its TOAs.
        backends: The (n_toa,) mask of each of its backends.
        release: The name of its release, or "" if it is of none that is known.
        stored_white: Gives the white noise of all the pulsar's backends.
        is_stripped: Whether it was saved by this package and then read by enterprise, which keeps only
            its white noise.
    """

    label: str
    mask: np.ndarray
    backends: dict[str, np.ndarray]
    info: DatasetInfo | None
    noise: ReleaseNoise
    release: str
    description: Description | None
    dispersion: Dispersion
    stored_white: Callable[[], White]
    is_stripped: bool

    @property
    def dmx(self) -> str:
        """ "fitted", "fixed" or "": how its timing model has DM windows."""
        return self.dispersion.dmx

    @property
    def white(self) -> White:
        """The stored white noise of its own backends."""
        return {backend: self.stored_white()[backend] for backend in self.backends}

    @property
    def ne_sw(self) -> float | None:
        """In cm⁻³: the solar wind that its timing model has subtracted, if that is known."""
        if self.info and self.info.solar_wind is not None:
            return self.info.solar_wind
        return self.description.ne_sw if self.description else None


def origins_of(psr: Any, releases: Sequence[Description]) -> list[Origin]:
    """The datasets of a pulsar, each with the first of `releases` that its content matches."""
    toas, flags = psr.toas, np.asarray(psr.backend_flags).astype(str, copy=False)
    masks = {backend: flags == backend for backend in sorted(set(flags.tolist()))}
    stored_white = functools.cache(lambda: white_noise(psr, list(masks)))
    origins = []
    for info, part, mask in _datasets(psr):
        own, last = {b: rows for b, rows in masks.items() if (rows & mask).any()}, toas[mask].max() / DAY
        found = (
            (signature.name, description)
            for description in releases
            for signature in description.signatures
            if _has_backends(signature, list(own))
            and last <= signature.last_mjd
            and is_among(psr, signature.pulsars)
        )
        name, description = next(found, ("", None))
        origins.append(
            Origin(
                label=part or (info.label if info else ""),
                mask=mask,
                backends=own,
                info=info,
                noise=info.noise if info and not part else ReleaseNoise(span=float(np.ptp(toas[mask]))),
                release=name,
                description=description,
                dispersion=_dispersion(psr, info, part, mask),
                stored_white=stored_white,
                is_stripped=bool(part),
            )
        )
    return origins


def _datasets(psr: Any) -> Iterator[tuple[DatasetInfo | None, str, np.ndarray]]:
    """Each dataset's record, the label that it had before enterprise read it if any, and its TOAs."""
    infos, labels = dataset_info(psr), flag_of(psr, "dataset")
    for label in infos or [""]:
        info = infos.get(label)
        mask = labels == label if info else np.ones(len(labels), dtype=bool)
        former = flag_of(psr, "original_dataset") if info else labels
        parts = sorted(set(former[mask].tolist())) if not info or _may_be_stripped(info) else [""]
        if former.dtype.kind != "U" or "" in parts:
            yield info, "", mask
        else:
            yield from ((info, part, mask & (former == part)) for part in parts)


def _may_be_stripped(info: DatasetInfo) -> bool:
    """A tim file's own flag `-dataset` means something else, and a noise file makes up for the loss."""
    noise, files = info.noise, info.provenance.files
    is_listed = noise.processes or noise.dips or noise.band_ecorr or noise.unused
    return not is_listed and not any(".tim" in PurePath(file).name.lower() for file in files)


def _dispersion(psr: Any, info: DatasetInfo | None, part: str, mask: np.ndarray) -> Dispersion:
    about = info or psr
    fitted = _own(getattr(psr, "fitpars", None), info.label if info else "")
    windows = getattr(about, "dmx", None)
    if part and isinstance(windows, Mapping):
        windows = {name: w for name, w in windows.items() if _own([name], part)}
    return Dispersion(psr, mask, _own(fitted, part), _own(getattr(about, "setpars", None), part), windows)


def _own(names: Iterable[str] | None, label: str) -> list[str]:
    """A dataset's parameters. Among those of several datasets, each is named "label:parameter"."""
    listed = [] if names is None else list(map(str, names))
    if not label or not all(":" in name for name in listed):
        return listed
    return [name.removeprefix(f"{label}:") for name in listed if name.startswith(f"{label}:")]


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
