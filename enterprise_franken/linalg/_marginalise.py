"""A Gaussian process, integrated out."""

import numpy as np


def marginalise(basis: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Marginalise the coefficients of a process, whose prior is a unit normal.

    The prior is m more rows of a least-squares problem. Solving that by QR keeps the digits that forming
    Fᵀ F would lose to a strong process.

    Args:
        basis: F, (n, m): whitened, and multiplied by each coefficient's prior standard deviation.
        columns: Y, (n, k), whitened.

    Returns:
        Z, (n + m, k), with Zᵀ Z = Yᵀ (I + F Fᵀ)⁻¹ Y, and the likeliest coefficients for each column,
        (I + Fᵀ F)⁻¹ Fᵀ Y, of shape (m, k).
    """
    size = basis.shape[1]
    orthonormal, triangle = np.linalg.qr(np.vstack([basis, np.eye(size)]))
    padded = np.pad(columns, ((0, size), (0, 0)))
    overlap = orthonormal.T @ padded
    return padded - orthonormal @ overlap, np.linalg.solve(triangle, overlap)
