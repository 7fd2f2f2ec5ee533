"""The date of an event, such as a dip in DM.

The likelihood jumps wherever the start of a dip crosses a TOA, and its slope between two TOAs says nothing
of those jumps. So an ascent keeps each date inside one gap between observations, and other gaps are tried.
"""

import numpy as np

# In days: the shortest break that counts as a gap, and how far a date keeps from a TOA.
_SHORTEST, _MARGIN = 0.25, 1e-3
_TRIALS = 16


def gaps_between(mjd: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return the first and last MJD of each gap between the sorted `mjd` inside a prior, shape (gaps, 2)."""
    edges = np.concatenate([[low - _MARGIN], mjd[(low < mjd) & (mjd < high)], [high + _MARGIN]])
    gaps = np.column_stack([edges[:-1] + _MARGIN, edges[1:] - _MARGIN]).clip(low, high)
    return gaps[np.diff(edges) >= min(_SHORTEST, np.diff(edges).max())]


def nearest_gap(gaps: np.ndarray, date: float) -> int:
    return int(np.argmin(np.maximum(gaps[:, 0] - date, date - gaps[:, 1])))


def other_dates(gaps: np.ndarray, date: float) -> np.ndarray:
    """Return the middles of other gaps to try: those nearest to `date`, and some from all over the prior."""
    here = nearest_gap(gaps, date)
    near = np.arange(here - _TRIALS // 2, here + _TRIALS // 2 + 1).clip(0, len(gaps) - 1)
    chosen = np.union1d(near, np.linspace(0, len(gaps) - 1, _TRIALS).round().astype(int))
    return gaps[chosen[chosen != here]].mean(axis=1)
