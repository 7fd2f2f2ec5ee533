"""Keeping the timing packages' messages off the screen."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_depth = 0


@contextmanager
def quiet_pint() -> Iterator[list[warnings.WarningMessage]]:
    """Silence PINT's and enterprise's logs, and yield the warnings raised meanwhile."""
    from loguru import logger

    global _depth
    enterprise = logging.getLogger("enterprise")
    level = enterprise.level
    enterprise.setLevel(logging.ERROR)
    logger.disable("pint")
    _depth += 1
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield caught
    finally:
        _depth -= 1
        if not _depth:
            logger.enable("pint")
        enterprise.setLevel(level)
