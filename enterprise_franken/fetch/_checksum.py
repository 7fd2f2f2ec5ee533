"""Checksums in the forms that the hosts publish."""

import hashlib
from pathlib import Path


def matches(path: Path, checksum: str) -> bool:
    """Whether `path` is a file with this checksum, such as "md5:…" or "git:…"."""
    if not path.is_file():
        return False
    kind, _, expected = checksum.partition(":")
    algorithm, header = ("sha1", b"blob %d\0" % path.stat().st_size) if kind == "git" else (kind, b"")
    digest = hashlib.new(algorithm, header, usedforsecurity=False)
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: digest).hexdigest() == expected
