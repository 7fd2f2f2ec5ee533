"""Delays of tempo2's that PINT lacks, as components of a PINT model."""

from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from pint import DMconst, Tsun, dmu
from pint.models.parameter import floatParameter
from pint.models.stand_alone_psr_binaries.binary_orbits import OrbitFBX
from pint.models.timing_model import DelayComponent

#: The column of PINT's table of TOAs that holds each one's own offset in DM.
DM_OFFSET = "dm_offset"


class OwnDispersion(DelayComponent):
    """The dispersion that tim-file flags or DMMODEL give to single TOAs."""

    register = False
    category = "own_dispersion"

    def __init__(self) -> None:
        super().__init__()
        self.delay_funcs_component += [self.own_dispersion_delay]

    def own_dispersion_delay(self, toas: Any, acc_delay: Any = None) -> Any:
        if DM_OFFSET not in toas.table.colnames:
            return np.zeros(len(toas)) * u.s
        frequency = self._parent.barycentric_radio_freq(toas)
        return (np.asarray(toas.table[DM_OFFSET]) * dmu * DMconst / frequency**2).to(u.s)


class SiteDateChromatic(DelayComponent):
    """tempo2 evaluates the series in CM at the observatory's date, leap seconds and all, and PINT in TDB."""

    register = False
    category = "site_date_chromatic"

    def __init__(self) -> None:
        super().__init__()
        self.delay_funcs_component += [self.site_date_delay]

    def site_date_delay(self, toas: Any, acc_delay: Any = None) -> Any:
        model = self._parent
        series = model.components["ChromaticCM"]
        change = series.base_cm(Table({"tdbld": np.asarray(toas.table["mjd_float"])})) - series.base_cm(toas)
        return series.chromatic_time_delay(
            change, model.TNCHROMIDX.quantity, model.barycentric_radio_freq(toas)
        )


class KopeikinTerms(DelayComponent):
    """The change in an orbit's aspect with proper motion and the Earth's orbit, for any binary model.

    PINT has these terms only in DDK. With the line of sight displaced by (east, north) radians,
    the delay is x [C (east sin Ω + north cos Ω) / sin i + S (east cos Ω - north sin Ω) / tan i], where x S is
    the Roemer delay and x C is its quadrature (Edwards, Hobbs and Manchester 2006). The angles i = KIN and
    Ω = KOM follow the IAU's convention.
    """

    register = False
    category = "kopeikin_terms"

    def __init__(self, angles: dict[str, tuple[float, bool]], linked: bool) -> None:
        super().__init__()
        self.linked = linked
        for name, (value, fitted) in angles.items():
            self.add_param(
                floatParameter(name=name, value=value, units="deg", frozen=not fitted, convert_tcb2tdb=False)
            )
            self.register_deriv_funcs(self.d_kopeikin_delay, name)
        self.delay_funcs_component += [self.kopeikin_delay]

    def kopeikin_delay(self, toas: Any, acc_delay: Any = None) -> Any:
        inclination = self.KIN.quantity.to_value(u.rad)
        if self.linked:
            self._parent.SINI.value = np.sin(inclination)
        along, across, sine, cosine = self._geometry(toas, acc_delay)
        return (cosine * along / np.sin(inclination) + sine * across / np.tan(inclination)) * u.s

    def d_kopeikin_delay(self, toas: Any, param: str, acc_delay: Any = None) -> Any:
        inclination = self.KIN.quantity.to_value(u.rad)
        sin_i, cos_i = np.sin(inclination), np.cos(inclination)
        along, across, sine, cosine = self._geometry(toas, acc_delay)
        if param == "KOM":
            slope = (cosine * across - sine * along * cos_i) / sin_i
        else:
            slope = -(cosine * along * cos_i + sine * across) / sin_i**2
            if self.linked:
                slope += cos_i * self._binary().d_binary_delay_d_xxxx(toas, "SINI", acc_delay).to_value(u.s)
        return (slope * u.s / u.rad).to(u.s / u.deg)

    def _binary(self) -> Any:
        return next(part for part in self._parent.DelayComponent_list if part.category == "pulsar_system")

    def _geometry(self, toas: Any, acc_delay: Any) -> tuple[np.ndarray, ...]:
        """The displacement along and across the line of nodes in rad, and x S and x C in s."""
        model, binary = self._parent, self._binary()
        binary.update_binary_object(toas, acc_delay)
        orbit = binary.binary_instance
        if hasattr(orbit, "Phi"):
            sine, cosine = np.sin(orbit.Phi()), np.cos(orbit.Phi())
        else:
            anomaly, eccentricity, omega = orbit.E(), orbit.ecc(), orbit.omega()
            major, minor = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
            sine = np.sin(omega) * major + np.cos(omega) * minor
            cosine = np.cos(omega) * major - np.sin(omega) * minor

        direction = np.broadcast_to(u.Quantity(orbit.psr_pos).value, (len(toas), 3))
        to_east = np.cross([0.0, 0.0, 1.0], direction)
        to_east /= np.linalg.norm(to_east, axis=1, keepdims=True)
        earth = orbit.obs_pos.to_value(u.au) * (model.PX.value or 0.0)
        years = orbit.tt0.to_value(u.yr)
        motion = ("PMRA", "PMDEC") if hasattr(model, "PMRA") else ("PMELONG", "PMELAT")
        east, north = (
            ((model[name].value or 0.0) * years - np.sum(earth * axis, axis=1)) * u.mas.to(u.rad)
            for name, axis in zip(motion, (to_east, np.cross(direction, to_east)), strict=True)
        )
        node = self.KOM.quantity.to_value(u.rad)
        return (
            east * np.sin(node) + north * np.cos(node),
            east * np.cos(node) - north * np.sin(node),
            model.A1.value * sine.value,
            model.A1.value * cosine.value,
        )


class _FrequencyOrbit(OrbitFBX):
    def d_orbits_d_T0(self) -> Any:
        return -2 * np.pi * u.rad / self.pbprime()


def give_t0_a_derivative(model: Any) -> None:
    """PINT takes that of T0 to be zero in an orbit with FB0, which would leave T0 unfitted."""
    for part in model.DelayComponent_list:
        if part.category == "pulsar_system":
            part.binary_instance.orbits_cls.__class__ = _FrequencyOrbit


def allow_negative_sine(model: Any) -> None:
    """A weak Shapiro delay can fit to sin i < 0, which tempo2 evaluates and PINT refuses to."""
    for part in model.DelayComponent_list:
        if part.category == "pulsar_system" and part.binary_instance.binary_name != "ELL1H":
            part.binary_instance.delayS = partial(_shapiro_delay, part.binary_instance)


def _shapiro_delay(orbit: Any) -> Any:
    """Equation 26 of Damour and Deruelle (1986), or its limit for a nearly circular orbit."""
    if hasattr(orbit, "Phi"):
        distance, height = 1.0, np.sin(orbit.Phi())
    else:
        anomaly, eccentricity, omega = orbit.E(), orbit.ecc(), orbit.omega()
        major, minor = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
        distance, height = 1 - eccentricity * np.cos(anomaly), np.sin(omega) * major + np.cos(omega) * minor
    return -2 * orbit.M2.value * Tsun * np.log(distance - orbit.SINI * height)
