"""What free delays change in a Gram matrix that is otherwise fixed: its last row, and no more.

The residuals become r - B c - d. A delay B c that is linear in its parameters c needs no TOA, because
B is among the columns that were reduced once. Any other, d, takes one pass over the TOAs.
"""

from typing import NamedTuple

from enterprise_franken.backend.kernels._arrays import Array, add_at, namespace
from enterprise_franken.backend.kernels._timing import TimingBlock


class LowRank(NamedTuple):
    """A matrix whose rows come in chunks of one length. Each chunk is a sum of a few thin products."""

    chunk: Array  # (products,): the chunk that each belongs to
    left: Array  # (products, rank, rows of a chunk)
    right: Array  # (products * rank, columns)

    def transpose_times(self, vector: Array) -> Array:
        xp, length = namespace(vector, self.left), self.left.shape[-1]
        chunks = xp.pad(vector, (0, -len(vector) % length)).reshape(-1, length)
        return (self.left @ chunks[self.chunk][..., None]).ravel() @ self.right


class DelayBlock(NamedTuple):
    timing: TimingBlock  # with its design columns alone, which are orthonormal under the white noise
    columns: LowRank  # those of [F, B, r] that reach its TOAs
    numbers: Array  # their places in [F, B, r]


class Absorbed(NamedTuple):
    """Columns H of variance φ that have joined D since the blocks were made. RᵀR = I + √φ Hᵀ D⁻¹ H √φ."""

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
    """The Gram matrix is over T = [own columns, Q], where Q mixes the target columns of F."""

    linear: Array  # the indices of c in the parameter vector
    products: Array  # [T, B, r]ᵀ D⁻¹ [B, r]
    toas: DelayToas | None  # None if every delay is linear
    own: Array  # the own columns' places in F
    unmixing: Array  # (k, columns of F): Q = F unmixingᵀ


def delayed_border(arrays: DelayArrays, x: Array, delays: list[Array]) -> tuple[Array, Array]:
    """Tᵀ D⁻¹ δ and δᵀ D⁻¹ δ for the residuals δ that are left. `delays` are those that are not linear."""
    xp = namespace(x, arrays.products)
    weights = xp.append(-xp.asarray(x)[arrays.linear], 1.0)
    size, products = len(arrays.products) - len(weights), arrays.products @ weights
    if arrays.toas is None:
        return products[:size], weights @ products[size:]
    total = xp.asarray(sum(delays))
    fixed, absorbed = arrays.unmixing.shape[1], arrays.toas.absorbed
    along, square = xp.zeros(len(absorbed.zeros) if absorbed else fixed + len(weights)), xp.zeros(())
    for timing, columns, numbers in arrays.toas.blocks:
        noise, delay = timing.noise(arrays.toas.variance, x), total[timing.rows]
        left = delay - (timing.columns @ noise.solve(delay[None])[0]) @ timing.columns
        solved = noise.solve(left[None])[0]
        along, square = add_at(along, numbers, columns.transpose_times(solved)), square + left @ solved
    if absorbed:
        explained = absorbed.whitening @ along[absorbed.held]
        along, square = along[absorbed.kept] - explained @ absorbed.coupling, square - explained @ explained
    border = products[:size] - xp.concatenate([along[arrays.own], arrays.unmixing @ along[:fixed]])
    return border, weights @ (products[size:] - 2 * along[fixed:]) + square
