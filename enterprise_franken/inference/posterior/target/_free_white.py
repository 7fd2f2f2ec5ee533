"""A large pulsar with free white noise, for which a new first matrix costs as much as many other steps.

Given a draw of all its columns' coefficients, the white noise's likelihood takes one pass over the TOAs.
So a sweep makes many such steps, and builds the matrix once. Even that is cheaper than it looks: the
columns of neighbouring TOAs are combinations of a few, T = diag(L₁, L₂, ...) R.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from enterprise_franken.backend.kernels import Epochs, TimingBlock, Variances, Windows, or_minus_infinity
from enterprise_franken.backend.plan import Formula, PulsarPlan
from enterprise_franken.inference.posterior.target._matrices import symmetric_product

# Below so many operations for the matrix, steps that rebuild it are cheap, and they mix better.
_DEAR = 5e7
_CHUNK_ROWS = 800
# What may be left of a column. A phase of 1e4 rad leaves a Fourier basis with a tenth of this in rounding.
_TOLERANCE = 1e-11


class _Block(NamedTuple):
    timing: TimingBlock  # without columns, and with its TOAs in the order of the chunks
    lefts: list[Array]  # Lᵀ of each chunk, (its rank, its TOAs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FreeWhite:
    """The timing model's columns are among those of its matrix, with no prior."""

    blocks: list[_Block]
    right: Array  # R, (the chunks' ranks, columns)
    idle: Array  # (columns + 1,): true for padding
    variances: Variances
    residuals: Array
    constant: Array
    further: tuple[Formula, ...] = field(metadata={"static": True})  # variances that are not enterprise's
    delays: tuple[Formula, ...] = field(metadata={"static": True})

    def _noises(self, x: Array) -> list[Any]:
        variance = self.variances.at(x) + sum(formula.in_jax(x) for formula in self.further)
        return [block.timing.noise(variance, x) for block in self.blocks]

    def _data(self, x: Array) -> list[Array]:
        residuals = self.residuals - sum(formula.in_jax(x) for formula in self.delays)
        return [residuals[block.timing.rows] for block in self.blocks]

    def _rights(self, right: Array) -> list[list[Array]]:
        """Rows like R's, by block and chunk."""
        ranks = [len(left) for block in self.blocks for left in block.lefts]
        parts = iter(jnp.split(right, np.cumsum(ranks)[:-1]))
        return [[next(parts) for _ in block.lefts] for block in self.blocks]

    def matrix(self, x: Array) -> Array:
        """But for its last row, which `at` gives."""
        weighted = []
        for (_, lefts), noise, rights in zip(
            self.blocks, self._noises(x), self._rights(self.right), strict=True
        ):
            # The noise does not tie one chunk to another, so one solution serves all.
            rank = max(map(len, lefts))
            solved = noise.solve(
                jnp.hstack([jnp.pad(left, ((0, rank - len(left)), (0, 0))) for left in lefts])
            )
            for left, part, right in zip(lefts, _by_chunk(solved, lefts), rights, strict=True):
                weighted.append(jnp.linalg.multi_dot([part[: len(left)], left.T, right]))
        return jnp.pad(symmetric_product(self.right.T, jnp.vstack(weighted).T), (0, 1)) + jnp.diag(
            1.0 * self.idle
        )

    def at(self, x: Array) -> Array:
        along, cost = [], -2 * self.constant
        for (_, lefts), noise, data in zip(self.blocks, self._noises(x), self._data(x), strict=True):
            solved = noise.solve(data[None])[0]
            along += [left @ part for left, part in zip(lefts, _by_chunk(solved, lefts), strict=True)]
            cost += data @ solved + noise.logdet
        return jnp.append(jnp.concatenate(along) @ self.right, cost)

    def unexplained(self, x: Array, coefficients: Array) -> list[Array]:
        """What the delays and the columns leave of each block's residuals."""
        parts = zip(self.blocks, self._data(x), self._rights(self.right @ coefficients), strict=True)
        return [
            data - jnp.concatenate(list(map(jnp.dot, rights, block.lefts))) for block, data, rights in parts
        ]

    def lnlike(self, x: Array, unexplained: list[Array]) -> Any:
        parts = zip(self._noises(x), unexplained, strict=True)
        costs = [left @ noise.solve(left[None])[0] + noise.logdet for noise, left in parts]
        return or_minus_infinity(-0.5 * jnp.stack(costs).sum())


