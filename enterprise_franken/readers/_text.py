"""Text files as editors and other systems leave them."""

import codecs
import os
import stat

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._compression import in_units, unpacked_chunks

MAX_TEXT_BYTES = 2**30

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: str | os.PathLike[str]) -> int:
    """Return the size in bytes of a file, refusing anything that is not a readable file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError) as error:
        raise FrankenError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error
    if stat.S_ISDIR(status.st_mode):
        raise FrankenError(f"{path} is a folder, not a file.")
    if not stat.S_ISREG(status.st_mode):
        raise FrankenError(f"{path} is not a regular file.")
    if not os.access(path, os.R_OK):
        raise FrankenError(f"Cannot read {path}: Permission denied.")
    return status.st_size


def read_text(path: str | os.PathLike[str], limit: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text as `decode_text` gives it, unpacked if need be. An empty file gives ""."""
    if check_file(path) > limit:
        raise FrankenError(f"{path} is larger than the limit of {in_units(limit)} for a file of its kind.")
    return decode_text(b"".join(unpacked_chunks(path, limit, "a file of its kind")), str(path))


def decode_text(raw: bytes, origin: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Latin-1, and end every line with a bare newline.

    Split the result with `split("\\n")`: `splitlines` also breaks at characters found in comments.
    """
    wide = _wide_encoding(raw)
    if wide:
        try:
            text = raw.decode(wide)
        except UnicodeDecodeError as error:
            raise FrankenError(f"{origin} is truncated, or is not a text file ({error.reason}).") from error
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
    if "\0" in text:
        raise FrankenError(f"{origin} is damaged, or is not a text file: it holds zero bytes.")
    # Files joined with `cat` carry a byte-order mark in the middle.
    text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\x85", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = raw[0:512:2], raw[1:512:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None
