"""The folder of `franken check`: its page, its numbers and its edits."""

import json
import os
import shutil
import uuid
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path, move_all
from enterprise_franken.report._findings import grouped
from enterprise_franken.report._html import template
from enterprise_franken.report._summary import Result

CHECK_FORMAT = {"format": "enterprise_franken.check", "version": 1}
_MOST_FIGURES = 200


def render_check(result: Result) -> str:
    """Return the page, which refers to nothing outside itself."""
    groups = grouped(result["findings"], _MOST_FIGURES)
    return template("check.html").render(result, faults=result, groups=groups)


def write_check(folder: Path, result: Result, edits: str) -> None:
    """Write the three files in the place of any earlier ones: all of them, or none. Hold the folder first."""
    contents = {
        "edits.toml": edits,
        "check.json": json.dumps(result, indent=1, allow_nan=False) + "\n",
        "index.html": render_check(result),
    }
    staging = folder / f".{uuid.uuid4().hex}.part"
    try:
        for name, text in contents.items():
            with atomic_path(staging / name) as partial:
                partial.write_text(text, encoding="utf-8", errors="replace")
        old = [
            (folder / name, staging / f"{name}.old") for name in contents if os.path.lexists(folder / name)
        ]
        move_all(old + [(staging / name, folder / name) for name in contents])
    except OSError as error:
        raise FrankenError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
