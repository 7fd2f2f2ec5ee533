"""The record of what `on_error="skip"` left out of a folder of pulsars."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers import SKIPPED, Failure, read_text

_FORMAT = "enterprise_franken.skipped"
_VERSION = 1


def write_skipped(folder: Path, failures: Sequence[Failure]) -> None:
    record = {"format": _FORMAT, "version": _VERSION, "skipped": [asdict(failure) for failure in failures]}
    (folder / SKIPPED).write_text(json.dumps(record, indent=2) + "\n")


def read_skipped(folder: str | os.PathLike[str]) -> list[Failure]:
    """Return what `franken combine --on-error skip` left out of `folder`; nothing for any other path."""
    path = Path(folder, SKIPPED)
    if not path.is_file():
        return []
    try:
        record = json.loads(read_text(path))
        if record["version"] <= _VERSION:
            return [Failure(*(str(row[key]) for key in Failure.__match_args__)) for row in record["skipped"]]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FrankenError(f"{path} is damaged ({type(error).__name__}: {error}). Remove it.") from error
    raise FrankenError(f"{path} has the newer version {record['version']}. Upgrade enterprise_franken.")
