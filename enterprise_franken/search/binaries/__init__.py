"""The workflow of `search_cw` and `franken cw`. Start at `run_binary_search`."""

from enterprise_franken.search.binaries._checkpoints import Checkpoints
from enterprise_franken.search.binaries._result import BinarySearch
from enterprise_franken.search.binaries._search import BinarySettings, run_binary_search, search_cw

__all__ = ["BinarySearch", "BinarySettings", "Checkpoints", "run_binary_search", "search_cw"]
