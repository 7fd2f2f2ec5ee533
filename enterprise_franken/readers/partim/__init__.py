"""par/tim files, read as tempo2 reads them and timed by PINT or libstempo.

`_par` and `_tim` parse. `_values`, `_binary`, `_chromatic`, `_dispersion` and `_selections` turn tempo2's
terms into a `Draft` in PINT's. `_pint` or `_tempo2` times, `_checks` looks for a misreading, and `_load`
runs them with the cache and in parallel.
"""

from enterprise_franken.readers.partim._files import included_files
from enterprise_franken.readers.partim._load import read_pairs, read_partim
from enterprise_franken.readers.partim._offline import offline_within, work_offline

__all__ = ["included_files", "offline_within", "read_pairs", "read_partim", "work_offline"]
