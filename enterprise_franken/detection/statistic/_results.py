"""What `optimal_statistic` returns, at one noise point and over a chain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy import special

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._components import Components, components
from enterprise_franken.detection.statistic._modes import Modes
from enterprise_franken.detection.statistic._null import NullDistribution, pair_sum_null
from enterprise_franken.detection.statistic._orf import Orf, correlation
from enterprise_franken.detection.statistic._pair_covariance import Curve, binned_curve, bins_between_zeros
from enterprise_franken.detection.statistic._pairs import Binned, JointFit, Pairs, PairSums, Spectrum, square
from enterprise_franken.detection.statistic._shuffles import (
    Shuffled,
    independent_skies,
    phase_shifts,
    sky_scrambles,
)
from enterprise_franken.detection.statistic._significance import Significance, marginal_significance

# Draws evaluated together: enough to hide Python's overhead, few enough to stay in the cache.
_BATCH = 16
_DRAWS_FOR_A_VARIANCE = 16
# The share of the null variance that a draw may drop. It moves ln p by less than the choice of draws does.
_DROPPED_IN_A_MEAN = 1e-4
_MOST_TRIALS = 10_000_000


def _check_trials(name: str, count: int) -> None:
    if not (isinstance(count, Integral) and 1 <= count <= _MOST_TRIALS):
        raise FrankenError(
            f"{name} must be a whole number of at least 1 and at most {_MOST_TRIALS:,}, not {count}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class _Correlations:
    pulsars: tuple[str, ...]
    orf: Orf
    _sums: PairSums

    def __post_init__(self) -> None:
        self._sums.fit(self.orf)  # A bad orf is refused now, not at the first attribute read.

    @cached_property
    def pairs(self) -> Pairs:
        """The correlation of each pulsar pair."""
        return self._sums.pairs(self.pulsars)

    def joint(self, orfs: Sequence[Orf] = ("hd", "monopole", "dipole")) -> JointFit:
        """Fit several correlations together, so that none is mistaken for another."""
        return self._sums.joint(orfs)

    def binned(self, bins: int = 15) -> Binned:
        """Average the pair correlations in at most `bins` bins of separation."""
        return self._sums.binned(bins)

    def _modes_of(self, index: int) -> Modes:
        raise NotImplementedError

    @property
    def _stacked(self) -> PairSums:
        """The sums with a leading axis of draws, even if there is one."""
        sums = self._sums
        return PairSums(sums.angle, *np.atleast_2d(sums.product, sums.response, sums.variance))

    @property
    def _ranks(self) -> NDArray[np.intp]:
        """Each pulsar's place in the order of names, by which a seed gives the same result in any order."""
        return np.argsort(np.argsort(self.pulsars))

    def _some(self, draws: int, what: str) -> Iterator[Modes]:
        """Yield at most so many draws, evenly spread."""
        if draws < 1:
            raise FrankenError(f"draws must be at least 1, not {draws}.")
        total = len(self._stacked.product)
        count = min(draws, total)
        chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
        return map(self._modes_of, progress(chosen, what=what, unit="draw", show=count > 1))

    def curve(self, bins: int = 15, *, gamma: float | None = None, draws: int = 24) -> Curve:
        """Bin the correlations as Allen and Romano (2023) do, with the covariance between pairs.

        The covariance is that of a Hellings-Downs background with the model's common spectrum.

        Args:
            bins: How many. No bin spans a zero of the curve, so there may be three even if fewer are asked.
            gamma: The one spectral index at which all draws are compared. By default, their median.
            draws: How many to average. The cost of one grows as the fourth power of the pulsars.
        """
        groups = bins_between_zeros(self._sums.angle, self._stacked.response.min(axis=0) > 0, bins)
        some = list(self._some(draws, "Draws"))
        index = np.median([modes.gamma for modes in some]) if gamma is None else gamma
        if not np.isfinite(index):
            raise FrankenError(f"gamma must be a finite number, not {gamma}.")
        shown = progress(some, what="Pair covariance", unit="draw")
        return binned_curve((replace(modes, gamma=np.asarray(index)) for modes in shown), groups)

    def components(self, orfs: Sequence[Orf] = ("hd", "monopole", "dipole")) -> Components:
        """Fit correlations together, average over the draws, and share each S/N out among the pulsars."""
        orfs = (orfs,) if isinstance(orfs, str) else orfs
        return components(self._stacked, self._some(_DRAWS_FOR_A_VARIANCE, "Components"), self.pulsars, orfs)

    def phase_shifts(self, count: int = 10_000, *, seed: int = 0) -> Shuffled:
        """Give each pulsar and frequency a random phase, `count` times (up to 10⁷) over all draws."""
        _check_trials("count", count)
        draws = min(count, len(self._stacked.product))
        counts = map(len, np.array_split(range(count), draws))
        return phase_shifts(
            self._some(draws, "Phase shifts"), counts, self.orf, np.random.default_rng(seed), self._ranks
        )

    def sky_scrambles(self, *, match: float = 0.1, tries: int = 20_000, seed: int = 0) -> Shuffled:
        """Move the pulsars to random places, and keep only the skies that are independent.

        Args:
            match: The largest correlation allowed between the S/N of two skies, the true one included.
            tries: How many skies to try, up to 10⁷.
            seed: The seed of the skies.
        """
        _check_trials("tries", tries)
        if not 0 < match <= 1:
            raise FrankenError(f"match must be in (0, 1], not {match}.")
        rng = np.random.default_rng(seed)
        skies = independent_skies(
            self._stacked, self.orf, match=match, tries=tries, rng=rng, ranks=self._ranks
        )
        return sky_scrambles(self._stacked, self.orf, skies)


