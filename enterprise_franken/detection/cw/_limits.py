"""Bayes factors and upper limits from the scan's Λ(h), with errors from the scatter between noise draws.

The Bayes factor is the mean of Λ over a prior that is uniform in log h. A limit h₉₅ has a prior that is
uniform in h: ∫₀^h₉₅ Λ dh = 0.95 ∫ Λ dh. The errors are the jackknife's, over groups of draws.
"""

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


def _with_error(values: np.ndarray) -> tuple[Any, Any]:
    """From an estimate with all the draws, followed by those that each lack one group."""
    with np.errstate(invalid="ignore"):
        return values[0], np.nan_to_num(np.sqrt((GROUPS - 1) * values[1:].var(axis=0)), nan=np.inf)


class ScanAverages:
    """The scan's ln Λ, (draws, bands, sky cells, strains), averaged over the draws.

    Attributes:
        limits: log10 h₉₅ in each band, and its error.
        sky_limits: log10 h₉₅ in each band and sky cell, and its error.
        mass_limits: If the distance is known, log10 of the chirp mass's limit under a prior uniform in it.
    """

    def __init__(self, tables: np.ndarray, strains: np.ndarray, space: SearchSpace) -> None:
        groups = np.array([logsumexp(tables[i::GROUPS].astype(float), axis=0) for i in range(GROUPS)])
        kept = np.vstack([np.ones(GROUPS), 1 - np.eye(GROUPS)]) > 0
        means = np.array([logsumexp(groups[own], axis=0) - np.log(len(tables) * own.mean()) for own in kept])
        self._shares, self._draws, found = space.shares, len(tables), []
        for band, frequency in enumerate(space.centres):
            ends = np.array(waveform.LOG10_H)
            if space.distance:
                masses = np.array([waveform.LOG10_MC[0], waveform.heaviest(frequency, space.span)])
                ends = np.log10(waveform.strain_times_distance(frequency, masses) / space.distance)
            log10_h, cells = np.linspace(ends[0], ends[1], _POINTS), means[:, band]
            whole = _curves(logsumexp(cells, axis=1) - np.log(cells.shape[1]), strains[band], log10_h)
            strain = 10 ** _quantile(whole, log10_h, 0.6)
            found.append(
                (
                    logsumexp(whole, axis=-1) - np.log(_POINTS),
                    _quantile(whole, log10_h, 1),
                    _quantile(_curves(cells, strains[band], log10_h), log10_h, 1),
                    waveform.log10_mc_of(frequency, strain, space.distance or np.nan),
                )
            )
        self._ln_b, *limits = (np.stack(each, axis=1) for each in zip(*found, strict=True))
        self.limits, self.sky_limits, self.mass_limits = map(_with_error, limits)

    @property
    def band_ln_b(self) -> np.ndarray:
        """ln B for a binary that is known to be in one band."""
        return np.asarray(self._ln_b[0])

    def ln_b(self, bands: Any = slice(None)) -> tuple[float, float]:
        """ln of what these bands add to the whole search's Bayes factor, and its error."""
        if not self._shares[bands].size:
            return -np.inf, 0.0
        value, error = _with_error(logsumexp(self._ln_b[:, bands], b=self._shares[bands], axis=1))
        # The draws come from a posterior that itself has an effective sample size of 400 or more.
        return float(value), float(error * np.sqrt(1 + self._draws / 400))
