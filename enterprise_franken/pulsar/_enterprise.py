"""enterprise's pulsar class, imported without its note that a timing package is not installed."""

import logging

__all__ = ["BasePulsar"]


def _is_about_data(record: logging.LogRecord) -> bool:
    return "not installed" not in record.getMessage()


_logger = logging.getLogger("enterprise.pulsar")
_logger.addFilter(_is_about_data)
try:
    from enterprise.pulsar import BasePulsar
finally:
    _logger.removeFilter(_is_about_data)