def _by_chunk(values: Array, lefts: list[Array]) -> list[Array]:
    return jnp.split(values, np.cumsum([left.shape[1] for left in lefts])[:-1], axis=-1)


def design_columns(plan: PulsarPlan) -> int | None:
    """How many columns the timing model adds to a `FreeWhite` matrix. None for any other pulsar."""
    varying = plan.varying
    if not varying or not varying.arrays.toas or varying.formulas.bases or varying.formulas.kernels:
        return None
    toas = varying.arrays.toas
    if len(toas.residuals) * len(plan.diagonal) ** 2 < _DEAR:
        return None
    return sum(block.design_size for block in toas.blocks)


def _in_chunks(block: TimingBlock) -> tuple[np.ndarray, np.ndarray]:
    """An order of the block's TOAs, and where to cut it so that no ECORR cluster or window is split."""
    count = len(block.rows)
    group = np.arange(count)
    if block.epochs is not None:
        clusters, width = block.epochs.log10_ecorr.offset.shape
        cluster = np.asarray(block.epochs.slot[0]) // width
        group = np.where(cluster < clusters, count + cluster, group)
    if block.windows is not None:
        group = np.where(block.windows.slot < len(block.windows.norm), -1 - block.windows.slot, group)
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    order = np.argsort(first[inverse], kind="stable")
    starts = first[inverse][order]
    return order, np.unique(np.searchsorted(starts, starts[::_CHUNK_ROWS]))[1:]


def _factors(matrix: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lᵀ and R of one chunk, (TOAs, columns), by a QR factorisation with pivots."""
    whitened = matrix / errors[:, None]
    norms = np.linalg.norm(whitened, axis=0)
    basis, triangle, order = scipy.linalg.qr(
        whitened / np.where(norms > 0, norms, 1.0), mode="economic", pivoting=True
    )
    rank = max(1, np.count_nonzero(abs(triangle.diagonal()) > _TOLERANCE))
    return np.ascontiguousarray(basis[:, :rank].T * errors), triangle[:rank, np.argsort(order)] * norms


def free_white(plan: PulsarPlan, sigma: np.ndarray, order: np.ndarray) -> FreeWhite:
    """`order` numbers the plan's columns and then the timing model's. An index past them adds an idle one."""
    assert plan.varying and plan.varying.arrays.toas
    toas, own = plan.varying.arrays.toas, len(plan.diagonal)
    size, start = own + sum(block.design_size for block in toas.blocks), own
    blocks, rights = [], []
    for block in toas.blocks:
        within, cuts = _in_chunks(block)
        places = np.append(np.arange(start, start := start + block.design_size), np.arange(own))
        columns, errors, lefts = np.asarray(block.columns)[:-1].T, sigma[block.rows], []
        for rows in np.split(within, cuts):
            left, right = _factors(columns[rows], errors[rows])
            spread = np.zeros((len(right), size + 1))
            spread[:, places] = right
            lefts.append(left)
            rights.append(spread[:, np.minimum(order, size)])
        epochs, windows = block.epochs, block.windows
        timing = replace(
            block,
            rows=block.rows[within],
            columns=np.zeros(0),
            epochs=epochs and Epochs(epochs.slot[:, within], epochs.log10_ecorr),
            windows=windows and Windows(windows.slot[within], windows.value[within], windows.norm),
        )
        blocks.append(_Block(timing, lefts))  # type: ignore[arg-type]
    arrays: list[Any] = [np.vstack(rights), np.append(order >= size, False), toas.variances, toas.residuals]
    formulas = plan.varying.formulas
    return FreeWhite(
        blocks,
        *arrays,
        constant=plan.varying.arrays.constant,  # type: ignore[arg-type, misc]
        further=tuple(formulas.variances),
        delays=tuple(formulas.delays),
    )
