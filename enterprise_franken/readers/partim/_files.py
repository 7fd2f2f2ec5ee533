"""The text of a par/tim pair and of all that it includes, each file read once."""

import re
from contextlib import suppress
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._compression import COMPRESSED
from enterprise_franken.readers._text import read_text

MAX_INCLUDES = 10_000
INCLUDE = re.compile(r"^[ \t]*INCLUDE[ \t]+\S.*$", re.IGNORECASE | re.MULTILINE)


class Files:
    """Decoded texts by path: the par file, the tim file, then the included files."""

    def __init__(self, par: Path, tim: Path) -> None:
        self.texts: dict[Path, str] = {}
        self.read(par)
        self.read(tim)
        included_files(tim, self.texts)

    def read(self, path: Path) -> str:
        if path not in self.texts:
            self.texts[path] = read_text(path)
        return self.texts[path]


def included_files(tim: Path, texts: dict[Path, str]) -> list[Path]:
    """Find the files that `tim` includes at any depth, without parsing a TOA, and add them to `texts`."""
    found, seen = [tim], {tim.resolve()}
    for path in found:
        # The parser says what is wrong with a file, if it gets as far as reading it.
        with suppress(FrankenError):
            if path not in texts:
                texts[path] = read_text(path)
            for line in INCLUDE.findall(texts[path]):
                target = include_target(line, path)
                if target.is_file() and target.resolve() not in seen and len(found) <= MAX_INCLUDES:
                    seen.add(target.resolve())
                    found.append(target)
    return found[1:]


def include_target(line: str, parent: Path) -> Path:
    """The file that an INCLUDE line names: like tempo2, relative to where its parent really is."""
    folder = parent.resolve().parent if parent.is_symlink() else parent.parent
    rest = "".join(line.split(maxsplit=1)[1:]).strip()
    first = "".join(rest.split()[:1])
    # tempo2 stops at the first space, but a name with spaces can only have been meant whole.
    names = [rest.strip("\"'"), first, first.replace("\\", "/")]
    names += [name + ending for name in names for ending in COMPRESSED]
    return next((folder / name for name in names if _is_file(folder / name)), folder / first[:200])


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False
