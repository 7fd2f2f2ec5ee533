"""Timed par/tim pairs, stored under a checksum of everything that went into them."""

import hashlib
import json
import os
import warnings
from dataclasses import fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import atomic_path
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._offline import clock_fingerprint
from enterprise_franken.readers.partim._tempo2_runtime import installed_runtime
from enterprise_franken.readers.partim._timing import Options, Timing

FORMAT_VERSION = 2
_PACKAGES = ("pint-pulsar", "enterprise-pulsar", "astropy", "astropy-iers-data", "libstempo")
_AS_JSON = [field.name for field in fields(Timing) if field.name not in ("arrays", "flags", "attachments")]


def cache_folder() -> Path:
    chosen = os.environ.get("FRANKEN_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("enterprise_franken")


def cache_key(files: Files, options: Options) -> str:
    """A checksum of the files' text, the options, the clock files and the software."""
    digest = hashlib.sha256(repr((FORMAT_VERSION, options, clock_fingerprint(), _software())).encode())
    for path, text in files.texts.items():
        digest.update(os.fsencode(f"\0{path.name}\0") + text.encode())
    for path in _settings(options):
        status = path.stat()
        digest.update(os.fsencode(f"\0{path} {status.st_size} {status.st_mtime_ns}"))
    return digest.hexdigest()


def _settings(options: Options) -> list[Path]:
    """Files outside the release that the timing package reads."""
    places = [Path(os.environ.get("PINT_OBS_OVERRIDE", ""))]
    if options.timing_package == "tempo2" and (runtime := installed_runtime()):
        for part in ("clock", "earth", "ephemeris", "observatory"):
            places += sorted((runtime / part).glob("*"))
    return [path for path in places if path.is_file()]


@cache
def _software() -> tuple[str, ...]:
    versions = [found.version for name in _PACKAGES for found in metadata.distributions(name=name)]
    ours = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return (*versions, hashlib.sha256(ours).hexdigest())


def load(key: str) -> Timing | None:
    """Return a stored entry, or None if it is absent, damaged or of another version."""
    try:
        with _path(key).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if header["version"] != FORMAT_VERSION:
                return None
            return Timing(
                arrays={name: stored[name] for name in header["arrays"]},
                flags={name: stored[f"flag{index}"] for index, name in enumerate(header["flags"])},
                **{name: header[name] for name in _AS_JSON},
            )
    except Exception:  # The pair is simply timed again, whatever is wrong with the entry.
        return None


def store(key: str, timing: Timing) -> None:
    header = {"version": FORMAT_VERSION, "arrays": list(timing.arrays), "flags": list(timing.flags)}
    header |= {name: getattr(timing, name) for name in _AS_JSON}
    arrays: dict[str, Any] = {f"flag{index}": values for index, values in enumerate(timing.flags.values())}
    arrays |= timing.arrays
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    try:
        with atomic_path(_path(key), force=True) as partial, partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
    except (FrankenError, OSError):
        warnings.warn(
            f"Cannot write to the cache in {cache_folder()}, so par/tim files are timed afresh on every "
            "run. Set FRANKEN_CACHE to a folder that you can write to.",
            FrankenWarning,
            stacklevel=2,
        )


def _path(key: str) -> Path:
    return cache_folder() / "partim" / f"{key}.npz"
