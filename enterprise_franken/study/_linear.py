"""The default engine: a timing model that is linear about its latest fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.constants import c as LIGHT
from scipy.constants import day as DAY
from scipy.constants import parsec as PARSEC
from scipy.linalg import solve_triangular

import enterprise_franken.pulsar  # noqa: F401 (it loads enterprise without its notes on missing packages)
from enterprise_franken.linalg import marginalise
from enterprise_franken.readers.shared_timing import Link
from enterprise_franken.study._settings import TIMING_PARAMETERS
from enterprise_franken.study._truth import RADIO_MHZ, REFERENCE_MJD, TruePulsar, direction, red_basis

_KILOPARSEC = 1e3 * PARSEC / LIGHT
_EARTH = 2
_PARTS = {"astrometry": slice(1, 4), "spin": slice(4, 6)}


@dataclass(frozen=True)
class LinearTiming:
    """Some TOAs of a pulsar, and a timing model with its residuals."""

    truth: TruePulsar
    rows: np.ndarray  # which of the pulsar's TOAs
    model: np.ndarray  # in the order of TIMING_PARAMETERS: s, rad, rad, mas, Hz, Hz/s
    residuals: np.ndarray

    @classmethod
    def observe(cls, truth: TruePulsar) -> "LinearTiming":
        """Return all TOAs, with the true timing model."""
        model = np.array([0.0, truth.ra, truth.dec, truth.parallax, truth.spin, truth.spindown])
        return cls(truth, np.arange(truth.epochs.size), model, truth.delays)

    def of_backend(self, backend: str) -> "LinearTiming":
        """Return the TOAs of one backend, with the same timing model."""
        keep = self.truth.backends[self.rows] == backend
        return replace(self, rows=self.rows[keep], residuals=self.residuals[keep])

    def _linearise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the barycentric TOAs, and minus the derivatives of the residuals."""
        _, ra, dec, _, spin, _ = self.model
        earth = self.truth.earth[self.rows, :3]
        roemer = earth @ direction(ra, dec)
        toas = self.truth.epochs[self.rows] + roemer
        elapsed = toas - REFERENCE_MJD * DAY
        columns = [
            np.ones_like(toas),
            -earth @ direction(ra + np.pi / 2, 0.0) * np.cos(dec),
            -earth @ direction(ra, dec + np.pi / 2),
            ((earth**2).sum(axis=1) - roemer**2) / (2 * _KILOPARSEC),
            -elapsed / spin,
            -(elapsed**2) / (2 * spin),
        ]
        return toas, np.column_stack(columns)

    def refit(self, noise: Mapping[str, float], n_red_freqs: int) -> "LinearTiming":
        """Fit by generalised least squares, with whatever white and red noise `noise` gives this pulsar."""
        name = self.truth.name
        toas, design = self._linearise()
        sigma = self.truth.errors[self.rows]
        backends = self.truth.backends[self.rows]
        for backend in np.unique(backends):
            equad = 10 ** noise.get(f"{name}_{backend}_log10_t2equad", -np.inf)
            efac = noise.get(f"{name}_{backend}_efac", 1.0)
            sigma = np.where(backends == backend, efac * np.hypot(sigma, equad), sigma)
        red = np.empty((toas.size, 0))
        if f"{name}_red_noise_log10_A" in noise:
            spectrum = noise[f"{name}_red_noise_log10_A"], noise[f"{name}_red_noise_gamma"]
            red = red_basis(toas, n_red_freqs, *spectrum)
        whitened = np.column_stack([design, self.residuals]) / sigma[:, None]
        corner = np.asarray(np.linalg.qr(marginalise(red / sigma[:, None], whitened)[0], mode="r"))[:-1]
        step = solve_triangular(corner[:, :-1], corner[:, -1])
        return replace(self, model=self.model + step, residuals=self.residuals - design @ step)

    @property
    def period(self) -> float:
        """The pulse period in s."""
        return float(1 / self.model[TIMING_PARAMETERS.index("F0")])

    def links(self, timings: Sequence["LinearTiming"]) -> list[dict[str, Link]]:
        """Tie timings of the same pulsar to this one's astrometry and spin."""

        def tie(timing: LinearTiming) -> dict[str, Link]:
            design, step = replace(timing, model=self.model)._linearise()[1], timing.model - self.model
            return {
                part: Link(
                    TIMING_PARAMETERS[at], TIMING_PARAMETERS[at], design[:, at], design[:, at] @ step[at]
                )
                for part, at in _PARTS.items()
            }

        return list(map(tie, timings))

    def pulsar(self) -> Any:
        """Return an enterprise pulsar whose design matrix and position are those of this fit."""
        from enterprise.pulsar import FeatherPulsar

        _, ra, dec, *_ = self.model
        size = self.rows.size
        psr = FeatherPulsar()
        psr.name = self.truth.name
        psr.toas, psr.Mmat = self._linearise()
        psr.stoas = self.truth.epochs[self.rows]
        psr.residuals = self.residuals.copy()
        psr.toaerrs = self.truth.errors[self.rows]
        psr.freqs = np.full(size, RADIO_MHZ)
        psr.backend_flags = self.truth.backends[self.rows]
        psr.flags = {"f": psr.backend_flags.copy(), "pta": psr.backend_flags.copy()}
        psr.telescope = np.full(size, "geocenter")
        psr.fitpars, psr.setpars = list(TIMING_PARAMETERS), []
        psr.pos, psr.phi, psr.theta = direction(ra, dec), float(ra), float(np.pi / 2 - dec)
        psr.pos_t = np.tile(psr.pos, (size, 1))
        psr.sunssb = self.truth.sun[self.rows]
        psr.planetssb = np.full((size, 9, 6), np.nan)
        psr.planetssb[:, _EARTH] = self.truth.earth[self.rows]
        psr.dm, psr.dmx = 0.0, None
        psr.pdist = psr._pdist = (1.0, 0.2)
        psr.sort_data()
        return psr
