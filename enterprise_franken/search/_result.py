"""A search, as the plain numbers and text of result.json. docs/formats.md lists the entries."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from enterprise_franken._version import __version__
from enterprise_franken.search._state import Search

FORMAT_VERSION = 1
_SOFTWARE = ("enterprise-pulsar", "enterprise_extensions", "jax", "numpy", "scipy")


def _plain(value: Any) -> Any:
    """Convert to what JSON holds. It has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _converged(entry: dict[str, Any]) -> bool:
    """Whether nothing in an entry, at any depth, says that it has not converged."""
    inner = (item for item in entry.values() if isinstance(item, dict))
    return entry.get("converged") is not False and all(map(_converged, inner))


def result_so_far(search: Search, pending: Sequence[str]) -> dict[str, Any]:
    """Return a copy of the entries, under the header of result.json."""
    settings = search.whole.settings
    result = _plain(
        {
            "format": "enterprise_franken.detection",
            "version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": {"enterprise_franken": __version__, **{name: version(name) for name in _SOFTWARE}},
            "model": {"gamma_common": None, "log10_A_common": None, **settings.model},
            "red_noise_penalty": settings.red_noise_penalty,
            "seed": settings.seed,
            "quick": settings.sampling is None,
            "pending": pending,
            **search.result,
        }
    )
    analyses = [result["combined"], *(release["alone"] for release in result["releases"])]
    return result | {
        "converged": all(
            map(_converged, filter(None, [*analyses, *result["slices"], result["methods"], result["chain"]]))
        )
    }
