"""Bayes factors and upper limits from the scan's Λ(h), with errors from the scatter between noise draws.

The Bayes factor is the mean of Λ over a prior that is uniform in log h. A limit h₉₅ has a prior that is
uniform in h: ∫₀^h₉₅ Λ dh = 0.95 ∫ Λ dh. The errors are the jackknife's, over groups of draws.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp

from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._space import SearchSpace

GROUPS, LEVEL = 16, 0.95
_POINTS = 400
# The prior's edge sets a limit if this share of the posterior is within 0.1 dex of it.
_AT_THE_EDGE = 0.01


def _curves(ln_ratios: np.ndarray, strains: np.ndarray, log10_h: np.ndarray) -> np.ndarray:
    """Interpolate ln Λ, (..., strains). It goes as h² below those strains, and is level above them."""
    known = np.log10(strains)
    ln_ratios = np.maximum(ln_ratios, ln_ratios.max(axis=-1, keepdims=True) - 60)
    inside = PchipInterpolator(known, ln_ratios, axis=-1)(log10_h.clip(known[0], known[-1]))
    return np.asarray(inside * 100 ** (log10_h - known[0]).clip(max=0))


def _quantile(curves: np.ndarray, log10_h: np.ndarray, power: float) -> np.ndarray:
    """log10 h at `LEVEL`, under a prior uniform in h^power. It is infinite if the prior's edge sets it."""
    density = curves + power * np.log(10) * log10_h
    density = np.exp(density - density.max(axis=-1, keepdims=True))
    sums = density.cumsum(axis=-1) - density / 2
    sums = (sums / sums[..., -1:]).reshape(-1, len(log10_h))
    limits = np.array([np.interp(LEVEL, each, log10_h) for each in sums])
    at_edge = sums[:, np.searchsorted(log10_h, log10_h[-1] - 0.1)] < 1 - _AT_THE_EDGE
    return np.where(at_edge, np.inf, limits).reshape(curves.shape[:-1])


def _with_error(values: Any) -> tuple[Any, Any]:
    """From an estimate with all the draws, followed by those that each lack one group."""
    with np.errstate(invalid="ignore"):
        return values[0], np.nan_to_num(np.sqrt((GROUPS - 1) * values[1:].var(axis=0)), nan=np.inf)


class ScanAverages:
    """The results of a scan, from ln Σ w Λ, (groups of draws, bands, sky cells, 1 + strains).

    Attributes:
        band_ln_b: ln B for a binary that is known to be in one band.
        limits: log10 h₉₅ in each band, and its error.
    """

    def __init__(self, ln_sums: np.ndarray, strains: np.ndarray, space: SearchSpace, draws: int) -> None:
        kept = np.vstack([np.ones(GROUPS), 1 - np.eye(GROUPS)]) > 0
        sums = np.stack([logsumexp(ln_sums[own], axis=0) for own in kept], axis=1)
        self._cells, self._strains = sums[..., 1:] - sums[..., :1], strains
        self._space, self._draws = space, draws
        ends = np.tile(waveform.LOG10_H, (len(strains), 1))
        if space.distance:
            masses = np.column_stack(
                np.broadcast_arrays(waveform.LOG10_MC[0], waveform.heaviest(space.centres, space.span))
            )
            ends = np.log10(waveform.strain_times_distance(space.centres[:, None], masses) / space.distance)
        self._log10_h = np.linspace(ends[:, 0], ends[:, 1], _POINTS, axis=1)
        whole = logsumexp(self._cells, axis=2) - np.log(ln_sums.shape[2])
        self._whole = list(map(_curves, whole, strains, self._log10_h))
        self._ln_b = (logsumexp(self._whole, axis=-1) - np.log(_POINTS)).T
        self.band_ln_b, self.limits = self._ln_b[0], _with_error(self._quantiles(self._whole, 1))

    def _quantiles(self, curves: Iterable[np.ndarray], power: float) -> np.ndarray:
        return np.stack([_quantile(*each, power) for each in zip(curves, self._log10_h, strict=True)], axis=1)

    def sky_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """log10 h₉₅ in each band and sky cell, and its error."""
        return _with_error(self._quantiles(map(_curves, self._cells, self._strains, self._log10_h), 1))

    def mass_limits(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """log10 of the chirp mass's limit in each band, under a prior uniform in it, and its error."""
        strains = 10 ** self._quantiles(self._whole, 0.6)
        return _with_error(waveform.log10_mc_of(self._space.centres, strains, distance))

    def ln_b(self, bands: Any = slice(None)) -> tuple[float, float]:
        """ln of what these bands add to the whole search's Bayes factor, and its error."""
        if not (shares := self._space.shares[bands]).size:
            return -np.inf, 0.0
        value, error = _with_error(logsumexp(self._ln_b[:, bands], b=shares, axis=1))
        # The draws come from a posterior that itself has an effective sample size of 400 or more.
        return float(value), float(error * np.sqrt(1 + self._draws / 400))

    def ln_b_below(self, bands: np.ndarray, strain: float) -> float:
        """ln of what the binaries of these bands that are fainter than `strain` add to the Bayes factor."""
        shares = self._space.shares[:, None] * (self._log10_h < np.log10(strain)) / _POINTS
        return float(logsumexp(np.array(self._whole)[bands, 0], b=shares[bands]))

    def ln_b_errors(self) -> np.ndarray:
        """What each band adds to the error of the whole search's ln B."""
        return np.asarray(_with_error(self._space.shares * np.exp(self._ln_b - self.ln_b()[0]))[1])