@dataclass(frozen=True, eq=False, repr=False)
class OptimalStatistic(_Correlations):
    """The optimal statistic at one set of noise values.

    Attributes:
        pulsars: The pulsars' names.
        orf: The correlation that was searched for.
    """

    _modes: Modes

    def _modes_of(self, index: int) -> Modes:
        return self._modes

    @property
    def amplitude2(self) -> float:
        """The estimate of A², the squared strain amplitude at 1/yr. Noise can make it negative."""
        return float(self._sums.fit(self.orf)[0])

    @property
    def amplitude2_error(self) -> float:
        """The standard deviation of `amplitude2` with no correlated signal."""
        return float(self._sums.fit(self.orf)[1])

    @property
    def snr(self) -> float:
        """`amplitude2` over `amplitude2_error`."""
        return self.amplitude2 / self.amplitude2_error

    @property
    def gamma(self) -> float:
        """The spectral index that `amplitude2` refers to."""
        return float(self._modes.gamma)

    @cached_property
    def null(self) -> NullDistribution:
        """The distribution of `snr` with no correlated signal. It is computed on first use."""
        coupling = square(correlation(self.orf, self._sums.angle))
        return pair_sum_null(self._modes.template_covariance(), coupling)

    @cached_property
    def sigma(self) -> float:
        """The one-sided Gaussian equivalent of `p_value`."""
        return self.null.sigma(self.snr)

    @property
    def p_value(self) -> float:
        """The probability that noise with no correlations gives an S/N above `snr`."""
        return float(special.ndtr(-self.sigma))

    def with_orf(self, orf: Orf) -> "OptimalStatistic":
        """Return the statistic of the same data for another correlation."""
        return replace(self, orf=orf)

    def at_gamma(self, gamma: float) -> "OptimalStatistic":
        """Return the statistic of the same data and noise, for a power law of another spectral index."""
        modes = replace(self._modes, gamma=np.asarray(gamma, dtype=float))
        return replace(self, _sums=modes.sums(), _modes=modes)

    def per_frequency(self, *, narrowband: bool = False) -> Spectrum:
        """Estimate the correlated power at each frequency.

        Args:
            narrowband: Normalise as if no other frequency held power, as enterprise_extensions
                does. By default the power that leaks in from the model's spectrum is allowed for.
                The S/N is the same either way.
        """
        return self._modes.spectrum(self.orf, narrowband=narrowband)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(orf={self.orf!r}, pulsars={len(self.pulsars)}, snr={self.snr:.3f}, "
            f"amplitude2={self.amplitude2:.3g})"
        )


