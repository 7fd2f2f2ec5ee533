"""Choose the faults one by one, and marginalise each before looking again.

So one fault gives one finding. A choice that later ones disturb is made again, with all the others
marginalised. That mends or removes one that stood in for two faults.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import INDICES, MOST_OUTLIERS, DayTable
from enterprise_franken.detection.checks.faults._remainder import standardised
from enterprise_franken.detection.checks.faults._scan import Candidate, Scan, Scope
from enterprise_franken.detection.checks.faults._significance import (
    is_finding,
    least_chi2,
    ln_global,
    ln_tail,
)
from enterprise_franken.detection.checks.faults._templates import (
    DRIFT,
    EPOCH,
    KINDS,
    STEP,
    STRETCH,
    Templates,
)
from enterprise_franken.detection.checks.faults._whitened import VISIBLE

MOST_FAULTS = 60
# What an epoch, a step, a stretch and a drift must gain in χ² to be preferred, and a chromatic one besides.
# A second date can always be chosen to fit a little better. An outlying TOA pays nothing.
_PENALTIES, _CHROMATIC_PENALTY = (2.0, 2.0, 14.0, 14.0), 2.0
# An owner is named too if its χ² is within this of the best. The true one is further behind any given
# rival with a probability of at most that of 3σ.
_RIVAL_CHI2 = 9.0
_MOST_REFINED, _MOST_OWNERS, _TRIAL_DATES, _MOST_ROUNDS = 4, 16, 21, 5


def _merit(candidate: Candidate) -> float:
    return candidate.chi2 - _PENALTIES[candidate.shape.kind] - _CHROMATIC_PENALTY * candidate.colour


def _rank(candidate: Candidate) -> tuple[float, int]:
    """Of two owners with the same TOAs in the fault, the smaller comes first."""
    return -float(f"{_merit(candidate):.6g}"), candidate.scope.cells


class Direction:
    """A template t in each pulsar where the model does not absorb it, and G t there."""

    def __init__(self, templates: dict[DayTable, Array]) -> None:
        images = {table: table.image(each) for table, each in templates.items()}
        self.templates = {
            table: each
            for table, each in templates.items()
            if each @ images[table] > VISIBLE * (each @ (table.white @ each))
        }
        self.images = {table: images[table] for table in self.templates}
        self.score = sum(each @ table.data[:, 0] for table, each in self.templates.items())
        self.common = {table: each @ table.data[:, 1:] for table, each in self.templates.items()}
        self.information = sum(each @ images[table] for table, each in self.templates.items())

    @staticmethod
    def of(candidate: Candidate) -> "Direction":
        return Direction(_templates(candidate))

    def explained_by(self, other: Candidate) -> float:
        """Return the share of this score that is gone once the other is subtracted."""
        overlap = sum(
            self.images[part.table][part.table.block(other.colour)][part.cells] @ other.shape.at(part.mjd)
            for part in other.scope.parts
            if part.table in self.images
        )
        return float(overlap * other.score / other.information / self.score) if overlap else 0.0


def _templates(candidate: Candidate) -> dict[DayTable, Array]:
    every = {part.table: part.template(candidate.shape, candidate.colour) for part in candidate.scope.parts}
    return {table: template for table, template in every.items() if template.any()}


def _same_toas(first: Candidate, second: Candidate) -> bool:
    one, other = (_templates(replace(each, colour=0)) for each in (first, second))
    return one.keys() == other.keys() and all(np.array_equal(one[key] > 0, other[key] > 0) for key in one)


def _refined(candidate: Candidate) -> Candidate:
    """Move the two dates of a stretch or a drift off the grid, to the best days."""
    (kind, start, end), mjd = candidate.shape, candidate.scope.mjd
    reach = max((end - start) / 2, np.ptp(mjd) / 128, _TRIAL_DATES / 2)
    while True:
        shifts, (_, start, end) = np.linspace(-reach, reach, _TRIAL_DATES), candidate.shape
        dates = (
            np.unique(np.clip(at + shifts, mjd[0] // 1, mjd[-1] // 1 + 1).round()) for at in (start, end)
        )
        near = Templates.between(DRIFT if kind == DRIFT else STRETCH, *np.meshgrid(*dates))
        found = candidate.scope.best_of(near, candidate.colour)
        if found and found.chi2 > candidate.chi2:
            candidate = found
        if reach <= _TRIAL_DATES / 2:
            return candidate
        reach = max(reach / 6, _TRIAL_DATES / 2)


def _within_its_day(step: Candidate) -> Candidate | None:
    """Return the best step on the days next to this one. It may come between two pulsars of one session."""
    mjd = step.scope.mjd
    days = mjd[max(0, (i := int(np.searchsorted(mjd, step.shape.start))) - 1) : i + 1] // 1
    return step.scope.best_of(Templates.between(STEP, mjd[np.isin(mjd // 1, days)], np.inf), step.colour)


def _with_another_edge(step: Candidate) -> Candidate | None:
    """Return the best stretch that starts or ends at a step. Red noise may hide all of it but its edges."""
    days, edge = np.unique(step.scope.mjd // 1), step.shape.start
    return step.scope.best_of(
        Templates.between(STRETCH, np.minimum(days, edge), np.maximum(days, edge)), step.colour
    )


@dataclass(frozen=True, eq=False)
class Fault:
    """One choice of the search.

    Attributes:
        best: The template and its owner.
        rivals: Other owners that fit as well.
        ln_p: ln of the p-value.
        templates: As vectors, in each pulsar that shows the fault.
    """

    best: Candidate
    rivals: list[Candidate]
    ln_p: float
    templates: dict[DayTable, Array]


@contextmanager
def released(fault: Fault) -> Iterator[Direction]:
    """Within the block, the tables have all the faults marginalised but this one."""
    for table in fault.templates:
        table.release(fault)
    yield Direction(fault.templates)
    for table, template in fault.templates.items():
        table.take(fault, template)


class GreedySearch:
    """`correlations` is Hellings and Downs's for the tables' pulsars, with a zero diagonal."""

    def __init__(self, tables: Sequence[DayTable], correlations: Array) -> None:
        self._scan, self._correlations = Scan(tables), correlations
        self._numbers = {table: number for number, table in enumerate(tables)}
        self._places = np.zeros((2, len(KINDS)))
        for scope in self._scan.scopes:
            self._places[int(len(scope.parts) > 1)] += scope.counts()
        self._least = np.vectorize(least_chi2)(self._places).tolist()
        self._least_for_a_toa = least_chi2(sum(table.toas for table in tables))
        self._refused: dict[tuple[Scope, int, int], float] = {}
        self._outliers: Counter[DayTable] = Counter()
        self.faults: list[Fault] = []
        #: Whether the search ended because nothing more stood out, rather than at a limit.
        self.complete = True

    def variance(self, direction: Direction) -> float:
        """Return the variance of the score.

        It is the information, but more where backends scatter too much. A background's correlations add
        Σ Γ_ab x_a·x_b over pairs of pulsars, with x = √φ Fᵀ W t; that is left out if it is negative.
        """
        variance, common = 0.0, []
        for table, image in direction.images.items():
            template = direction.templates[table]
            weights = image**2 / np.where(table.white_diagonal > 0, table.white_diagonal, np.inf)
            factors = table.inflation()
            variance += (template @ image) * np.average(factors, weights=weights[: len(factors)])
            common.append(direction.common[table])
        numbers, x = [self._numbers[table] for table in direction.images], np.array(common)
        return float(variance + max(0, np.sum(self._correlations[np.ix_(numbers, numbers)] * (x @ x.T))))

    def _ln_p(self, candidate: Candidate, direction: Direction) -> float:
        places = self._places[int(len(candidate.scope.parts) > 1), candidate.shape.kind]
        if not direction.information:
            return 0.0
        return ln_global(ln_tail(direction.score**2 / self.variance(direction)), places)

    def _candidates(self) -> Iterator[Candidate]:
        return (candidate for scope in self._scan.scopes for candidate in scope.best())

    def _leads(self) -> list[Candidate]:
        """Return the candidates whose χ² may be significant, the best first."""
        high = (c for c in self._candidates() if c.chi2 > self._least[len(c.scope.parts) > 1][c.shape.kind])
        return sorted(high, key=_rank)

    def _first_significant(self, leads: Sequence[Candidate]) -> tuple[Candidate, Direction, float] | None:
        for lead in leads:
            key, tables = (lead.scope, lead.shape.kind, lead.colour), [p.table for p in lead.scope.parts]
            if lead.chi2 < 1.1 * self._refused.get(key, 0):
                continue
            if is_finding(ln_p := self._ln_p(lead, direction := Direction.of(lead))):
                if lead.shape.kind != EPOCH:
                    has_room = sum(fault.best.shape.kind != EPOCH for fault in self.faults) < MOST_FAULTS
                else:
                    has_room = all(self._outliers[t] < MOST_OUTLIERS for t in tables if t in direction.images)
                if has_room:
                    return lead, direction, ln_p
                self.complete = False
            self._refused[key] = lead.chi2
        return None

    def _worst_toa(self) -> tuple[float, DayTable, int] | None:
        """Return the χ², the table and the row of the most outlying TOA, if it is significant."""
        found = []
        for table in self._numbers:
            rows = table.block(len(INDICES))
            chi2 = standardised(table.data[rows, 0], table.diagonal[rows], table.white_diagonal[rows]) ** 2
            chi2 *= chi2 > self._least_for_a_toa * table.suspect_inflation
            if chi2.any() and self._outliers[table] < MOST_OUTLIERS:
                found.append((float(chi2.max()), table, rows.start + int(chi2.argmax())))
        return max(found, key=lambda each: each[0], default=None)

    def _explanations(self, direction: Direction) -> list[Candidate]:
        """Return each owner's best account of what a template has found, the best first."""
        least = 0.25 * direction.score**2 / direction.information
        near = [c for c in self._candidates() if c.chi2 > least and direction.explained_by(c) > 0.3]
        near.sort(key=lambda each: (-float(f"{each.chi2:.6g}"), each.scope.cells))
        owners = list(dict.fromkeys((each.scope, each.colour) for each in near))[:_MOST_OWNERS]
        rough, steps = ([c for c in near if (c.shape.kind == STEP) == is_step] for is_step in (False, True))
        near += filter(None, (_with_another_edge(step) for step in steps[:2]))
        near += filter(None, (_within_its_day(step) for step in steps[:3] if len(step.scope.parts) > 1))
        firsts = [next((c for c in rough if c.shape.kind == kind), None) for kind in (EPOCH, STRETCH, DRIFT)]
        near += map(_refined, list(dict.fromkeys(filter(None, [*firsts, *rough])))[:_MOST_REFINED])
        if near and (shape := min(near, key=_rank).shape).kind != EPOCH:
            same = Templates.between(*shape)
            near += filter(None, (scope.best_of(same, colour) for scope, colour in owners))
        return sorted((each for each in near if direction.explained_by(each) > 0.5), key=_rank)

    def _take(self, explanations: Sequence[Candidate], ln_p: float) -> None:
        best, direction = explanations[0], Direction.of(explanations[0])
        named = [best]
        for other in explanations[1:]:
            is_close = _merit(other) > _merit(best) - _RIVAL_CHI2 and direction.explained_by(other) > 0.5
            if is_close and not any(other.scope is each.scope or _same_toas(other, each) for each in named):
                named.append(other)
        self.faults.append(fault := Fault(best, named[1:], ln_p, direction.templates))
        for table, template in fault.templates.items():
            self._scan.take(table, fault, template)
            self._outliers[table] += best.shape.kind == EPOCH

    def _add_faults(self) -> None:
        """An outlying TOA is marginalised, so as not to pass for something else. It is judged later."""
        self._refused.clear()
        while True:
            found, toa = self._first_significant(self._leads()), self._worst_toa()
            if toa and not (found and _merit(found[0]) > toa[0]):
                chi2, table, row = toa
                single = np.eye(1, len(table.data), row)[0]
                better = [c for c in self._explanations(Direction({table: single})) if _merit(c) > chi2]
                if found := self._first_significant(better):
                    self._take(better, found[2])
                else:
                    self._scan.take(table, row, single)
                    self._outliers[table] += 1
            elif found:
                self._take(self._explanations(found[1]) or [found[0]], found[2])
            else:
                return

    def _choose_again(self, fault: Fault) -> None:
        self.faults.remove(fault)
        for table in fault.templates:
            self._scan.release(table, fault)
            self._outliers[table] -= fault.best.shape.kind == EPOCH
        self._refused.clear()
        old = Direction(fault.templates)
        if found := self._first_significant([c for c in self._leads() if old.explained_by(c) > 0.5]):
            self._take(self._explanations(found[1]) or [found[0]], found[2])

    def _has_moved(self, fault: Fault) -> bool:
        """Whether other choices have changed its χ² since it was chosen."""
        with released(fault) as direction:
            return not 0.95 < direction.score**2 / (direction.information or np.inf) / fault.best.chi2 < 1.05

    def run(self) -> None:
        """Fill in `faults`."""
        self._add_faults()
        for _ in range(_MOST_ROUNDS):
            before = list(self.faults)
            for fault in filter(self._has_moved, before):
                self._choose_again(fault)
            if self.faults == before:
                return
            self._add_faults()
