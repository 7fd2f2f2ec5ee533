"""A posterior as the optimiser sees it: in well-scaled coordinates, one block a pulsar."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import Landmarks, Objective
from enterprise_franken.inference.fit._dates import gaps_between, nearest_gap
from enterprise_franken.inference.fit._quasi_newton import BlockFunction

_PROCESS = re.compile(r"(.*_|)log10_A(?:mp)?")
_VARIANCE = re.compile(r".*log10_(?:t2equad|tnequad|equad|ecorr|rho_\d+)")
_EQUAD = re.compile(r"(.*)log10_(t2|tn)equad")
_LN10 = np.log(10)


@dataclass(frozen=True)
class ProcessMask:
    """(B, m) masks of the amplitude and shape parameters of at most one noise process in each block."""

    amplitude: np.ndarray
    shape: np.ndarray
    is_red: bool


@dataclass(frozen=True)
class ParameterBlocks:
    """B independent blocks of up to m parameters, such as one for each pulsar, optimised together."""

    index: np.ndarray  # (B, m) into the coordinates, padded with the last one, which is a dummy
    processes: list[ProcessMask]


def _blocks(
    members: list[np.ndarray], names: list[str], paired: np.ndarray, reds: set[int], least: int
) -> ParameterBlocks:
    index = np.full((len(members), max(least, *map(len, members))), len(names))
    masks: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((2, *index.shape), dtype=bool))
    red, other, bare = range(3)
    for block, own in enumerate(members):
        index[block, : len(own)] = own
        counts = {red: 0, other: 0}
        for column, parameter in enumerate(own):
            if match := _PROCESS.fullmatch(names[parameter]):
                kind = red if parameter in reds else other
                amplitude, shape = masks[kind, counts[kind]]
                counts[kind] += 1
                amplitude[block, column] = True
                shape[block, : len(own)] = [
                    names[i].startswith(match[1]) and not _PROCESS.fullmatch(names[i]) for i in own
                ]
            elif _VARIANCE.fullmatch(names[parameter]) and parameter not in paired:
                masks[bare, 0][0, block, column] = True
    return ParameterBlocks(
        index, [ProcessMask(mask[0], mask[1], key[0] == red) for key, mask in sorted(masks.items())]
    )


class ScaledPosterior:
    """The log-posterior and its gradient, in scaled coordinates u in which 1 is a large step.

    An EFAC becomes its logarithm, and its EQUAD Q becomes ln √(1 + Q²/σ²) for the backend's typical
    TOA error σ. That straightens the valley in which the two trade off, and shrinks the plateau at
    small Q to a point. Both are still bounded by a box.
    """

    def __init__(self, objective: Objective, landmarks: list[Landmarks]) -> None:
        self._objective = objective
        self.names = names = list(objective.names)
        self.evaluations = 0
        low, high = np.array(objective.lower, dtype=float), np.array(objective.upper, dtype=float)
        self._bounds = low, high
        self._owner = np.asarray(objective.pulsar_of) if objective.separable else np.zeros(len(names), int)
        self._origin, self._scale = self._prior_scales()

        where = {name: i for i, name in enumerate(names)}
        self._efacs = np.flatnonzero(np.array([name.endswith("efac") for name in names]) & (low > 0))
        pairs = [
            (i, where[f"{match[1]}efac"])
            for i, name in enumerate(names)
            if (match := _EQUAD.fullmatch(name)) and where.get(f"{match[1]}efac", -1) in self._efacs
        ]
        self._equads, partners = np.array(pairs, dtype=int).reshape(-1, 2).T

        quiet = np.array([bool(_PROCESS.fullmatch(name) or _VARIANCE.fullmatch(name)) for name in names])
        start = np.where(quiet & np.isfinite(low), low, self._origin)
        start[self._efacs] = np.clip(1.0, low, high)[self._efacs]
        count = len(self._terms(start)[0])
        self._sigma = self._typical_errors(start, partners)
        self.start, self.lower, self.upper = (self.coordinates(x) for x in (start, low, high))
        # Where to look: the prior's range, or for an unbounded prior its bulk.
        self.floor = np.where(np.isfinite(self.lower), self.lower, np.minimum(self.upper, 0) - 4)
        self.ceiling = np.where(np.isfinite(self.upper), self.upper, np.maximum(self.lower, 0) + 4)
        self.white = np.isin(np.arange(len(names) + 1), [*self._efacs, *self._equads])
        reds = {int(i) for each in landmarks for i in each.red_noise}
        self.own = _blocks(
            [np.flatnonzero(self._owner == i) for i in range(count)], names, self._equads, reds, 1
        )
        self.common = _blocks([np.flatnonzero(self._owner < 0)], names, self._equads, reds, 0)
        #: The gaps between observations for each date of an event, in its coordinate.
        self.gaps = {
            i: (gaps_between(mjd, low[i], high[i]) - self._origin[i]) / self._scale[i]
            for each in landmarks
            for i, mjd in each.dates.items()
        }

    def walls(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds of an ascent from `u`, which keep each date in its gap."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for i, gaps in self.gaps.items():
            lower[i], upper[i] = gaps[nearest_gap(gaps, u[i])]
        return lower, upper

    def _prior_scales(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._bounds
        origin, scale = np.clip(0.0, low, high), np.ones_like(low)
        bounded = np.isfinite(high - low)
        origin[bounded] = (low[bounded] + high[bounded]) / 2
        scale[bounded] = np.maximum((high - low)[bounded] / 8, 1e-300)
        if not bounded.all():
            # The slope of a normal prior at two points gives its mean and its width.
            step = np.where(origin < high, 1.0, -1.0) * ~bounded
            here, there = (self._objective.prior_terms(x)[1] for x in (origin, origin + step))
            stiffness = (here - there) * step
            normal = np.isfinite(stiffness) & (stiffness > 0)
            origin[normal] += here[normal] / stiffness[normal]
            scale[normal] = stiffness[normal] ** -0.5 / 2
        return np.clip(origin, low, high), scale

    def _typical_errors(self, start: np.ndarray, efacs: np.ndarray) -> np.ndarray:
        """Return each backend's typical TOA error σ in s, from the ratio of the EFAC and EQUAD gradients."""
        if not efacs.size:
            return np.empty(0)
        x = start.copy()
        x[efacs], x[self._equads] = 10.0, -8.0
        x = np.clip(x, *self._bounds)
        gradient = self._terms(x)[1] - self._objective.prior_terms(x)[1]
        scaled = np.array([self.names[i].endswith("t2equad") for i in self._equads])
        with np.errstate(all="ignore"):
            ratio = gradient[efacs] * x[efacs] * _LN10 / gradient[self._equads]
            sigma = 10 ** x[self._equads] * np.sqrt(np.where(scaled, ratio - 1, ratio / x[efacs] ** 2))
        return np.where(np.isfinite(sigma) & (sigma > 0), sigma, 1e-6)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return the n + 1 coordinates of n parameters."""
        u = (x - self._origin) / self._scale
        u[self._efacs] = np.log(x[self._efacs])
        u[self._equads] = np.log1p((10 ** x[self._equads] / self._sigma) ** 2) / 2
        return np.append(u, 0.0)

    def parameters(self, u: np.ndarray) -> np.ndarray:
        """Return the parameters, exactly on a bound where the coordinate is."""
        x = self._origin + self._scale * u[:-1]
        x[self._efacs] = np.exp(u[self._efacs])
        x[self._equads] = np.log10(self._sigma**2 * np.expm1(2 * u[self._equads]) + 1e-100) / 2
        low, high = self._bounds
        return np.where(
            (u <= self.lower)[:-1], low, np.where((u >= self.upper)[:-1], high, x.clip(low, high))
        )

    def _terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's ln posterior, the common priors shared out evenly, and the gradient."""
        self.evaluations += 1
        if not self._objective.separable:
            value, gradient = self._objective.value_and_grad(x)
            return np.array([value]), np.array(gradient)
        values, gradient = self._objective.by_pulsar(x)
        priors, slopes = self._objective.prior_terms(x)
        sums = np.bincount(self._owner + 1, priors, minlength=len(values) + 1)
        return values + sums[1:] + sums[0] / len(values), gradient + slopes

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pulsar's ln posterior (-inf if it has none), and the gradient in u."""
        x = self.parameters(u)
        values, gradient = self._terms(x)
        stretch = self._scale.copy()
        stretch[self._efacs] = x[self._efacs]
        stretch[self._equads] = (1 + (self._sigma / 10 ** x[self._equads]) ** 2) / _LN10
        return np.where(np.isnan(values), -np.inf, values), np.append(gradient * stretch, 0.0)

    def objective(self, blocks: ParameterBlocks, u: np.ndarray) -> BlockFunction:
        """Return the posterior as a function of these blocks, with the rest held at `u`."""

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradient = self.evaluate(placed(u, blocks, points))
            return (values if blocks is self.own else values.sum(keepdims=True)), gradient[blocks.index]

        return objective

    def given(self, start: dict[str, float]) -> np.ndarray:
        """Return the coordinates of a user's starting point."""
        x = self.parameters(self.start)
        for i, (name, low, high) in enumerate(zip(self.names, *self._bounds, strict=True)):
            x[i] = start.get(name, x[i])
            if not (low <= x[i] <= high and np.isfinite(x[i])):
                raise FrankenError(
                    f"start gives {name} = {x[i]:g}, outside its prior of {low:g} to {high:g}."
                    " Correct it, or leave it out of start."
                )
        return self.coordinates(x)


def placed(u: np.ndarray, blocks: ParameterBlocks, points: np.ndarray) -> np.ndarray:
    """Return a copy of `u` with these blocks' entries replaced."""
    u = u.copy()
    u[blocks.index] = points
    return u
