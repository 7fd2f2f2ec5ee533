"""What `optimal_statistic` returns, at one noise point and over a chain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from enterprise_franken._progress import progress
from enterprise_franken.detection._modes import Modes
from enterprise_franken.detection._null import Array, NullDistribution, pair_sum_null
from enterprise_franken.detection._orf import Orf, correlation
from enterprise_franken.detection._pairs import Binned, JointFit, Pairs, PairSums, Spectrum

# Draws evaluated together: enough to hide Python's overhead, few enough to stay in the cache.
_BATCH = 16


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


@dataclass(frozen=True, eq=False, repr=False)
class OptimalStatistic(_Correlations):
    """The optimal statistic at one set of noise values.

    Attributes:
        pulsars: The pulsars' names.
        orf: The correlation that was searched for.
    """

    _modes: Modes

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
        coupling = np.zeros((len(self.pulsars),) * 2)
        coupling[np.triu_indices_from(coupling, 1)] = correlation(self.orf, self._sums.angle)
        return pair_sum_null(self._modes.template_covariance(), coupling + coupling.T)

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
        """The mean of the draws' p-values. Each needs a null distribution, which is far slower than S/N."""
        return float(special.ndtr(-self.sigma))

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
        modes = self._modes_at(self.samples[index])
        return OptimalStatistic(self.pulsars, self.orf, modes.sums(), modes)

    def __repr__(self) -> str:
        return (
            f"MarginalizedStatistic(orf={self.orf!r}, pulsars={len(self.pulsars)}, draws={len(self)}, "
            f"snr={self.snr.mean():.3f} ± {self.snr.std():.3f})"
        )
