"""The maximum of the posterior."""

from enterprise_franken.inference.fit._held import with_large_pulsars_held
from enterprise_franken.inference.fit._map import MapFit, fit_map

__all__ = ["MapFit", "fit_map", "with_large_pulsars_held"]
