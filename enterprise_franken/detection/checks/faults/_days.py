"""One pulsar, reduced to what a search for faults needs: a row for each backend and day.

The columns of E are 1 on the TOAs of one backend and day, or (1400 MHz / ν)² on them, or 1 on a single
suspect TOA. Every template is a sum of those, so it needs only Eᵀ W r and G = Eᵀ W E = D − V Vᵀ, where D
is the sparse part from the white noise.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._owners import Owner
from enterprise_franken.detection.checks.faults._remainder import Remainder, inflation
from enterprise_franken.detection.checks.faults._whitened import (
    VISIBLE,
    WhitenedPulsar,
    blocks_of,
    row_squares,
)

#: A fault goes as the radio frequency to the power of minus one of these.
INDICES = (0, 2)
MOST_OUTLIERS = 30
_SUSPECT_SIGMA, _MOST_SUSPECTS = 4.0, 100


def _days(mjd: Array, epochs: Any) -> Any:
    """Return each TOA's MJD, rounded down. An ECORR epoch that runs over midnight stays in its first day."""
    days, (toa, epoch) = np.floor(mjd), epochs.nonzero()
    while True:
        first, before = np.full(epochs.shape[1], np.inf), days.copy()
        np.minimum.at(first, epoch, days[toa])
        np.minimum.at(days, toa, first[epoch])
        if np.array_equal(days, before):
            return days


class DayTable:
    """The templates that have been `taken` are marginalised, like columns of the timing model.

    Attributes:
        systems: The pulsar's backends.
        mjd: For each of the c cells, the mean date of the pulsar's TOAs that day, rising. A cell is one
            backend's day.
        system: Each cell's backend, (c,).
        columns: E, sparse, (n, 2 c + suspects): the cells for each of `INDICES`, then the suspect TOAs.
        white: D.
        low_rank: V, in blocks of columns.
        data: Eᵀ W [r, F √φ].
        diagonal: That of G.
        taken: By any key, each template and its product with the first G.
    """

    def __init__(self, pulsar: WhitenedPulsar, basis: Array, left: Remainder) -> None:
        self.name, self.systems, count = left.name, left.systems, len(left.mjd)
        days, day = np.unique(_days(left.mjd, pulsar.epochs), return_inverse=True)
        dates = np.minimum(np.bincount(day, left.mjd) / np.bincount(day), days + 0.9999)
        cells, cell = np.unique(day * len(self.systems) + left.system, return_inverse=True)
        self.mjd, self.system = dates[cells // len(self.systems)], cells % len(self.systems)
        sigma = np.abs(left.standard()) / np.sqrt(scale := left.inflation())
        order = np.argsort(-sigma, kind="stable")[:_MOST_SUSPECTS]
        suspects = order[sigma[order] > _SUSPECT_SIGMA]
        self.toas, self.suspect_inflation = count, scale[suspects]

        ratio = np.divide(1400.0, left.mhz, out=np.zeros(count), where=left.mhz > 0)
        parts = [sparse.csc_array((ratio**index, (np.arange(count), cell))) for index in INDICES]
        self.columns = sparse.hstack([*parts, sparse.eye_array(count, format="csc")[:, suspects]], "csr")
        whitened = sparse.csr_array(pulsar.whiten(self.columns).T)
        self.white = sparse.csr_array(whitened @ whitened.T)
        self.white_diagonal = self.white.diagonal()
        low_rank = np.hstack([whitened @ b for b in blocks_of(basis)])
        data = whitened @ (pulsar.data - basis @ (basis.T @ pulsar.data))
        self._first = low_rank, data, self.white_diagonal - row_squares(low_rank)
        self._first_cross = self.white[self.block(0), self.block(1)].diagonal() - self._cross(low_rank)
        self.taken: dict[Hashable, tuple[Array, Array]] = {}
        self._update()

    def _update(self) -> None:
        low_rank, self.data, self.diagonal = self._first
        self.low_rank = [low_rank]
        self._inflation: Array | None = None
        if self.taken:
            templates, images = (np.array(each) for each in zip(*self.taken.values(), strict=True))
            factor = linalg.cholesky(templates @ images.T, lower=True, check_finite=False)
            more, along = (
                linalg.solve_triangular(factor, each, lower=True, check_finite=False)
                for each in (images, templates @ self.data)
            )
            self.low_rank.append(np.ascontiguousarray(more.T))
            self.data, self.diagonal = self.data - more.T @ along, self.diagonal - row_squares(more.T)

    def image(self, template: Array, blocks: slice = slice(None)) -> Array:
        """Return G t."""
        used = np.flatnonzero(template)
        rows = slice(used[0], used[-1] + 1) if used.size else slice(0)
        return self.white @ template - sum(v @ (template[rows] @ v[rows]) for v in self.low_rank[blocks])

    def take(self, key: Hashable, template: Array) -> None:
        self.taken[key] = template, self.image(template, slice(1))
        self._update()

    def release(self, key: Hashable) -> Array:
        """Undo `take`, and return the template."""
        template, _ = self.taken.pop(key)
        self._update()
        return template

    def cells_of(self, owner: Owner) -> Any:
        return np.flatnonzero(np.array([owner.has(each) for each in self.systems])[self.system])

    def block(self, colour: int) -> slice:
        """Return the rows of the cells for one of `INDICES`, by its place there, or 2 for the suspects."""
        return slice(colour * len(self.mjd), (colour + 1) * len(self.mjd) if colour < len(INDICES) else None)

    def _cross(self, low_rank: Array) -> Array:
        return np.einsum("ij,ij->i", low_rank[self.block(0)], low_rank[self.block(1)])

    def inflation(self) -> Array:
        """Return, for each cell and index, by how much its backend's days scatter more than the model says.

        That is the larger of the scatters of a day's offset and of its slope across the band. It must show
        in the differences between successive days too, to which a step adds nothing.
        """
        if self._inflation is None:
            (s0, s2), (g0, g2), white = (
                [each[self.block(0)], each[self.block(1)]]
                for each in (self.data[:, 0], self.diagonal, self.white_diagonal)
            )
            cross = self._first_cross - sum(map(self._cross, self.low_rank[1:]))
            ratio = cross / np.where(g0 > VISIBLE * white[0], g0, np.inf)
            scores, informations = [s0, s2 - ratio * s0], [g0, g2 - ratio * cross]
            factors = np.ones(len(self.systems))
            for score, information, most in zip(scores, informations, white, strict=True):
                for number in range(len(self.systems)):
                    own = np.flatnonzero((information > VISIBLE * most) & (self.system == number))
                    value, variance = score[own] / information[own], 1 / information[own]
                    changes = np.diff(value) / np.sqrt(variance[1:] + variance[:-1])
                    if (factor := inflation(value / np.sqrt(variance))) > factors[number]:
                        factors[number] = max(factors[number], min(factor, inflation(changes)))
            self._inflation = np.tile(factors[self.system], len(INDICES))
        return self._inflation
