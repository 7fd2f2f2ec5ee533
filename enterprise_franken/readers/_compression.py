"""Files compressed one by one, such as J1909-3744.tim.gz."""

import bz2
import gzip
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError

#: For one archive or compressed data file.
MAX_UNPACKED_BYTES = 2**34
COMPRESSED = (".gz", ".bz2", ".xz")
#: What the standard library raises for a damaged stream.
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)

# By content, since browsers unpack some downloads and leave their names as they were.
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


def plain_name(path: str | os.PathLike[str]) -> Path:
    """The path without a suffix such as .gz."""
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def suffix_of(path: str | os.PathLike[str]) -> str:
    """The suffix that says what a file holds, in lower case: ".tim" for a.TIM.gz."""
    return plain_name(path).suffix.lower()


def unpacked_chunks(path: str | os.PathLike[str], limit: int, kind: str) -> Iterator[bytes]:
    """Yield a file's content, unpacked if it is compressed, and refuse more than `limit` bytes."""
    size, opener = 0, None
    try:
        with open(path, "rb") as raw:
            start = raw.peek(16)
            opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)
            with opener(raw) if opener else raw as file:
                while chunk := file.read(2**20):
                    size += len(chunk)
                    if size > limit:
                        raise FrankenError(
                            f"{path} unpacks to more than the limit of {in_units(limit)} for {kind}."
                        )
                    yield chunk
    except DAMAGE as error:
        if opener:
            raise FrankenError(f"{path} is truncated or damaged, and cannot be unpacked: {error}.") from error
        raise FrankenError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error


def same_when_unpacked(path: Path) -> bool:
    """Whether a compressed file holds just what the plain file of its name does."""
    try:
        with plain_name(path).open("rb") as plain:
            chunks = unpacked_chunks(path, MAX_UNPACKED_BYTES, "a file")
            return all(chunk == plain.read(len(chunk)) for chunk in chunks) and not plain.read(1)
    except (FrankenError, OSError):
        return False


def in_units(size: int) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"
