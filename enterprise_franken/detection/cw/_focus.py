"""Importance sampling of the binaries in one frequency band.

A limit can rest on rare binaries, such as edge-on ones that the best pulsars hardly see. So some of the
scan's binaries come from the prior p, and the others from kernels q around earlier binaries that weighed
much. Each then counts in proportion to p / (n_p p + n_q q), which keeps the mean unbiased and the weights
bounded (Owen and Zhou 2000, J. Am. Stat. Assoc. 95, 135).

A binary is seven numbers that are uniform from 0 to 1 under the prior: where its frequency is in the band,
where its chirp mass is in its range, and its cos θ, φ, cos ι, ψ and φ₀.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import i0e, logsumexp, softmax

from enterprise_franken.detection.cw._space import LIMIT_CELLS

#: The directions of one band and one noise draw: one in each sky cell, and then those from the kernels.
CELLS, DIRECTIONS = int(np.prod(LIMIT_CELLS)), int(np.prod(LIMIT_CELLS)) + 24
ORIENTATIONS, KERNELS = 4, 24
# The kernels are von Mises distributions. Half of them have twice these standard deviations.
_WIDTHS = np.array([0.15, 0.06, 0.05, 0.03, 0.07, 0.08, 0.08])
_CONCENTRATIONS = (2 * np.pi * _WIDTHS * (1 + np.arange(KERNELS)[:, None] % 2)) ** -2
_SHARED, _SKY, _ANGLES = slice(0, 2), slice(2, 4), slice(4, 7)


class Focus(NamedTuple):
    """The kernels of one band."""

    centres: np.ndarray  # (KERNELS, 7)

    def _draw(self, kernels: np.ndarray, part: slice, rng: np.random.Generator) -> np.ndarray:
        offsets = rng.vonmises(0, _CONCENTRATIONS[kernels, part]) / (2 * np.pi)
        return np.asarray((self.centres[kernels, part] + offsets) % 1)

    def _ln_densities(self, values: np.ndarray, part: slice) -> np.ndarray:
        """ln of each kernel's density in some of the coordinates, (..., KERNELS)."""
        own, angles = _CONCENTRATIONS[:, part], 2 * np.pi * (values[..., None, :] - self.centres[:, part])
        return np.asarray((own * (np.cos(angles) - 1) - np.log(i0e(own))).sum(axis=-1))

    def places(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A frequency and a chirp mass for each of `count` noise draws. Half are spread over the prior."""
        spread = (rng.random((count // 2, 2)).argsort(axis=0) + rng.random(2)) / (count // 2)
        near = self._draw(rng.choice(KERNELS, count // 2, replace=False), _SHARED, rng)
        return rng.permutation(np.vstack([spread, near]))

    def binaries(self, place: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return binaries at one of the `places`, (DIRECTIONS, ORIENTATIONS, 7), and ln of their weights."""
        of_place = self._ln_densities(place, _SHARED)
        kernels = rng.choice(KERNELS, (DIRECTIONS - CELLS, 1), p=softmax(of_place))
        units = rng.random((DIRECTIONS, ORIENTATIONS, 7))
        units[..., _SHARED] = place
        cells = np.indices(LIMIT_CELLS).reshape(2, -1, 1).transpose(1, 2, 0)
        units[:CELLS, :, _SKY] = (cells + units[:CELLS, :1, _SKY]) / LIMIT_CELLS
        units[:CELLS, :, 4] = (np.arange(ORIENTATIONS) + units[:CELLS, :, 4]) / ORIENTATIONS
        units[CELLS:, :, _SKY] = self._draw(kernels, _SKY, rng)
        units[CELLS:, :, _ANGLES] = self._draw(kernels.repeat(ORIENTATIONS, axis=1), _ANGLES, rng)
        of_rest = self._ln_densities(units[..., 2:], slice(2, 7))
        given_place = np.exp(logsumexp(of_place + of_rest, axis=-1) - logsumexp(of_place))
        mixtures = (1 + np.exp(of_place).mean()) / 2 * (CELLS + (DIRECTIONS - CELLS) * given_place)
        return units, -np.log(ORIENTATIONS * mixtures)


def heaviest_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """From (..., n, columns), the `count` rows with the largest first column, the largest first."""
    return np.take_along_axis(rows, np.argsort(-rows[..., :1], axis=-2)[..., :count, :], axis=-2)
