"""The joint timing fit of a pulsar's datasets, for any choice of what they share.

Each dataset is whitened, the columns that it always keeps are projected out, and its TOAs are reduced to a
triangle. Every fit after that is one of a few hundred rows.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from enterprise_franken.linalg import marginalise, span
from enterprise_franken.pulsar.sharing._processes import Processes
from enterprise_franken.pulsar.sharing._white import WhiteCovariance
from enterprise_franken.readers.shared_timing import PARTS, Linked

#: A dataset's number, and a part of the timing model.
Tie = tuple[int, str]


@dataclass(frozen=True, eq=False)
class Fit:
    """A least-squares fit. `residuals` is what it leaves, as a combination of the system's columns."""

    chi2: float
    rank: int
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class _Columns:
    """Where each thing is among the system's columns. The first is the residuals."""

    own: dict[Tie, np.ndarray]
    shared: dict[Tie, np.ndarray]
    shift: dict[Tie, int]
    processes: np.ndarray


@dataclass(frozen=True, eq=False)
class _Block:
    """One dataset: its (n, k) `values` of the system's columns `at`, and the fit of those that it keeps."""

    values: np.ndarray
    at: np.ndarray
    white: WhiteCovariance
    #: An orthonormal basis of the whitened columns that it keeps, and the same before whitening.
    basis: np.ndarray
    kept: np.ndarray


@dataclass(frozen=True, eq=False)
class System:
    """`matrix` has the inner products of all columns, given the noise.

    Attributes:
        lengths: Each column's, before anything was projected out.
        noise: The coefficients of the processes that fit each column, once `with_processes` has given any.
    """

    matrix: np.ndarray
    lengths: np.ndarray
    columns: _Columns
    blocks: list[_Block]
    processes: Processes
    noise: np.ndarray | None = None

    @classmethod
    def of(cls, members: Sequence[Linked], whites: Sequence[WhiteCovariance]) -> "System":
        processes = Processes.of([member.dataset for member in members])
        width = 2 * len(processes.frequencies) * len(processes.indices)
        columns = _Columns({}, {}, {}, np.arange(1, 1 + width))
        end, blocks, triangles, lengths = 1 + width, [], [], []
        for number, (member, white) in enumerate(zip(members, whites, strict=True)):
            dataset, first = member.dataset, end
            values = [dataset.residuals[:, None], processes.basis(dataset)]
            own, keeps = np.asarray(dataset.Mmat), np.ones(len(dataset.fitpars), dtype=bool)
            for part, link in member.links.items():
                replaced = np.isin(dataset.fitpars, link.replaces)
                keeps &= ~replaced
                values += [own[:, replaced], link.columns, link.shift[:, None]]
                tie, middle = (number, part), end + int(replaced.sum())
                last = middle + len(link.names)
                columns.own[tie], columns.shared[tie] = np.arange(end, middle), np.arange(middle, last)
                columns.shift[tie], end = last, last + 1
            at, stacked = np.r_[: 1 + width, first:end], np.hstack(values)
            basis, inverse = span(white.whiten(own[:, keeps]))
            blocks.append(_Block(stacked, at, white, basis, own[:, keeps] @ inverse))
            whitened = white.whiten(stacked)
            lengths.append(np.linalg.norm(whitened, axis=0))
            triangles.append(np.asarray(np.linalg.qr(whitened - basis @ (basis.T @ whitened), mode="r")))

        def placed(block: _Block, rows: np.ndarray) -> np.ndarray:
            wide = np.zeros((len(rows), end))
            wide[:, block.at] = rows
            return wide

        matrix = np.vstack(list(map(placed, blocks, triangles)))
        norms = np.linalg.norm(np.vstack(list(map(placed, blocks, map(np.atleast_2d, lengths)))), axis=0)
        return cls(matrix, norms, columns, blocks, processes)

    def fit(self, ties: Collection[Tie], loose: Collection[Tie] = (), only: int | None = None) -> Fit:
        """Fit with the `ties` shared, and the datasets' own parameters for the rest.

        Args:
            loose: Ties whose dataset may depart from the shared values.
            only: The number of the one parameter in which they may, if not in all.
        """
        design, data = self._model(ties, loose, only)
        return self._fit(design, data)

    def bend(self, tie: Tie) -> float:
        """The χ² of what the shared parameters cannot undo, linearly, of the shift to their values."""
        unit = np.eye(len(self.lengths))
        within = [at for (number, _), at in self.columns.shared.items() if number == tie[0]]
        return self._fit(unit[:, np.concatenate(within)], unit[:, self.columns.shift[tie]]).chi2

    def with_processes(self, ties: Collection[Tie], loose: Collection[Tie] = ()) -> "System":
        """Add the red and chromatic noise that is likeliest beside that timing model."""
        design, data = self._model(ties, loose)
        timing = self._span(design)[0]
        both = np.column_stack([self.matrix[:, self.columns.processes], self.matrix @ data])
        both -= timing @ (timing.T @ both)
        sigma = self.processes.fit(both[:, :-1], both[:, -1])
        matrix, coefficients = marginalise(self.matrix[:, self.columns.processes] * sigma, self.matrix)
        return replace(self, matrix=matrix, noise=sigma[:, None] * coefficients)

    def residuals(self, fit: Fit) -> list[np.ndarray]:
        """Each dataset's post-fit residuals in s, less the processes if there are any."""
        weights = fit.residuals.copy()
        if self.noise is not None:
            weights[self.columns.processes] -= self.noise @ fit.residuals
        left = [block.values @ weights[block.at] for block in self.blocks]
        return [
            values - block.kept @ (block.basis.T @ block.white.whiten(values[:, None])[:, 0])
            for block, values in zip(self.blocks, left, strict=True)
        ]

    def _model(
        self, ties: Collection[Tie], loose: Collection[Tie], only: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix and the data, as combinations of the system's columns."""
        unit, columns = np.eye(len(self.lengths)), self.columns
        design = [unit[:, at] for tie, at in columns.own.items() if tie not in ties]
        design += [
            unit[:, columns.shared[tie] if only is None else columns.shared[tie][[only]]] for tie in loose
        ]
        for part in PARTS:
            tied = [tie for tie in ties if tie[1] == part and (tie not in loose or only is not None)]
            design += [np.sum([unit[:, columns.shared[tie]] for tie in tied], axis=0)] if tied else []
        return np.hstack(design), unit[:, [0, *(columns.shift[tie] for tie in ties)]].sum(axis=1)

    def _span(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return span(self.matrix @ design, np.sqrt(self.lengths**2 @ design))

    def _fit(self, design: np.ndarray, data: np.ndarray) -> Fit:
        basis, inverse = self._span(design)
        vector = self.matrix @ data
        overlap = basis.T @ vector
        left = vector - basis @ overlap
        return Fit(float(left @ left), basis.shape[1], data - design @ (inverse @ overlap))
