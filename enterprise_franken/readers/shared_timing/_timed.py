"""A pair's astrometry, spin and orbit, at the barycentric times that reading it gave.

Those times are good to a microsecond. That is enough, since only differences between two models are used.
"""

import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._pint import _model
from enterprise_franken.readers.partim._values import draft_model

ORBIT_CATEGORIES = ("pulsar_system", "kopeikin_terms", "pulsar_system_outer")
#: Hundreds of these take PINT seconds to set up, and no part needs them.
_RANGES = re.compile(r"(DMX|CMX|SWX).*")


@dataclass(frozen=True, eq=False)
class Timed:
    """PINT's model, and as much of its table of n TOAs as the three parts read.

    Attributes:
        orbit_delay: A quantity of shape (n,).
        doppler: The whole delay's derivative by a delay in the solar system.
    """

    model: Any
    toas: Any
    orbit_delay: Any
    doppler: np.ndarray

    @classmethod
    def of(cls, model: Any, times: np.ndarray, observer: np.ndarray) -> "Timed":
        """`times` (n,) are barycentric, in s. The `observer` (n, 3) is in light seconds."""
        from astropy.table import Table
        from pint.toa import TOA, TOAs

        toas = TOAs(toalist=[TOA(55000.0, obs="barycenter")])
        days = times.astype(np.longdouble) / 86400
        toas.table = Table({"tdbld": days, "ssb_obs_pos": (observer * u.lsec).to(u.km)})
        delay, doppler = np.zeros(len(times)) * u.s, np.ones(len(times))
        for part in model.DelayComponent_list:
            if part.category in ORBIT_CATEGORIES:
                slopes = [
                    function(toas, delay).to_value("") for function in part.delay_deriv_wrt_prev_delay_funcs
                ]
                doppler = doppler * (1 + np.asarray(sum(slopes), dtype=float))
                for function in part.delay_funcs_component:
                    delay = delay + function(toas, delay)
        return cls(model, toas, delay, doppler)

    @classmethod
    def of_par(cls, par: Par, times: np.ndarray, observer: np.ndarray) -> "Timed":
        draft = draft_model(par)
        draft.values = {name: words for name, words in draft.values.items() if not _RANGES.fullmatch(name)}
        draft.afterwards = {name: v for name, v in draft.afterwards.items() if not _RANGES.fullmatch(name)}
        return cls.of(_model(draft, own_dispersion=False), times, observer)

    @property
    def days(self) -> np.ndarray:
        return np.asarray(self.toas.table["tdbld"], dtype=float)

    @property
    def observer(self) -> np.ndarray:
        return self.toas.table["ssb_obs_pos"].quantity.to_value(u.lsec)

    def direction(self, days: np.ndarray) -> np.ndarray:
        """The unit vectors to the pulsar in the ICRS, of shape (len(days), 3)."""
        return np.broadcast_to(u.Quantity(self.model.ssb_to_psb_xyz_ICRS(epoch=days)).value, (len(days), 3))

    def parts(self, *categories: str) -> list[Any]:
        """The model's components of these kinds, in the order in which they apply."""
        every = (*self.model.DelayComponent_list, *self.model.PhaseComponent_list)
        return [part for part in every if part.category in categories]

    def fitted(self, *categories: str) -> tuple[str, ...]:
        free = set(self.model.free_params)
        return tuple(name for part in self.parts(*categories) for name in part.params if name in free)

    def value(self, name: str) -> float:
        """A parameter's value, which is zero if the model lacks it."""
        return float(self.model[name].value or 0.0) if name in self.model.params else 0.0


def differ(values: list[float]) -> bool:
    """Whether values are unequal by more than a change of time scale makes them."""
    return bool(np.ptp(values) > 1e-7 * np.abs(values).max())
