"""The JSON files that we write, each of which starts with the name and the version of its format."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_origin

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path
from enterprise_franken.readers._text import read_text


def too_new(path: Path, version: int, known: int) -> FrankenError:
    return FrankenError(
        f"{path} has format version {version}, and this release reads {known}. Upgrade enterprise_franken."
    )


def check_types(content: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    """Raise `ValueError` unless each entry has its type, such as `list[str]`. Items are not looked at."""
    for name, expected in types.items():
        if not isinstance(
            content[name], (int, float) if expected is float else get_origin(expected) or expected
        ):
            raise ValueError(f"{name} has the wrong type")


@dataclass(frozen=True)
class JsonFormat:
    """A format, such as "posterior". An unreadable file gives "FILE `fault` (the cause). `remedy`"."""

    name: str
    version: int
    fault: str
    remedy: str = ""

    def write(self, path: Path, content: Mapping[str, Any], **options: Any) -> None:
        """Replace the file in one step. `options` go to `json.dumps`."""
        header = {"format": f"enterprise_franken.{self.name}", "version": self.version}
        with atomic_path(path, force=True) as partial:
            partial.write_text(
                json.dumps({**header, **content}, indent=1, **options) + "\n", encoding="utf-8"
            )

    @contextmanager
    def reading(self, path: Path) -> Iterator[dict[str, Any]]:
        """Yield the file's content. Whatever goes wrong in the block is put down to the file."""
        try:
            content = json.loads(read_text(path))
            if content["format"] != f"enterprise_franken.{self.name}":
                raise ValueError("it has another format")
            if content["version"] <= self.version:
                yield content
                return
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise FrankenError(f"{path} {self.fault} ({error}). {self.remedy}".strip()) from error
        raise too_new(path, content["version"], self.version)
