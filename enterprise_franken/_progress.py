"""Progress bars: on a terminal or in a notebook, and never in a log file."""

from collections.abc import Iterable
from typing import Any


def progress(
    items: Iterable[Any] | None = None, *, what: str, unit: str, total: int | None = None, show: bool = True
) -> Any:
    """Return a tqdm bar over `items`, or one to `update` by hand."""
    from tqdm.auto import tqdm

    return tqdm(items, desc=what, unit=unit, total=total, disable=None if show else True, leave=False)
