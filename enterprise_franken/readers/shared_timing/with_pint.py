"""Links between PINT models that the caller holds. They load slowly, so `__init__` leaves them out."""

from enterprise_franken.readers.shared_timing._astrometry import link_astrometry
from enterprise_franken.readers.shared_timing._spin import link_spin
from enterprise_franken.readers.shared_timing._timed import Timed

__all__ = ["Timed", "link_astrometry", "link_spin"]
