"""A pulsar's delays: the fixed ones, those that are linear in their parameters, and the others."""

from dataclasses import dataclass, replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from enterprise_franken.backend.describe import CW_DELAY, Delay, Params, PulsarSignals, Rewrite
from enterprise_franken.backend.kernels import (
    Array,
    DelayBlock,
    DelayToas,
    TimingBlock,
    cholesky,
    solve_lower,
)
from enterprise_franken.backend.plan._band import BandBasis
from enterprise_franken.backend.plan._columns import Columns
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._low_rank import compress

_EPHEMERIS = "enterprise.signals.utils.physical_ephem_delay"
# enterprise subtracts two Roemer delays of 500 s, which leaves it this much rounding, in seconds.
_EPHEMERIS_ROUNDING = 1e-12
_RELATIVE_ROUNDING = 1e-12
# `cw_delay` subtracts phases of up to 1e12 rad, which leaves it this much relative rounding.
_CW_ROUNDING = 1e-3
# A delay is interpolated if it has at most so many cycles, and so many TOAs for each.
_MOST_CYCLES, _TOAS_PER_CYCLE = 200, 4


@dataclass(frozen=True)
class LinearDelay:
    """base + slopes @ x[indices], such as the solar wind or BayesEphem."""

    names: tuple[str, ...]
    indices: np.ndarray
    base: np.ndarray  # (TOAs,)
    slopes: np.ndarray  # (TOAs, parameters)

    def recipe(self, params: Params, rewrite: Rewrite | None) -> Array:
        xp: ModuleType = np if rewrite is None else jnp
        return self.base + self.slopes @ xp.hstack([params[name] for name in self.names])


class FreeDelay(Formula):
    """A delay with free parameters, and its linear form if it has one."""

    def __init__(self, delay: Delay, context: Context) -> None:
        self.signal_id, self.linear = delay.signal_id, _linear(delay, context)
        recipe = self.linear.recipe if self.linear else delay.recipe
        super().__init__(f"the delay {delay.signal}", delay.names, recipe, context, delay.function)
        self._delay = delay
        if delay.origin == CW_DELAY:
            self.rounding = _CW_ROUNDING

    def interpolated(self, context: Context) -> tuple[np.ndarray, Formula] | None:
        """Return B and c(x), for a delay B c(x) that its values c at a few times fix. Otherwise return None.

        It then costs nothing that grows with the TOAs. Above its frequency's prior, c is NaN.
        """
        if not (band := self._delay.band):
            return None
        name, first, last = band.log10_frequency, band.toas.min(), band.toas.max()
        highest = context.upper[context.layout.indices([name])[0]] if isinstance(name, str) else name
        if not 0 < 10**highest * (last - first) <= min(_MOST_CYCLES, len(band.toas) / _TOAS_PER_CYCLE):
            return None
        basis = BandBasis(first, last, 10**highest, _RELATIVE_ROUNDING)

        def recipe(params: Params, rewrite: Rewrite | None) -> Array:
            xp: ModuleType = np if rewrite is None else jnp
            values = band.at(basis.middle + basis.nodes, params, rewrite)
            return xp.where(params[name] <= highest, values, np.nan) if isinstance(name, str) else values

        formula = context.formula(self.what, self._delay.names, recipe)
        formula.rounding = self.rounding
        return basis.at(band.toas - basis.middle), formula


@dataclass(frozen=True)
class ReducedDelays:
    """The free delays of a pulsar whose white noise and bases are fixed."""

    linear: np.ndarray  # the parameters of the linear delays, one for each column of B
    interpolated: list[Formula]  # the coefficients of B's further columns
    others: list[Formula]
    toas: DelayToas | None  # for the others

    @property
    def width(self) -> int:
        """The number of columns of B."""
        return len(self.linear) + sum(formula.shape[0] for formula in self.interpolated)


def sort_delays(pulsar: PulsarSignals, context: Context) -> tuple[np.ndarray, list[FreeDelay]]:
    """The residuals less the fixed delays, and the free delays."""
    residuals, free = pulsar.residuals, []
    for delay in pulsar.delays:
        if delay.names:
            free.append(FreeDelay(delay, context))
        else:
            residuals = residuals - np.asarray(delay.recipe({}, None))
    return residuals, free


def _linear(delay: Delay, context: Context) -> LinearDelay | None:
    """Return the delay's linear form, if that holds at the test points and far outside the prior, or None."""
    layout, indices = context.layout, context.layout.indices(delay.names)

    def exact(values: np.ndarray) -> np.ndarray:
        x = np.zeros(layout.size)
        x[indices] = values
        return np.asarray(delay.recipe(layout.params(x, delay.names), None))

    def agree(one: np.ndarray, other: np.ndarray, size: float) -> bool:
        rounding = _RELATIVE_ROUNDING * size + _EPHEMERIS_ROUNDING * (delay.origin == _EPHEMERIS)
        return bool(np.abs(one - other).max() <= rounding < np.inf)

    probes = context.probes[:, indices]
    inside = np.array([exact(values) for values in probes])
    size = np.abs(inside).max()
    if not (size > 0 and agree(exact(probes[1:].mean(axis=0)), inside[1:].mean(axis=0), size)):
        return None
    # Central differences over steps much wider than the prior keep the rounding out of the slopes.
    steps = 1e3 * np.abs(probes).max(axis=0)
    try:
        with np.errstate(all="ignore"):
            base = exact(0 * steps)
            ahead, behind = (np.stack([exact(step) for step in np.diag(s)], axis=1) for s in (steps, -steps))
            slopes = (ahead - behind) / (2 * steps)
    except Exception:  # a user's function may raise anything outside its prior
        return None
    straight = delay.origin == _EPHEMERIS or agree((ahead + behind) / 2, base[:, None], np.abs(ahead).max())
    if straight and slopes.any(axis=0).all() and agree(base + probes @ slopes.T, inside, size):
        return LinearDelay(delay.names, indices, 0 * base if agree(base, 0 * base, 0) else base, slopes)
    return None


def delay_toas(blocks: list[TimingBlock], columns: Columns, variance: np.ndarray, x: np.ndarray) -> DelayToas:
    """Precompute the TOA-sized arrays that a nonlinear delay needs. `x` is any parameter vector."""
    prepared = []
    for block in blocks:
        if block.design_size:
            factor = cholesky(block.gram_under(block.noise(variance, x)))
            block = replace(block, columns=np.ascontiguousarray(solve_lower(factor, block.columns)))
        rows = np.asarray(block.rows)
        numbers = columns.reaching(rows)
        prepared.append(DelayBlock(block, compress(columns, rows, numbers), numbers))
    return DelayToas(prepared, variance)
