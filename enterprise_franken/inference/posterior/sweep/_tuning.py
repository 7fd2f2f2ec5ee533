"""Set the kernel from warm-up draws: the blocks, their proposals, and their rates."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from enterprise_franken.inference.posterior.sweep._effort import (
    difficulty,
    first_rounds,
    least_rate,
    next_rounds,
    next_steps,
)
from enterprise_franken.inference.posterior.sweep._mixtures import fit_mixtures
from enterprise_franken.inference.posterior.sweep._proposals import Blocks, Move
from enterprise_franken.inference.posterior.sweep._sweep import Kernel
from enterprise_franken.inference.posterior.target import Group, Layer, Target

# Two signals are proposed together if any of their parameters are this strongly correlated.
_DEPENDENT = 0.25
# The most parameters of signals that are joined. A mixture fits more so poorly that its jumps fail.
_MOST_JOINED = 4
_FIRST_JUMP_SHARE, _LEARNING_JUMP_SHARE, _JUMP_SHARE = 0.25, 0.6, 0.8


@dataclass(frozen=True)
class Experience:
    """What a window of the warm-up showed. Draws are (draws, parameters), in the chains' coordinates."""

    draws: np.ndarray
    tempered: np.ndarray
    jumps: list[np.ndarray]  # as in `Chain`, summed over the chains
    times: np.ndarray | None  # each parameter's autocorrelation time, if the window was long enough to tell


def _by_unit(target: Target, move: tuple[Layer, bool]) -> list[list[Group]]:
    """For each unit of a move, its groups in the move's layer, and those that can join them."""
    layer, shared = move
    units: list[list[Group]] = [[] for _ in range(1 if shared else target.likelihood.units)]
    for group in target.groups:
        if (group.owner == target.likelihood.units) == shared and target.can_join(group, layer):
            units[0 if shared else group.owner].append(group)
    return [groups if any(group.layer == layer for group in groups) else [] for groups in units]


def _joined(groups: list[Group], draws: np.ndarray) -> list[Group]:
    """Join the most dependent groups. A few are joined regardless: a rare mode leaves no correlation."""
    everything = [index for group in groups for index in group.indices]
    strength = np.zeros((len(everything),) * 2)
    if len(everything) <= _MOST_JOINED:
        strength += 1
    elif len(draws):
        scaled = (draws[:, everything] - draws[:, everything].mean(axis=0)) / (
            draws[:, everything].std(axis=0) + 1e-12
        )
        strength = abs(scaled.T @ scaled) / len(draws)
    places = np.split(np.arange(len(everything)), np.cumsum([len(group.indices) for group in groups]))
    links = [
        (strength[np.ix_(places[a], places[b])].max(), a, b) for a, b in combinations(range(len(groups)), 2)
    ]
    joined = list(groups)
    for link, a, b in sorted(links, reverse=True):
        one, other = joined[a], joined[b]
        if link > _DEPENDENT and one != other and len(one.indices + other.indices) <= _MOST_JOINED:
            both = Group(one.indices + other.indices, one.owner, min(one.layer, other.layer))
            joined = [both if group in (one, other) else group for group in joined]
    return list(dict.fromkeys(joined))


def _blocks(
    target: Target, move: tuple[Layer, bool], seen: Experience, rng: np.random.Generator
) -> tuple[Blocks, np.ndarray]:
    """A move's blocks, with no company yet, and how many each unit has in each split.

    The arrays' shapes depend on the model alone, so one compiled sweep serves the whole run.
    """
    units, parameters = _by_unit(target, move), len(target.common)
    splits = [
        [(unit, group) for unit, groups in enumerate(split) for group in groups if group.layer == move[0]]
        for split in (units, [_joined(groups, seen.draws) for groups in units])
    ]
    sizes = [[len(group.indices) for group in groups] for groups in units if groups]
    width = max(min(_MOST_JOINED, max(map(sum, sizes))), *map(max, sizes))
    shape = (2, len(splits[0]))
    indices, owner, urgency = (
        np.full((*shape, width), parameters),
        np.zeros(shape, dtype=int),
        np.zeros(shape),
    )
    counts = np.zeros((2, len(units)))
    for split, blocks in enumerate(splits):
        for row, (unit, group) in enumerate(blocks):
            indices[split, row, : len(group.indices)], owner[split, row] = group.indices, unit
            urgency[split, row] = (
                difficulty(len(group.indices))
                if seen.times is None
                else seen.times[list(group.indices)].max()
            )
            counts[split, unit] += 1
    mixtures = fit_mixtures(indices, seen.draws, seen.tempered, rng)
    return Blocks(indices, owner, urgency, np.zeros_like(counts), mixtures), counts  # type: ignore[arg-type]


def first_kernel(target: Target) -> Kernel:
    """The kernel that knows only the prior."""
    nothing = np.zeros((0, len(target.common)))
    seen, rng = Experience(nothing, nothing, [], None), np.random.default_rng(0)
    kinds = sorted({(group.layer, group.owner == target.likelihood.units) for group in target.groups})
    rounds, moves = first_rounds(target), []
    for kind in kinds:
        blocks, _ = _blocks(target, kind, seen, rng)
        moves.append(Move(blocks, least_rate(target, kind, rounds, nothing) * _needs(blocks), *kind))
    return _kernel(moves, rounds, _FIRST_JUMP_SHARE)


def _needs(blocks: Blocks) -> np.ndarray:
    """The total urgency of each unit's blocks."""
    return np.bincount(blocks.owner[0], blocks.urgency[0], blocks.company.shape[1])


def _kernel(moves: list[Move], rounds: int, jump_share: float) -> Kernel:
    numbers: list[Any] = [np.int64(rounds), np.float64(1), np.float64(jump_share)]
    return Kernel(moves, *numbers)


def tune(target: Target, old: Kernel, seen: Experience, rng: np.random.Generator) -> Kernel:
    times = seen.times
    rounds = int(old.rounds) if times is None else next_rounds(target, int(old.rounds), times)
    moves = []
    for move, jumps in zip(old.moves, seen.jumps, strict=True):
        kind = move.layer, move.shared
        blocks, counts = _blocks(target, kind, seen, rng)
        # Acceptance falls about geometrically with the blocks in a jump, which makes 1/e the best.
        others = np.maximum(counts - 1, 1)
        acceptance = (jumps[:, 1] + 0.5) / (jumps[:, 0] + 2)
        together = (1 + move.blocks.company * others) * np.minimum(-1 / np.log(acceptance), 2)
        company = np.clip((together - 1) / others, 0, 1)
        # The steps in which a unit tries each of its blocks once.
        passes = counts[0] / (1 + company[0] * (counts[0] - 1)).clip(1)
        rate = passes * least_rate(target, kind, rounds, seen.draws[: 0 if times is None else None])
        if times is None:
            rate = rate * _needs(blocks) / counts[0].clip(1)
        elif move.layer != Layer.COMMON:
            worst = np.ones(len(rate))
            np.maximum.at(worst, blocks.owner[0], blocks.urgency[0])
            steps = next_steps(target, kind, np.asarray(move.rate * old.rounds), worst, passes)
            rate = np.maximum(rate, steps / rounds)
        moves.append(Move(blocks._replace(company=company), rate, *kind))
    return _kernel(moves, rounds, _LEARNING_JUMP_SHARE if times is None else _JUMP_SHARE)