def batches(samples: Array) -> Iterator[Array]:
    """Cut draws into batches."""
    return (samples[start : start + _BATCH] for start in range(0, len(samples), _BATCH))


@dataclass(frozen=True, eq=False, repr=False)
class MarginalizedStatistic(_Correlations):
    """The optimal statistic at each of S draws from a chain. `result[i]` is the statistic of one draw.

    Attributes:
        pulsars: The pulsars' names.
        orf: The correlation that was searched for.
        samples: The draws, in the order of the model's `param_names`, shape (S, parameters).
    """

    samples: Array
    _modes_at: Callable[[Array], Modes] = field(repr=False)

    @property
    def amplitude2(self) -> Array:
        """The estimates of A², shape (S,)."""
        return self._sums.fit(self.orf)[0]

    @property
    def amplitude2_error(self) -> Array:
        """Their standard deviations with no correlated signal, shape (S,)."""
        return self._sums.fit(self.orf)[1]

    @property
    def snr(self) -> Array:
        """The S/N of each draw, shape (S,)."""
        return self.amplitude2 / self.amplitude2_error

    @cached_property
    def sigma(self) -> float:
        """The one-sided Gaussian equivalent of `p_value`."""
        draws = progress(range(len(self)), what="p-values", unit="draw")
        log_p = special.log_ndtr([-self[index].sigma for index in draws])
        return float(-special.ndtri_exp(min(special.logsumexp(log_p) - np.log(len(self)), 0)))

    @property
    def p_value(self) -> float:
        """The mean of the draws' p-values. It is slow on a large array, where `significance` estimates it."""
        return float(special.ndtr(-self.sigma))

    def significance(self, *, nulls: int = 32, seed: int = 0) -> Significance:
        """Estimate `p_value` and `sigma`, with an error, from the null distributions of `nulls` draws."""
        if nulls < 2:
            raise FrankenError(f"nulls must be at least 2, not {nulls}.")
        return marginal_significance(self.snr, self._null_of, nulls, np.random.default_rng(seed))

    def null_tail(self, snr: Array, *, draws: int = 6) -> Array:
        """Return the probability of an S/N above `snr` with no correlations, averaged over a few draws."""
        return np.mean([self._null(modes).sf(snr) for modes in self._some(draws, "Null")], axis=0)

    def _modes_of(self, index: int) -> Modes:
        return self._modes_at(self.samples[index])

    def _null_of(self, index: int) -> NullDistribution:
        return self._null(self._modes_of(index))

    def _null(self, modes: Modes) -> NullDistribution:
        coupling = square(correlation(self.orf, modes.angle))
        return pair_sum_null(modes.template_covariance(), coupling, _DROPPED_IN_A_MEAN)

    def with_orf(self, orf: Orf) -> "MarginalizedStatistic":
        """Return the statistic of the same draws for another correlation."""
        return replace(self, orf=orf)

    def per_frequency(self, *, narrowband: bool = False) -> Spectrum:
        """Estimate the correlated power at each draw and frequency. See `OptimalStatistic.per_frequency`."""
        parts = [self._modes_at(x).spectrum(self.orf, narrowband=narrowband) for x in batches(self.samples)]
        power, error, snr = np.concatenate([(part.power, part.error, part.snr) for part in parts], axis=1)
        return Spectrum(parts[0].frequencies, power, error, snr)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> OptimalStatistic:
        modes = self._modes_of(index)
        return OptimalStatistic(self.pulsars, self.orf, modes.sums(), modes)

    def __repr__(self) -> str:
        return (
            f"MarginalizedStatistic(orf={self.orf!r}, pulsars={len(self.pulsars)}, draws={len(self)}, "
            f"snr={self.snr.mean():.3f} ± {self.snr.std():.3f})"
        )
