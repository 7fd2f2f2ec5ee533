"""A fault that the search chose, as a `Finding`: its size, its edits and its figure."""

from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken.detection._array import Array
from enterprise_franken.detection.checks.faults._days import INDICES
from enterprise_franken.detection.checks.faults._findings import Finding, Trace, owner_text
from enterprise_franken.detection.checks.faults._greedy import Direction, Fault, GreedySearch, released
from enterprise_franken.detection.checks.faults._owners import Owner
from enterprise_franken.detection.checks.faults._scan import Candidate
from enterprise_franken.detection.checks.faults._templates import DRIFT, EPOCH, KINDS, STEP, STRETCH, Shape
from enterprise_franken.pulsar import Edit

_BINS = 48
# In days: the least that a figure shows on each side of a short fault.
_MARGIN = 240


def edit_of(action: str, owner: Owner, pulsars: list[str], **more: Any) -> Edit:
    telescopes, backends = ((name,) if name else None for name in owner[1:])
    return Edit(action, tuple(pulsars), owner.dataset or None, telescopes, backends, **more)


def _shape(candidate: Candidate) -> Shape:
    """A step lies in the middle of the gap between two observations, and a stretch spans its own."""
    (kind, start, end), mjd = candidate.shape, candidate.scope.mjd
    i, j = np.searchsorted(mjd, [start, end])
    if kind == STEP and i:
        middle, (before, after) = mjd[i - 1 : i + 1].mean(), mjd[i - 1 : i + 1] // 1
        return Shape(
            kind, float(np.clip(middle.round(), before + 1, after) if before < after else middle), end
        )
    if kind == STRETCH:
        return Shape(kind, float(mjd[i] // 1), float(mjd[j - 1] // 1 + 1))
    return candidate.shape


def _edit(candidate: Candidate, direction: Direction) -> Edit:
    (kind, *dates), pulsars = _shape(candidate), [table.name for table in direction.templates]
    action, index = "drift" if kind == DRIFT else "jump", INDICES[candidate.colour]
    return edit_of(action, candidate.scope.owner, pulsars, mjd=tuple(dates), chromatic_index=index)


def _edges(shape: Shape, mjd: Array) -> Array:
    """Return the edges of the figure's bins, with one at each end of the fault."""
    margin = max(_MARGIN, 3 * (shape.end - shape.start))
    first, last = max(mjd[0] // 1, shape.start - margin), min(mjd[-1] // 1 + 1, shape.end + margin)
    return np.union1d(np.linspace(first, last, _BINS + 1).round(), np.clip(shape[1:], first, last))


def _trace(candidate: Candidate, direction: Direction) -> Trace:
    """Compare the owner with the pulsars' other data, in bins of time.

    Both are taken less the timing models and the noise, which are fitted together with the fault. What
    is left of a cell is its entry of Eᵀ W r over its white-noise weight.
    """
    shape, size = _shape(candidate), direction.score / direction.information
    edges = _edges(shape, candidate.scope.mjd)
    # For the differences, and for the owner alone: weights, and weighted values and dates.
    totals = np.zeros((2, 3, len(edges) - 1))
    for part in (part for part in candidate.scope.parts if part.table in direction.images):
        table, rows = part.table, part.table.block(candidate.colour)
        left, sides = (table.data[:, 0] - size * direction.images[table])[rows], []
        is_own = np.isin(np.arange(len(table.mjd)), part.cells)
        for side, fault in ((is_own, size * shape.at(table.mjd)), (~is_own, 0.0)):
            weight = side * (table.white[rows, rows] @ side)
            sums = weight, side * left + weight * fault, weight * table.mjd
            sides.append([np.histogram(table.mjd, edges, weights=each)[0] for each in sums])
        (own, other), mean = (each[0] for each in sides), _means(np.array(sides))
        both = np.divide(own * other, own + other, out=np.zeros(len(own)), where=(own > 0) & (other > 0))
        totals[0] += both * np.array([np.ones(len(own)), mean[0, 0] - mean[1, 0], mean[0, 1]])
        totals[1] += sides[0]
    paired = totals[0, 0] > 0
    chosen = np.where(paired, totals[0], totals[1])
    shown = chosen[0] > 0
    value, mjd = _means(chosen)[:, shown]
    corners = np.clip([edges[0], *np.add.outer(shape[1:], [-1e-3, 0]).ravel(), edges[-1]], *edges[[0, -1]])
    line = zip(corners, size * shape.at(corners), strict=True)
    return Trace.of(mjd, value, chosen[0, shown] ** -0.5, paired[shown], line)


def _means(sums: Array) -> Array:
    weights = sums[..., :1, :]
    return sums[..., 1:, :] / np.where(weights > 0, weights, np.inf)


def _sky(candidate: Candidate, direction: Direction) -> list[str]:
    """If no other data of those dates are spared, the cause need not be an instrument."""
    shape, parts = candidate.shape, [part for part in candidate.scope.parts if part.table in direction.images]
    if shape.kind == EPOCH or any(shape.at(np.delete(part.table.mjd, part.cells)).any() for part in parts):
        return []
    return ["the pulsar itself" if len(parts) == 1 else "a signal that those pulsars share"]


def finding_of(fault: Fault, search: GreedySearch) -> Finding | None:
    """Measure a fault with all the others marginalised. Return None if they leave nothing of it."""
    with released(fault) as direction:
        if not direction.templates:
            return None
        rivals = ((each, Direction.of(each)) for each in fault.rivals)
        named = [(fault.best, direction), *((each, along) for each, along in rivals if along.templates)]
        trace = _trace(fault.best, direction)
    shape, edits = _shape(fault.best), [_edit(*each) for each in named]
    owners = [owner_text(each.scope.owner, [t.name for t in along.templates]) for each, along in named]
    return Finding(
        kind=KINDS[shape.kind],
        owners=(*owners, *dict.fromkeys(text for each in named for text in _sky(*each))),
        pulsars=tuple(table.name for table in direction.templates),
        mjd=shape.start,
        end_mjd=None if shape.kind in (EPOCH, STEP) else shape.end,
        size=float(direction.score / direction.information),
        error=float(np.sqrt(search.variance(direction)) / direction.information),
        p_value=float(np.exp(fault.ln_p)),
        chromatic_index=INDICES[fault.best.colour],
        edits=(edits[0], *(replace(edit, apply=False) for edit in edits[1:])),
        trace=trace,
    )
