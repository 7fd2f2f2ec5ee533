"""The score and the information of every template, for every owner, in one pulsar or in all.

A fault that pulsars share has one size, so its score and its information are the sums of theirs.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import INDICES, DayTable
from enterprise_franken.detection.checks.faults._owners import Owner, narrowest
from enterprise_franken.detection.checks.faults._remainder import standardised
from enterprise_franken.detection.checks.faults._templates import (
    KINDS,
    RunningSums,
    Shape,
    Templates,
    distinct,
)

COLOURS = range(len(INDICES))


class Part:
    """Some backends of one pulsar."""

    def __init__(self, table: DayTable, cells: Any) -> None:
        self.table, self.cells, self.mjd = table, cells, table.mjd[cells]
        self.systems = [table.systems[number] for number in np.unique(table.system[cells])]
        # No ECORR epoch joins two days, so a template's white information is a sum over its cells.
        ones = (self.template(Shape(0, -np.inf, np.inf), colour) for colour in COLOURS)
        self._white = [(table.white @ one)[table.block(colour)] for colour, one in enumerate(ones)]

    def template(self, shape: Shape, colour: int) -> Array:
        """Return a shape as a vector of the table's rows."""
        vector = np.zeros(len(self.table.data))
        vector[self.table.block(colour)][self.cells] = shape.at(self.mjd)
        return vector

    def sums(self, templates: Templates) -> RunningSums:
        return RunningSums(templates, self.cells, self.mjd, len(self.table.mjd))

    def measure(self, sums: RunningSums, colour: int) -> Array:
        """Return the score, the information, and the information under white noise alone, (3, T)."""
        rows, white = self.table.block(colour), sums.weighted_norms(self._white[colour])
        fitted = sum(sums.squares(block[rows]) for block in self.table.low_rank)
        return np.array([sums(self.table.data[rows, 0]), white - fitted, white])


@dataclass(frozen=True, eq=False)
class Candidate:
    """One owner's template, with its score and its information. `colour` is a place in `INDICES`."""

    scope: "Scope"
    shape: Shape
    colour: int
    score: float
    information: float

    @property
    def chi2(self) -> float:
        return self.score**2 / self.information


class Scope:
    """An owner in one pulsar, or in all that it observes.

    Attributes:
        parts: One for each pulsar.
        templates: Those that differ on its days.
        place: That of each searched template among them.
        values: As `Part.measure` gives them for each colour, (colours, 3, T).
    """

    def __init__(self, parts: Sequence[Part], searched: Templates) -> None:
        self.parts, self.owner = parts, narrowest(system for part in parts for system in part.systems)
        self.mjd = np.unique(np.concatenate([part.mjd for part in parts]))
        self.numbers, self.place = (each.astype(np.int32) for each in distinct(searched, self.mjd))
        self.templates, self.cells = searched.chosen(self.numbers), sum(len(part.cells) for part in parts)
        self.values = np.zeros((len(INDICES), 3, len(self.numbers)))
        self._kinds = np.searchsorted(self.templates.kind, np.arange(len(KINDS) + 1))
        self._best: list[Candidate] | None = None

    def add(self, change: Array) -> None:
        self.values[:, : change.shape[1]] += change
        self._best = None

    def counts(self) -> Any:
        """Return how many templates of each kind the model does not absorb."""
        visible = standardised(1.0, *self.values.swapaxes(0, 1)[1:]) > 0
        return np.bincount(self.templates.kind, visible.sum(axis=0), len(KINDS))

    def best(self) -> list[Candidate]:
        """Return the best template of each kind and colour."""
        if self._best is None:
            self._best = []
            for colour, values in enumerate(self.values):
                sigma = np.abs(standardised(*values))
                for start, end in zip(self._kinds, self._kinds[1:], strict=False):
                    if end > start and sigma[i := start + sigma[start:end].argmax()]:
                        self._best.append(Candidate(self, self.templates[i], colour, *values[:2, i]))
        return self._best

    def best_of(self, templates: Templates, colour: int) -> Candidate | None:
        """Return the best of any templates, unless the model absorbs them all."""
        if not len(templates.kind):
            return None
        values = np.sum([part.measure(part.sums(templates), colour) for part in self.parts], axis=0)
        if not (sigma := np.abs(standardised(*values))).any():
            return None
        best = int(sigma.argmax())
        return Candidate(self, templates[best], colour, *values[:2, best])


class Scan:
    """Every scope of an array. Marginalising a template changes their values by a term of rank one."""

    def __init__(self, tables: Sequence[DayTable]) -> None:
        searched = Templates.searched(np.unique(np.floor(np.concatenate([table.mjd for table in tables]))))
        self._single: dict[DayTable, list[tuple[Scope, RunningSums]]] = {table: [] for table in tables}
        members: dict[Owner, list[Scope]] = {}
        for table in tables:
            for owner, scope in self._scopes_in(table, searched):
                members.setdefault(owner, []).append(scope)
        self.scopes = [scope for own in self._single.values() for scope, _ in own]
        self._shared: dict[Scope, list[Scope]] = {scope: [] for scope in self.scopes}
        for group in dict.fromkeys(tuple(members[owner]) for owner in sorted(members)):
            if len(group) > 1:
                self.scopes.append(shared := Scope([scope.parts[0] for scope in group], searched))
                for scope in group:
                    shared.add(scope.values[..., scope.place[shared.numbers]])
                    self._shared[scope].append(shared)

    def _scopes_in(self, table: DayTable, searched: Templates) -> Iterator[tuple[Owner, Scope]]:
        """Owners that have the same TOAs of a pulsar get one scope."""
        known: dict[bytes, Scope] = {}
        for owner in sorted({owner for system in table.systems for owner in system.and_wider()}):
            if (key := (cells := table.cells_of(owner)).tobytes()) not in known:
                known[key] = scope = Scope([part := Part(table, cells)], searched)
                sums = part.sums(scope.templates)
                scope.add(np.array([part.measure(sums, colour) for colour in COLOURS]))
                self._single[table].append((scope, sums))
            yield owner, known[key]

    def shift(self, table: DayTable, image: Array, size: float, weight: float) -> None:
        """Follow a table whose Eᵀ W r gains `size` × g, and its G `weight` × g gᵀ, for the `image` g."""
        images = np.transpose([image[table.block(colour)] for colour in COLOURS])
        for scope, sums in self._single[table]:
            overlap = sums(images).T
            scope.add(change := np.stack([size * overlap, weight * overlap**2], axis=1))
            for shared in self._shared[scope]:
                shared.add(change.take(scope.place[shared.numbers], axis=-1))

    def _update(self, table: DayTable, template: Array, sign: int) -> None:
        """The table must not have the template at this moment."""
        weight = sign / float(template @ (image := table.image(template)))
        self.shift(table, image, weight * float(template @ table.data[:, 0]), weight)

    def take(self, table: DayTable, key: Hashable, template: Array) -> None:
        self._update(table, template, -1)
        table.take(key, template)

    def release(self, table: DayTable, key: Hashable) -> None:
        self._update(table, table.release(key), 1)
