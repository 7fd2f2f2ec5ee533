"""The workflow of `franken detect`, which ends in the contents of result.json. Start at `search`.

Each section of the report has a file in `sections`, which computes its numbers and names its entries.
"""

from enterprise_franken.search._runs import ALONE, COMBINED, OUR_MODELS, SLICE, Sampling, curn_defaults
from enterprise_franken.search._search import search
from enterprise_franken.search._settings import SearchSettings

__all__ = [
    "ALONE",
    "COMBINED",
    "OUR_MODELS",
    "SLICE",
    "Sampling",
    "SearchSettings",
    "curn_defaults",
    "search",
]
