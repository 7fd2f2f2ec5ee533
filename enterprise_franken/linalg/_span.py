"""The space that a design matrix spans.

Its columns differ by many orders of magnitude in their units, so each is divided by its length before the
rank is judged.
"""

import numpy as np

#: Among columns of unit length, a singular value below this is rounding.
RANK_CUTOFF = 1e-12


def span(design: np.ndarray, lengths: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis Q, (n, rank), of an (n, m) design, and X, (m, rank), with Q = design @ X.

    Args:
        design: Its columns may be zero or dependent.
        lengths: If something has been projected out of the columns, their (m,) lengths before that.
            Otherwise the rounding that is left of a column would pass for a direction.
    """
    lengths = _divisors(np.linalg.norm(design, axis=0) if lengths is None else lengths)
    left, values, right = np.linalg.svd(design / lengths, full_matrices=False)
    keep = values > RANK_CUTOFF
    return left[:, keep], right[keep].T / values[keep] / lengths[:, None]


def project_out(design: np.ndarray, data: np.ndarray, cutoff: float = RANK_CUTOFF) -> np.ndarray:
    """Return what a least-squares fit of the (n, m) design leaves of the (n,) data. No basis is formed.

    Directions whose singular value is below `cutoff` times the largest are not fitted.
    """
    unit = design / _divisors(np.linalg.norm(design, axis=0))
    return data - unit @ np.linalg.lstsq(unit, data, rcond=cutoff)[0]


def _divisors(lengths: np.ndarray) -> np.ndarray:
    return np.where(lengths > 0, lengths, 1.0)
