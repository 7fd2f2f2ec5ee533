"""One kind of noise term to a file. Each turns a `Term` into an ordinary enterprise signal."""

from collections.abc import Callable
from typing import Any

from enterprise_franken.models._term import Term
from enterprise_franken.models.terms._annual import annual
from enterprise_franken.models.terms._chromatic import chromatic_noise
from enterprise_franken.models.terms._dip import dip
from enterprise_franken.models.terms._gaussian import gaussian
from enterprise_franken.models.terms._red import red_noise
from enterprise_franken.models.terms._setting import Setting, selected
from enterprise_franken.models.terms._solar_wind import mean_wind, wind_variations
from enterprise_franken.models.terms._system import system_noise

__all__ = ["BUILDERS", "Setting", "selected"]

#: By kind, in the order of a pulsar's signals. ECORR is built with the white noise.
BUILDERS: dict[str, Callable[[Term, Setting], Any]] = {
    "red": red_noise,
    "dm": chromatic_noise,
    "chrom": chromatic_noise,
    "system": system_noise,
    "wind_gp": wind_variations,
    "wind": mean_wind,
    "dip": dip,
    "annual": annual,
    "gaussian": gaussian,
}
