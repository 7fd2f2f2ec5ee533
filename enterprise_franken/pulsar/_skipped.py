"""The record of what `on_error="skip"` left out of a folder of pulsars."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from enterprise_franken.readers import SKIPPED, Failure, JsonFormat

_FORMAT = JsonFormat("skipped", 1, "is damaged", "Remove it.")


def write_skipped(folder: Path, failures: Sequence[Failure]) -> None:
    _FORMAT.write(folder / SKIPPED, {"skipped": [asdict(failure) for failure in failures]})


def read_skipped(folder: str | os.PathLike[str]) -> list[Failure]:
    """Return what `franken combine --on-error skip` left out of `folder`; nothing for any other path."""
    path = Path(folder, SKIPPED)
    if not path.is_file():
        return []
    with _FORMAT.reading(path) as record:
        return [Failure(*(str(row[key]) for key in Failure.__match_args__)) for row in record["skipped"]]
