"""Files of a release that look like data, and are not read."""

import re
import warnings
from pathlib import Path

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.readers._compression import plain_name, suffix_of
from enterprise_franken.readers.release._pairing import PULSAR_NAME, pulsar_key

_PACKED = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|7z|rar|zst|lz4|lzma|z)$", re.IGNORECASE)
_DATA_WITHIN = re.compile(r"\.(par|tim|toa|feather|hdf5|h5|pkl|pickle)(?![a-z])", re.IGNORECASE)
_NOT_DATA = {".json", ".txt", ".md", ".yaml", ".yml", ".log", ".png", ".jpg", ".pdf", ".eps", ".svg", ".html"}


def warn_of_unread(others: list[Path], found: set[str]) -> None:
    """Name those of `others` that may hold a pulsar that is not among those `found`."""
    unread = [str(path) for path in others if _looks_like_data(path, found)]
    if unread:
        more = f" and {len(unread) - 5} more" if unread[5:] else ""
        warnings.warn(
            f"Not read, though they look like data: {', '.join(unread[:5])}{more}. Name a .zip or .tar "
            "archive to read it. Unpack or rename any other file.",
            FrankenWarning,
            stacklevel=2,
        )


def _looks_like_data(path: Path, found: set[str]) -> bool:
    if _PACKED.search(plain_name(path).name):
        return True
    if pulsar_key(path)[0] in found:
        return False
    named = PULSAR_NAME.match(path.name) and suffix_of(path) not in _NOT_DATA
    return bool(named or _DATA_WITHIN.search(path.name))
