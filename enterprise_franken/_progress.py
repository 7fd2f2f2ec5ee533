"""Progress: a bar on a terminal or in a notebook, and a plain line now and then in a log."""

import sys
from collections.abc import Iterable
from typing import Any


def progress(
    items: Iterable[Any] | None = None, *, what: str, unit: str, total: int | None = None, show: bool = True
) -> Any:
    """Return a tqdm bar over `items`, or one to `update` by hand.

    In a log, what `set_postfix` or `set_postfix_str` was last given ends each line.
    `update(0)` gives a long step the chance to print one.
    """
    from tqdm.auto import tqdm

    options = {"desc": what, "unit": unit, "total": total, "leave": False, "miniters": 0}
    if not show or sys.stderr is None:
        return tqdm(items, disable=True, **options)
    if sys.stderr.isatty() or any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__):
        return tqdm(items, **options)
    from enterprise_franken._progress_lines import ProgressLines

    return ProgressLines(items, **options)
