"""The workflow of `franken detect`, which ends in the contents of result.json. Start at `search`.

Each section of the report has a file in `sections`, which computes its numbers and names its entries.
`binaries` is the workflow of `franken cw`.
"""

from enterprise_franken.search._runs import ALONE, COMBINED, OUR_MODELS, SLICE, Sampling, curn_defaults
from enterprise_franken.search._search import search
from enterprise_franken.search._settings import SearchSettings
from enterprise_franken.search.binaries import BinarySettings, Checkpoints, run_binary_search, search_cw

__all__ = [
    "ALONE",
    "COMBINED",
    "OUR_MODELS",
    "SLICE",
    "BinarySettings",
    "Checkpoints",
    "Sampling",
    "SearchSettings",
    "curn_defaults",
    "run_binary_search",
    "search",
    "search_cw",
]
