"""One astrometry, spin and orbit for a pulsar's datasets, as far as they agree.

`_system` writes the joint fit as a small least-squares problem, under the noise of `_white` and `_processes`.
`_checks` decides from it what is shared, and `_apply` rewrites the datasets.
"""

from enterprise_franken.pulsar.sharing._apply import (
    apply_solution,
    linkable,
    linker_for,
    share,
    with_distinct_groups,
)

__all__ = ["apply_solution", "linkable", "linker_for", "share", "with_distinct_groups"]
