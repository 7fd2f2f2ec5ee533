"""White noise with ECORR."""

import numpy as np


def whiten(columns: np.ndarray, variance: np.ndarray, epoch: np.ndarray, jitter: np.ndarray) -> np.ndarray:
    """Return W @ columns, (n, k), where Wᵀ W = N⁻¹ and N = diag(variance) + U diag(jitter) Uᵀ.

    U[i, j] is 1 if TOA i is in epoch j. Divided by the standard deviations, an epoch's block of N is
    I + J s sᵀ, where J is its jitter and s = variance^-½. The inverse root of that is
    I − J s sᵀ / (r (r + 1)), with r² = 1 + J sᵀ s.

    Args:
        columns: (n, k), which are left as they are.
        variance: Each TOA's own, (n,), in s².
        epoch: The number of each TOA's epoch, (n,), in any order.
        jitter: ECORR² for each epoch, (e,), in s²; zero where there is none.
    """
    scale = variance**-0.5
    whitened = columns * scale[:, None]
    rows = np.flatnonzero(jitter[epoch])
    if not len(rows):
        return whitened
    rows = rows[np.argsort(epoch[rows], kind="stable")]
    used, starts, sizes = np.unique(epoch[rows], return_index=True, return_counts=True)
    s, shared = scale[rows, None], jitter[used, None]
    root = np.sqrt(1 + shared * np.add.reduceat(s**2, starts))
    common = shared / (root * (root + 1)) * np.add.reduceat(s * whitened[rows], starts)
    whitened[rows] -= s * np.repeat(common, sizes, axis=0)
    return whitened
