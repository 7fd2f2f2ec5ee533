"""The second engine: real par and tim files, fitted by PINT with no network."""

import copy
import io
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle
from astropy.time import Time, TimeDelta
from scipy.constants import day as DAY

from enterprise_franken._output import atomic_path
from enterprise_franken.readers import clock_folder, offline_within, quiet_pint
from enterprise_franken.readers.shared_timing import Link
from enterprise_franken.readers.shared_timing.with_pint import Timed, link_astrometry, link_spin
from enterprise_franken.study._truth import RADIO_MHZ, REFERENCE_MJD, TruePulsar, direction

_FIT_ITERATIONS = 3
_ERROR_COLUMN = 3


@contextmanager
def pint_session() -> Iterator[Path]:
    """Yield a scratch folder, with PINT quiet and offline. TOAs at the geocentre need no clock file."""
    with (
        tempfile.TemporaryDirectory(prefix="franken-") as scratch,
        offline_within(clock_folder() or scratch),
        quiet_pint(),
    ):
        yield Path(scratch)


def _par_text(truth: TruePulsar) -> str:
    lines = {
        "PSR": truth.name,
        "RAJ": Angle(truth.ra * u.rad).to_string(u.hourangle, sep=":", precision=12) + " 1",
        "DECJ": Angle(truth.dec * u.rad).to_string(u.deg, sep=":", precision=11) + " 1",
        "PX": f"{truth.parallax:.17g} 1",
        "F0": f"{truth.spin:.17g} 1",
        "F1": f"{truth.spindown:.17g} 1",
        "PEPOCH": REFERENCE_MJD,
        "POSEPOCH": REFERENCE_MJD,
        "DM": 0,
        "EPHEM": "DE440",
        "CLOCK": "TT(TAI)",
        "UNITS": "TDB",
        # Loud red noise exceeds a spin period, so the nearest pulse can be the wrong one.
        "TRACK": -2,
    }
    return "".join(f"{key} {value}\n" for key, value in lines.items())


def _noise_text(name: str, backends: np.ndarray, noise: Mapping[str, float], n_red_freqs: int) -> str:
    lines = []
    for backend in np.unique(backends):
        if (efac := noise.get(f"{name}_{backend}_efac")) is not None:
            lines.append(f"EFAC -f {backend} {efac:.17g}")
        if (log10_equad := noise.get(f"{name}_{backend}_log10_t2equad")) is not None:
            lines.append(f"EQUAD -f {backend} {10 ** (log10_equad + 6):.17g}")
    if f"{name}_red_noise_log10_A" in noise:
        lines.append(f"TNREDAMP {noise[f'{name}_red_noise_log10_A']:.17g}")
        lines.append(f"TNREDGAM {noise[f'{name}_red_noise_gamma']:.17g}")
        lines.append(f"TNREDC {n_red_freqs}")
    return "".join(f"{line}\n" for line in lines)


@dataclass(frozen=True)
class PintTiming:
    """PINT's TOAs, as read from a tim file, and a timing model with no noise terms."""

    toas: Any
    model: Any
    scratch: Path

    @classmethod
    def observe(cls, truth: TruePulsar, *, scratch: Path) -> "PintTiming":
        """Put each TOA on a pulse of the true model, delay it, and write and read the files."""
        from pint.models import get_model
        from pint.simulation import zero_residuals
        from pint.toa import get_TOAs_array

        model = get_model(io.StringIO(_par_text(truth)))
        toas = get_TOAs_array(
            Time(truth.epochs / DAY, format="mjd", scale="tdb").utc,
            "geocenter",
            errors=truth.errors * u.s,
            freqs=RADIO_MHZ * u.MHz,
            flags=[{"f": str(backend), "pta": str(backend)} for backend in truth.backends],
            ephem="DE440",
            include_bipm=False,
            planets=True,
        )
        zero_residuals(toas, model, subtract_mean=False)
        # The delays are those at the barycentre, and the Earth moves while it waits for a late pulse.
        doppler = 1 + truth.earth[:, 3:] @ direction(truth.ra, truth.dec)
        toas.adjust_TOAs(TimeDelta(truth.delays / doppler * u.s))
        return cls(toas, model, scratch)._through_files()

    def save(self, folder: Path, *, force: bool = False) -> tuple[Path, Path]:
        """Write the par file and the tim file."""
        par, tim = (folder / f"{self.model.PSR.value}.{suffix}" for suffix in ("par", "tim"))
        with atomic_path(par, force=force) as partial:
            # PINT's own header would name the user and the machine.
            partial.write_text(self.model.as_parfile(include_info=False), encoding="utf-8")
        with atomic_path(tim, force=force) as partial:
            partial.write_text(self._tim_text(), encoding="utf-8")
        return par, tim

    def _tim_text(self) -> str:
        """PINT's tim file, but for the errors: it rounds them to 1 ns, which moves a weighted fit."""
        text = io.StringIO()
        self.toas.write_TOA_file(text, include_info=False)
        lines = [line.split() for line in text.getvalue().splitlines()]
        errors = self.toas.get_errors().to_value(u.us)
        for words, error in zip(lines[-len(errors) :], errors, strict=True):
            words[_ERROR_COLUMN] = f"{error:.9f}"
        return "".join(" ".join(words) + "\n" for words in lines)

    def _through_files(self) -> "PintTiming":
        from pint.models import get_model_and_toas

        model, toas = get_model_and_toas(*map(str, self.save(self.scratch, force=True)), planets=True)
        return replace(self, toas=toas, model=model)

    def of_backend(self, backend: str) -> "PintTiming":
        """Return the TOAs of one backend from a tim file of their own, with the same timing model."""
        return replace(self, toas=self.toas[self.toas["f"] == backend])._through_files()

    def refit(self, noise: Mapping[str, float], n_red_freqs: int) -> "PintTiming":
        """Fit by generalised least squares, with whatever white and red noise `noise` gives this pulsar."""
        from pint.fitter import GLSFitter, WLSFitter
        from pint.models import get_model

        terms = _noise_text(self.model.PSR.value, self.toas["f"], noise, n_red_freqs)
        noisy = get_model(io.StringIO(self.model.as_parfile(include_info=False) + terms))
        fitter = (GLSFitter if noisy.has_correlated_errors else WLSFitter)(self.toas, noisy)
        fitter.fit_toas(maxiter=_FIT_ITERATIONS)
        model = copy.deepcopy(self.model)
        for name in model.free_params:
            model[name].quantity = fitter.model[name].quantity
            model[name].uncertainty = fitter.model[name].uncertainty
        return replace(self, model=model)

    @property
    def period(self) -> float:
        """The pulse period in s."""
        return float(1 / self.model.F0.value)

    def links(self, timings: Sequence["PintTiming"]) -> list[dict[str, Link]]:
        """Tie timings of the same pulsar to this one's astrometry and spin."""
        reference, *pairs = (
            Timed.of(
                one.model,
                one.model.get_barycentric_toas(one.toas).to_value(u.s),
                one.toas.table["ssb_obs_pos"].quantity.to_value(u.lsec),
            )
            for one in (self, *timings)
        )
        return [
            {"astrometry": astrometry, "spin": cast(Link, spin)}
            for astrometry, spin in zip(
                link_astrometry(pairs, reference), link_spin(pairs, reference), strict=True
            )
        ]

    def pulsar(self) -> Any:
        """Return enterprise's own pulsar object for this fit."""
        from enterprise.pulsar import PintPulsar

        return PintPulsar(self.toas, self.model)
