"""The optimal statistic of an enterprise model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import AcceleratedPTA, accelerate, one_blas_thread, project
from enterprise_franken.detection._array import Array
from enterprise_franken.detection._chain import ChainSamples, choose_draws, read_chain
from enterprise_franken.detection.statistic._modes import Modes, spectral_index
from enterprise_franken.detection.statistic._orf import Orf, correlation, separations
from enterprise_franken.detection.statistic._pairs import PairSums
from enterprise_franken.detection.statistic._results import MarginalizedStatistic, OptimalStatistic, batches
from enterprise_franken.inference import Posterior, use_noise_of

_BINARY_GAMMA = 13 / 3
_SAME_PLACE = np.radians(10 / 3600)


def pair_angles(pulsars: Sequence[str], positions: Array) -> Array:
    """Return each pair's separation, after checking that there are pairs of distinct pulsars."""
    if len(pulsars) < 2:
        raise FrankenError(f"The optimal statistic needs two pulsars or more; the model has {len(pulsars)}.")
    angle = separations(np.asarray(positions, dtype=float))
    for a, b in np.transpose(np.triu_indices(len(pulsars), 1))[angle < _SAME_PLACE]:
        warnings.warn(
            f"{pulsars[a]} and {pulsars[b]} are under 10 arcseconds apart. If they are one pulsar, its noise "
            "counts as a correlated signal: join them with FrankenPulsar or combine.",
            FrankenWarning,
            stacklevel=4,
        )
    return angle


class ModesAt:
    """A model's `Modes` as a function of its parameter vector."""

    def __init__(self, pta: Any, signal: str, gamma: float | None, params: Any) -> None:
        if gamma is not None and not np.isfinite(gamma):
            raise FrankenError(f"gamma must be a finite number, not {gamma}.")
        self.projection = project(pta, signal, params if isinstance(params, Mapping) else None)
        self.pulsars = tuple(self.projection.pulsars)
        self.angle = pair_angles(self.pulsars, self.projection.positions)
        self.names = list(pta.param_names)
        self.gamma = gamma
        self.signal = signal
        self.frequencies = np.asarray(self.projection.frequencies)
        self._warned = False

    @cached_property
    def _is_bent(self) -> bool:
        """Whether the spectrum can be other than a power law. Far from its bend it may look like one."""
        phi = np.array([self.projection.spectra(x) for x in self.projection.probes])
        return bool(np.any(np.isnan(spectral_index(self.frequencies, phi)) & phi.any(axis=-1)))

    def _index(self, x: Array, phi: Array) -> Array:
        """Return the spectral index to search for at each point: the model's, if its pulsars agree on one."""
        if self.gamma is not None:
            return np.full(x.shape[:-1], self.gamma, dtype=float)
        if (name := f"{self.signal}_gamma") in self.names:
            return x[..., self.names.index(name)]
        slopes = spectral_index(self.frequencies, phi)
        named = np.reshape([self.projection.named_indices(row) for row in np.atleast_2d(x)], slopes.shape)
        first, second = (named, slopes) if self._is_bent else (slopes, named)
        each = np.where(np.isnan(first), second, first)
        low, high = np.fmin.reduce(each, axis=-1), np.fmax.reduce(each, axis=-1)
        if np.any(high - low > 1e-6) and not self._warned:
            self._warned = True
            warnings.warn(
                f"The spectral index of {self.signal} differs between pulsars, so the statistic searches at "
                "13/3. Choose another with gamma=.",
                FrankenWarning,
                stacklevel=4,
            )
        return np.where(high - low <= 1e-6, (low + high) / 2, _BINARY_GAMMA)

    def __call__(self, x: Array) -> Modes:
        root, data, phi = self.projection.at(x)
        filtered = (data[..., None, :] @ root)[..., 0, :]
        broken = ~np.isfinite(filtered).all(axis=-1).reshape(-1, len(self.pulsars)).all(axis=0)
        if broken.any():
            raise FrankenError(
                f"The noise covariance of {', '.join(np.array(self.pulsars)[broken])} cannot be factorised "
                "at these parameters. Check that they are finite and inside their priors."
            )
        response = root.swapaxes(-1, -2) @ root
        return Modes(self.frequencies, self.angle, filtered, response, response, phi, self._index(x, phi))


@overload
def optimal_statistic(
    pta: Any, params: Mapping[str, Any], orf: Orf = ..., *, signal: str = ..., gamma: float | None = ...
) -> OptimalStatistic: ...
@overload
def optimal_statistic(
    pta: Any,
    params: Array | str | os.PathLike[str] | ChainSamples | Posterior,
    orf: Orf = ...,
    *,
    signal: str = ...,
    gamma: float | None = ...,
    draws: int | None = ...,
    seed: int = ...,
) -> MarginalizedStatistic: ...
def optimal_statistic(
    pta: Any,
    params: Any,
    orf: Orf = "hd",
    *,
    signal: str = "gw",
    gamma: float | None = None,
    draws: int | None = 1000,
    seed: int = 0,
) -> OptimalStatistic | MarginalizedStatistic:
    """Measure the correlations between pulsars, at one noise point or over a chain.

    Args:
        pta: An enterprise model with a common process, accelerated or not, with either treatment
            of the timing model. Each pulsar is weighted by its own covariance under the model.
        params: A dict with every free parameter, such as `fit_map(pta).params`. Or, to marginalise
            over the noise, a chain: a `Posterior` or its folder, a la_forge core, the path of a saved
            core or of a PTMCMC folder (the first quarter is dropped), or an array of shape (samples,
            parameters) in the order of `pta.param_names`, already free of burn-in.
        orf: "hd", "monopole", "dipole", or a function from separations in radians to correlations.
        signal: The name of the common process.
        gamma: The spectral index of the power law to search for. By default it is the model's,
            free or fixed, or 13/3 if the model has none that all pulsars share.
        draws: How many samples of a longer chain to use, chosen at random without repeats. None uses all.
        seed: The seed of that choice.

    Returns:
        An `OptimalStatistic` for a dict, and a `MarginalizedStatistic` for a chain.

    Raises:
        FrankenError: The model has no such process or only one pulsar, or `params` does not fit it.
    """
    chain = None if isinstance(params, Mapping) else read_chain(params, pta.param_names)
    if chain is not None and chain.posterior is not None:
        pta = pta if isinstance(pta, AcceleratedPTA) else accelerate(pta)
        use_noise_of(pta, chain.posterior)
    modes_at = ModesAt(pta, signal, gamma, params)
    correlation(orf, modes_at.angle)
    if chain is None:
        modes = modes_at(np.asarray(modes_at.projection.vector(params)))
        return OptimalStatistic(modes_at.pulsars, orf, modes.sums(), modes)

    samples = choose_draws(chain.of_model(modes_at.names), draws, seed)
    if chain.posterior is not None:
        try:
            chain.posterior.check(pta)
        except FrankenError as difference:  # Not refused: the draws of `hd` may well serve for `curn`.
            warnings.warn(str(difference), FrankenWarning, stacklevel=2)
    with one_blas_thread():
        parts = [modes_at(x).sums() for x in batches(samples)]
    response = np.concatenate([part.response for part in parts])
    sums = PairSums(modes_at.angle, np.concatenate([part.product for part in parts]), response, response)
    return MarginalizedStatistic(modes_at.pulsars, orf, sums, samples, modes_at)
