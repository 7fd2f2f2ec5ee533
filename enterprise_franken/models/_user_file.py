"""A keyword's value from the user's Python file, as in `-O extra=physics.py:dark_matter`."""

import functools
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import nearest

_KEYWORDS = ("psd", "extra", "priors", "orf", "also")
_FILE = re.compile(r"(?P<path>.+\.py)(?::(?P<name>[^:/\\]+))?", re.DOTALL)


class _Recorded(str):
    """Text from a folder's record. Whoever wrote the folder must not get to choose what code is run."""


def as_recorded(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of an earlier run. Those that stand for code are refused until they are given again."""
    code = [key for key in _KEYWORDS if isinstance(text := options.get(key), str) and _is_code(text)]
    return {**options, **{key: _Recorded(options[key]) for key in code}}


def _is_code(text: str) -> bool:
    return bool(_FILE.fullmatch(text) or text.startswith("<"))


@functools.lru_cache(maxsize=16)
def _run(path: Path, content: bytes) -> dict[str, Any]:
    """Once for each content, so that all the models of a search have the same signals."""
    try:
        return runpy.run_path(str(path), run_name="franken_user_file")
    except Exception as error:  # It is the user's code.
        raise FrankenError(f"{path} failed: {type(error).__name__}: {error}") from error


def _loaded(keyword: str, text: str) -> Any:
    if isinstance(text, _Recorded):
        raise FrankenError(
            f"The stored run was made with {keyword}={text}. Code is run only if you name it yourself, "
            f"so give -O {keyword}=FILE.py:NAME again, or another value."
        )
    if not (found := _FILE.fullmatch(text)):
        return text
    path, name = Path(found["path"]).expanduser(), found["name"] or keyword
    try:
        known = _run(path.absolute(), path.read_bytes())
    except OSError as error:
        raise FrankenError(f"{keyword}: cannot read {path} ({error.strerror}).") from error
    if name not in known:
        own = [each for each in known if not each.startswith("__")]
        raise FrankenError(f"{keyword}: {path} defines no {name!r}. The nearest: {nearest(name, own)}.")
    return known[name]


def with_files_loaded(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Each "FILE.py:NAME" becomes that object. With no NAME, the object is called as the keyword is."""
    texts = [key for key in _KEYWORDS if isinstance(keywords.get(key), str)]
    return {**keywords, **{key: _loaded(key, keywords[key]) for key in texts}}
