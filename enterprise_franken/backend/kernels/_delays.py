"""Free deterministic delays change only the last row, Tᵀ D⁻¹ r, of an otherwise fixed Gram matrix.

The residuals become r - B c - d. A delay B c that is linear in its parameters c needs no TOA, because
B is among the columns that were reduced once. Nor does one that is interpolated from its values c at a few
times. Any other, d, takes one pass over the TOAs.
"""

from typing import NamedTuple

from enterprise_franken.backend.kernels._arrays import Array, add_at, namespace
from enterprise_franken.backend.kernels._timing import TimingBlock
from enterprise_franken.backend.kernels._white import BlockNoise


class LowRank(NamedTuple):
    """A tall matrix in compressed form: each chunk of its rows is a sum of low-rank products leftᵀ right."""

    chunk: Array  # (products,): the chunk that each belongs to
    left: Array  # (products, rank, rows of a chunk)
    right: Array  # (products * rank, columns)

    def times(self, rows: Array) -> Array:
        """`rows` times the matrix."""
        xp, length = namespace(rows, self.left), self.left.shape[-1]
        chunks = xp.pad(rows, ((0, 0), (0, -rows.shape[1] % length))).reshape(len(rows), -1, length)
        products = self.left @ chunks.transpose(1, 2, 0)[self.chunk]
        return products.reshape(-1, len(rows)).T @ self.right


class DelayBlock(NamedTuple):
    timing: TimingBlock  # with its design columns alone, which are orthonormal under the white noise
    columns: LowRank  # those of [F, B, r] that reach its TOAs
    numbers: Array  # their places in [F, B, r]


class Absorbed(NamedTuple):
    """The Woodbury correction for fixed processes, of basis H and variance φ, that turn D into D + H φ Hᵀ.

    R is the triangular factor with RᵀR = I + √φ Hᵀ D⁻¹ H √φ.
    """

    held: Array  # the places of H among the blocks' columns
    kept: Array  # and those of [F, B, r]
    whitening: Array  # R⁻ᵀ √φ
    coupling: Array  # R⁻ᵀ √φ Hᵀ D⁻¹ [F, B, r]
    zeros: Array  # one for each of the blocks' columns


class DelayToas(NamedTuple):
    blocks: list[DelayBlock]
    variance: Array  # (TOAs,)
    absorbed: Absorbed | None = None


class DelayArrays(NamedTuple):
    """What `delayed_borders` needs. T is [own columns, Q], where Q spans the correlated columns of F."""

    linear: Array  # the indices of c in the parameter vector
    products: Array  # [T, B, r]ᵀ D⁻¹ [B, r]
    toas: DelayToas | None  # None if every delay is linear
    own: Array  # the own columns' places in F
    unmixing: Array  # (k, columns of F): Q = F unmixingᵀ

    def noises(self, x: Array) -> list[BlockNoise]:
        """Each block's white noise, which is the same at any point `x`."""
        return [block.timing.noise(self.toas.variance, x) for block in self.toas.blocks] if self.toas else []


def delayed_borders(
    arrays: DelayArrays, x: Array, delays: list[Array], noises: list[BlockNoise]
) -> tuple[Array, Array]:
    """Return Tᵀ D⁻¹ δ, (points, columns), and δᵀ D⁻¹ δ, (points,), where δ is r minus the delays.

    `delays` are the interpolated ones' coefficients, and then the others that are not linear, each
    (points, TOAs). `noises` is `arrays.noises`.
    """
    xp = namespace(x, arrays.products)
    weights, delays = -xp.asarray(x)[:, arrays.linear], list(delays)
    while weights.shape[1] < arrays.products.shape[1] - 1:
        weights = xp.hstack([weights, -delays.pop(0)])
    weights = xp.column_stack([weights, xp.ones(len(x))])
    size, products = len(arrays.products) - weights.shape[1], weights @ arrays.products.T
    if arrays.toas is None:
        return products[:, :size], xp.vecdot(weights, products[:, size:])
    total = xp.asarray(sum(delays))
    fixed, absorbed = arrays.unmixing.shape[1], arrays.toas.absorbed
    along = xp.zeros((len(absorbed.zeros) if absorbed else fixed + weights.shape[1], len(x)))
    square = xp.zeros(())
    for (timing, columns, numbers), noise in zip(arrays.toas.blocks, noises, strict=True):
        delay = total[:, timing.rows]
        left = delay - (noise.solve(delay) @ timing.columns.T) @ timing.columns
        solved = noise.solve(left)
        along, square = add_at(along, numbers, columns.times(solved).T), square + xp.vecdot(left, solved)
    if absorbed:
        explained = absorbed.whitening @ along[absorbed.held]
        along = along[absorbed.kept] - absorbed.coupling.T @ explained
        square = square - (explained**2).sum(axis=0)
    borders = products[:, :size] - xp.concatenate([along[arrays.own], arrays.unmixing @ along[:fixed]]).T
    return borders, xp.vecdot(weights, products[:, size:] - 2 * along[fixed:].T) + square
