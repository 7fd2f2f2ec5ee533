"""enterprise's pulsar classes, imported whatever the state of the timing packages.

They load slowly, so the package's `__init__` leaves them out.
"""

import logging
import sys
import warnings
from importlib import import_module
from types import ModuleType

__all__ = ["BasePulsar", "PintPulsar", "Pulsar", "Tempo2Pulsar"]


def _is_about_data(record: logging.LogRecord) -> bool:
    return "not installed" not in record.getMessage()


def _import() -> ModuleType:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Could not find tempo2")
            return import_module("enterprise.pulsar")
    except RuntimeError:
        # libstempo raises this where $TEMPO2 is unset, which should stop only those who need tempo2.
        sys.modules["libstempo"] = None  # type: ignore[assignment]
        try:
            return import_module("enterprise.pulsar")
        finally:
            del sys.modules["libstempo"]


_logger = logging.getLogger("enterprise.pulsar")
_logger.addFilter(_is_about_data)
try:
    _import()
    from enterprise.pulsar import BasePulsar, PintPulsar, Pulsar, Tempo2Pulsar
finally:
    _logger.removeFilter(_is_about_data)
