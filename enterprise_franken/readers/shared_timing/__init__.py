"""The par/tim pairs of one pulsar, timed with one astrometry, spin and orbit.

Nothing is converted between coordinates, epochs or binary models. One pair's part of the timing model
is evaluated at another's TOAs, and the difference from that pair's own part is added to its residuals.
So every TOA keeps the pulse that its own release gave it.

`_astrometry`, `_spin` and `_orbit` do that for one part each, and `_standards` for the ephemeris and clock.
`_solve` calls them, `_linker` runs it with the cache and in parallel, and `pulsar.sharing` checks the result.
"""

from enterprise_franken.readers.shared_timing._linker import Linker, why_apart
from enterprise_franken.readers.shared_timing._links import PARTS, Link, Linked, Solution

__all__ = ["PARTS", "Link", "Linked", "Linker", "Solution", "why_apart"]
