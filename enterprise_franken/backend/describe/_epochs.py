"""Observing epochs as lists of TOAs, where enterprise makes a dense (TOAs, epochs) matrix."""

import numpy as np


def epochs_of(toas: np.ndarray, mask: np.ndarray, dt: float = 1.0, nmin: int = 2) -> list[np.ndarray]:
    """The rows of each column of enterprise's `create_quantization_matrix`, for the TOAs in `mask`.

    An epoch holds the TOAs that come less than `dt` s after its first, and has at least `nmin` of them.
    """
    rows = np.flatnonzero(mask)
    rows = rows[np.argsort(toas[rows], kind="stable")]
    times, starts = toas[rows].tolist(), [0]
    for index in range(1, len(times)):
        if not times[index] - times[starts[-1]] < dt:
            starts.append(index)
    ends = [*starts[1:], len(times)]
    return [np.sort(rows[start:end]) for start, end in zip(starts, ends, strict=True) if end - start >= nmin]
