"""Which binaries a search covers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError

USUAL_RANGE = (1e-9, 1e-7)
# A waveform has twice as many numbers as cycles, and each pulsar's matrix their square.
_MOST_CYCLES, _FEWEST_CYCLES = 200, 0.02
#: The limits' sky cells, and the finer ones of the Fe statistic: so many in cos θ, and in right ascension.
LIMIT_CELLS, STATISTIC_CELLS = (6, 8), (12, 24)


def _numbers(given: Any, counts: tuple[int, ...], message: str) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or len(values) not in counts or not np.isfinite(values).all():
        raise FrankenError(f"{message}, not {given!r}.")
    return list(values.tolist())


@dataclass(frozen=True)
class SearchSpace:
    """The frequencies from `lowest` to `highest` in Hz, which may be equal, for data of this `span` in s.

    `position` is a right ascension and a declination in radians, and `distance` is in Mpc.
    """

    lowest: float
    highest: float
    span: float
    position: tuple[float, float] | None = None
    distance: float | None = None

    @staticmethod
    def of(frequencies: Any, position: Any, distance: Any, span: float) -> "SearchSpace":
        """Check what the user gave."""
        usage = "frequencies takes a range in Hz, such as (1e-9, 1e-7), or one frequency"
        ends = _numbers(USUAL_RANGE if frequencies is None else frequencies, (1, 2), usage)
        if not 0 < ends[0] <= ends[-1]:
            raise FrankenError(f"{usage}, not {frequencies!r}.")
        if not _FEWEST_CYCLES <= ends[0] * span <= ends[-1] * span <= _MOST_CYCLES:
            raise FrankenError(
                f"Over the span of these data, a search can cover {_FEWEST_CYCLES / span:.2g} to "
                f"{_MOST_CYCLES / span:.2g} Hz, which is up to {_MOST_CYCLES} cycles. frequencies asks for "
                f"{ends[0]:g} to {ends[-1]:g} Hz."
            )
        if position is not None:
            usage = "position takes a right ascension from 0 to 2π and a declination within ±π/2, in radians"
            ra, dec = _numbers(position, (2,), usage)
            if not (0 <= ra <= 2 * np.pi and abs(dec) <= np.pi / 2):
                raise FrankenError(f"{usage}, not {position!r}.")
            position = ra, dec
        if distance is not None:
            usage = "distance takes a luminosity distance in Mpc, from 0.001 to 100,000"
            (distance,) = _numbers(distance, (1,), usage)
            if not 1e-3 <= distance <= 1e5:
                raise FrankenError(f"{usage}, not {distance:g}.")
            if position is None:
                raise FrankenError("A distance is that of a known galaxy, so give its position too.")
        return SearchSpace(ends[0], ends[-1], span, position, distance)

    @property
    def edges(self) -> np.ndarray:
        """Of the frequency bands, which are at most 15% and at most 1 / T wide."""
        turn = 1 / (0.14 * self.span)  # the frequency at which those two widths are equal
        ends = [(f / turn - 1 if f > turn else math.log(f / turn)) for f in (self.lowest, self.highest)]
        steps = np.linspace(ends[0], ends[1], max(1, math.ceil((ends[1] - ends[0]) / 0.14)) + 1)
        edges = turn * np.where(steps > 0, 1 + steps, np.exp(steps.clip(max=0)))
        return np.hstack([self.lowest, edges[1:-1], self.highest])

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.edges[:-1] * self.edges[1:]))

    @property
    def shares(self) -> np.ndarray:
        """Each band's share of a prior that is uniform in log f."""
        widths = np.diff(np.log(self.edges)) + 1e-300
        return np.asarray(widths / widths.sum())

    @property
    def grid(self) -> np.ndarray:
        """The frequencies of the Fe and Fp statistics, which are at most 1 / (4 T) apart."""
        return np.linspace(self.lowest, self.highest, math.ceil(4 * self.span * np.ptp(self.edges)) + 1)

    def band_of(self, frequencies: Any) -> Any:
        return np.searchsorted(self.edges[1:-1], frequencies, side="right")

    def sky(self, cells: tuple[int, int], within: Any = 0.5) -> tuple[np.ndarray, np.ndarray]:
        """cos θ and φ of a point in each of the equal cells of the sky, from the south and from φ = 0.

        `within` places the points in their cells, from 0 to 1, as (2, cells). A given position is repeated.
        """
        rows, columns = np.indices(cells).reshape(2, -1) + within
        if self.position:
            return np.full(len(rows), math.sin(self.position[1])), np.full(len(rows), self.position[0])
        return 2 * rows / cells[0] - 1, 2 * np.pi * columns / cells[1]


def cell_of(cos_theta: Any, phi: Any) -> Any:
    """The number of the cell, among `LIMIT_CELLS`, that holds a direction."""
    rows, columns = LIMIT_CELLS
    row = np.minimum((np.asarray(cos_theta) + 1) / 2 * rows, rows - 1).astype(int)
    return row * columns + (np.asarray(phi) / (2 * np.pi) % 1 * columns).astype(int) % columns
