"""Single TOAs that lie far from what the rest of the data predict.

The template of TOA i gives the size (W r)ᵢ / Wᵢᵢ, with the variance 1 / Wᵢᵢ: its leave-one-out residual.
"""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.constants import day

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import MOST_OUTLIERS, standardised, toa_inflation
from enterprise_franken.detection.checks.faults._describe import edit_of
from enterprise_franken.detection.checks.faults._findings import Finding, Trace, owner_text
from enterprise_franken.detection.checks.faults._owners import systems_of
from enterprise_franken.detection.checks.faults._significance import is_finding, ln_global, ln_tail
from enterprise_franken.detection.checks.faults._whitened import WhitenedPulsar, row_squares

_NEIGHBOURS = 150


class Remainder:
    """What is left of a pulsar's TOAs as templates are marginalised.

    Attributes:
        bases: The blocks of B in W = Hᵀ (I − B Bᵀ) H.
        whitened: (I − B Bᵀ) H r, (n,). Its covariance is I − B Bᵀ.
    """

    def __init__(self, psr: Any, pulsar: WhitenedPulsar) -> None:
        self.name, self.mjd, self.mhz, self.whiten = psr.name, psr.toas / day, psr.freqs, pulsar.whiten
        self.systems, self.system = systems_of(psr)
        self.bases, self.whitened = [pulsar.basis], pulsar.data[:, 0]
        self._information, self._white = pulsar.toa_information(), pulsar.whiten.inverse_diagonal()

    def marginalise(self, templates: Array) -> None:
        """`templates` is (n, f)."""
        whitened = self.whiten(templates)
        images = whitened - sum(basis @ (basis.T @ whitened) for basis in self.bases)
        factor = linalg.cholesky(whitened.T @ images, lower=True)
        more = linalg.solve_triangular(factor, images.T, lower=True).T
        along = linalg.solve_triangular(factor, whitened.T @ self.whitened, lower=True)
        self.bases, self.whitened = [*self.bases, more], self.whitened - more @ along
        self._information = self._information - row_squares(self.whiten.transposed(more))

    def _standard(self) -> Array:
        return standardised(
            self.whiten.transposed(self.whitened[:, None])[:, 0], self._information, self._white
        )

    def _finding(self, toa: int, standard: Array, scale: float, ln_p: float) -> Finding:
        owner, mjd, mhz = self.systems[self.system[toa]], float(self.mjd[toa]), float(self.mhz[toa])
        near = np.flatnonzero((self.system == self.system[toa]) & (standard != 0))
        near = np.union1d(near[np.argsort(abs(self.mjd[near] - mjd), kind="stable")[:_NEIGHBOURS]], toa)
        errors, error = self._information[near] ** -0.5, float(self._information[toa] ** -0.5)
        size, only = float(standard[toa] * error), {"mjd": (round(mjd - 2e-8, 8), round(mjd + 2e-8, 8))}
        if np.isfinite(mhz):
            only["mhz"] = round(mhz - 2e-4, 4), round(mhz + 2e-4, 4)
        points = (each.tolist() for each in (self.mjd[near], standard[near] * errors, errors, near < 0))
        return Finding(
            "outlier",
            (owner_text(owner, [self.name]),),
            (self.name,),
            mjd,
            None,
            size,
            error * scale**0.5,
            float(np.exp(ln_p)),
            edits=(edit_of("drop", owner, [self.name], **only),),
            trace=Trace(*points, [(mjd, 0.0), (mjd, size)]),  # type: ignore[call-arg]
        )

    def outliers(self, places: int) -> tuple[list[tuple[float, Finding, Array]], bool]:
        """Marginalise the worst TOA of so many in the array, and again, until none stands out.

        Return each one's ln p, finding and template, and whether those are all.
        """
        found: list[tuple[float, Finding, Array]] = []
        scale = toa_inflation(standard := self._standard(), self.system)
        while True:
            toa = int(np.argmax(chi2 := standard**2 / scale))
            stands_out = is_finding(ln_p := ln_global(ln_tail(chi2[toa]), places))
            if not stands_out or len(found) == MOST_OUTLIERS:
                return found, not stands_out
            template = np.eye(1, len(chi2), toa)[0]
            found.append((ln_p, self._finding(toa, standard, float(scale[toa]), ln_p), template))
            self.marginalise(template[:, None])
            standard = self._standard()
