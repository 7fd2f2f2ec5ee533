"""A basis for every waveform below some frequency, so that a likelihood need not go back to the TOAs.

A function of time with no frequency above f has about 2 f T degrees of freedom over a span T. It is fixed
by its values at that many times, the nodes: w(t) = Σᵢ Bᵢ(t) w(tᵢ). This is empirical interpolation
(Barrault et al. 2004, C. R. Math. 339, 667), with the nodes chosen by a pivoted QR factorisation.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg


class BandBasis:
    """For the times from `first` to `last`, in s, and the frequencies up to `highest`, in Hz.

    `tolerance` is the smallest singular value that is kept, which is about a waveform's relative error.

    Attributes:
        middle: The time in the middle of the span.
        nodes: The times tᵢ, counted from the middle.
    """

    def __init__(self, first: float, last: float, highest: float, tolerance: float = 1e-9) -> None:
        self.middle, self.span = (first + last) / 2, last - first
        reach = np.pi * highest * self.span
        count = int(reach + 10 * reach ** (1 / 3) + 20)
        points = chebyshev.chebpts2(count)
        phases = np.outer(points, reach * np.sin(np.linspace(0, np.pi / 2, count)))
        vectors, sizes, _ = np.linalg.svd(np.hstack([np.cos(phases), np.sin(phases)]), full_matrices=False)
        vectors = vectors[:, sizes > tolerance * sizes[0]]
        chosen = np.sort(linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]])
        self.nodes = points[chosen] * self.span / 2
        # Each Bᵢ is kept as a Chebyshev series.
        values = np.linalg.solve(vectors[chosen].T, vectors.T).T
        self._series = np.linalg.solve(chebyshev.chebvander(points, count - 1), values)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Bᵢ(t), (times, nodes), at times that are counted from the middle."""
        return np.asarray(chebyshev.chebvander(2 * times / self.span, len(self._series) - 1) @ self._series)

    def fourier(self, frequencies: np.ndarray) -> np.ndarray:
        """A Fourier basis at the nodes, (nodes, k). As in enterprise, each frequency is given twice."""
        return np.sin(
            2 * np.pi * np.outer(self.nodes, frequencies) + np.arange(len(frequencies)) % 2 * np.pi / 2
        )

    def up_to(self, highest: float) -> "BandBasis":
        """The basis for the same span and another highest frequency."""
        return BandBasis(self.middle - self.span / 2, self.middle + self.span / 2, highest)
