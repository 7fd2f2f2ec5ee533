"""A pulsar with free white noise N, for a sampler that draws its coefficients a.

Given a, the white noise sees only r - T a, and a backend's parameters only that backend's TOAs. So a
sampler makes many cheap steps, and then builds the Gram matrix once. Even that is cheaper than it looks:
over a chunk of neighbouring TOAs the columns are combinations of a few, T = diag(L₁, L₂, ...) R.
"""

from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels._arrays import (
    Array,
    add_at,
    namespace,
    or_minus_infinity,
    with_entries,
)
from enterprise_franken.backend.kernels._linalg import shifted_cholesky
from enterprise_franken.backend.kernels._pulsar import CORNER
from enterprise_franken.backend.kernels._timing import TimingBlock
from enterprise_franken.backend.kernels._white import BlockNoise

# Lᵀ N⁻¹ L is near the identity, but DMX windows can take out a direction. This is below L's own error.
_JITTER = 1e-12


class WhitePart(NamedTuple):
    """Some TOAs that share no ECORR epoch and no DMX window with the others."""

    timing: TimingBlock  # without columns

    def lnlike(self, variance: Array, x: Array, left: Array) -> Array:
        """Return their ln L, up to a constant. `variance` and `left`, which is r - T a, are (TOAs,)."""
        noise, own = self.timing.noise(variance, x), left[self.timing.rows]
        return or_minus_infinity(-0.5 * (own @ noise.solve(own[None])[0] + noise.logdet))


class ChunkedBlock(NamedTuple):
    timing: TimingBlock  # without columns, and with its TOAs in the order of the chunks
    lefts: list[np.ndarray]  # Lᵀ of each chunk, (its rank, its TOAs)
    rights: list[np.ndarray]  # R of each chunk, (its rank, the columns that reach the block)
    places: np.ndarray  # of those columns in the Gram matrix

    def by_chunk(self, values: Array) -> list[Array]:
        return namespace(values).split(
            values, np.cumsum([left.shape[1] for left in self.lefts])[:-1], axis=-1
        )

    def gram(self, noise: BlockNoise) -> Array:
        # N is block-diagonal over the chunks, so one solve serves them all.
        padded = np.zeros((max(map(len, self.lefts)), len(self.timing.rows)), order="F")
        for left, part in zip(self.lefts, self.by_chunk(padded), strict=True):
            part[: len(left)] = left
        solved = noise.solve(padded)
        root = namespace(solved).vstack(
            [
                shifted_cholesky(part[: len(left)] @ left.T, np.full(len(left), _JITTER)).T @ right
                for left, right, part in zip(self.lefts, self.rights, self.by_chunk(solved), strict=True)
            ]
        )
        return root.T @ root


class FreeWhite(NamedTuple):
    """The compressed basis T, of `size` columns. The timing model's come last, and have a flat prior."""

    blocks: list[ChunkedBlock]
    size: int

    def noises(self, variance: Array, x: Array) -> list[BlockNoise]:
        return [block.timing.noise(variance, x) for block in self.blocks]

    def gram(self, noises: list[BlockNoise]) -> Array:
        """Return Tᵀ N⁻¹ T, padded to (size + 1, size + 1). `border` gives the last row, left zero here."""
        total: Array = np.diag(np.append(np.zeros(self.size), CORNER))
        for block, noise in zip(self.blocks, noises, strict=True):
            part, where = block.gram(noise), np.ix_(block.places, block.places)
            if namespace(part) is np and np.array_equal(block.places, np.arange(self.size)):
                total[:-1, :-1] += part
            elif namespace(part) is np:
                total[where] += part
            else:
                total = add_at(total, where, part)
        return total

    def border(self, noises: list[BlockNoise], residuals: Array) -> tuple[Array, Array]:
        """Return Tᵀ N⁻¹ r, (points, size), and -(rᵀ N⁻¹ r + ln det N) / 2, for r of shape (points, TOAs)."""
        xp = namespace(residuals, noises[0].logdet)
        border, cost = xp.zeros((self.size, len(residuals))), xp.zeros(())
        for block, noise in zip(self.blocks, noises, strict=True):
            solved = noise.solve(own := residuals[:, block.timing.rows])
            parts = zip(block.lefts, block.rights, block.by_chunk(solved), strict=True)
            total = xp.asarray(sum(part @ left.T @ right for left, right, part in parts))
            border, cost = add_at(border, block.places, total.T), cost + xp.vecdot(own, solved) + noise.logdet
        return border.T, -0.5 * cost

    def unexplained(self, residuals: Array, coefficients: Array) -> Array:
        """Return r - T a, (TOAs,) in s, for the coefficients a."""
        xp = namespace(coefficients)
        for block in self.blocks:
            own, rows = coefficients[block.places], block.timing.rows
            fitted = xp.concatenate(
                [right @ own @ left for left, right in zip(block.lefts, block.rights, strict=True)]
            )
            residuals = with_entries(residuals, rows, residuals[rows] - fitted)
        return residuals
