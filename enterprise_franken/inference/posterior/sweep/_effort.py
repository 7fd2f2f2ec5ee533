"""Where the steps are spent: where they are cheap, where chains are slow, and beside the common process."""

from typing import Any

import numpy as np

from enterprise_franken.inference.posterior.target import Layer, Target

# The autocorrelation times to aim for, in sweeps: of a pulsar's parameters, and of the shared ones.
_OWN_TIME, _SHARED_TIME = 2.5, 1.5
_FIRST_ROUNDS, _MOST_ROUNDS = 2, 5
# Steps a round for each block: of the shared parameters, and of red noise least and most tied to them.
_SHARED_RATE, _LOOSE_RATE, _TIED_RATE = 2.5, 0.25, 1.0
_TIED_CORRELATION = 0.25
# Steps a sweep for each block: the range that their cost sets, and the most that slow chains can get.
_DEAR_STEPS, _CHEAP_STEPS, _MOST_STEPS = 2, 5, 10
# A step that rebuilds a matrix costs more than a process's, and white noise seldom has a second mode.
_GRAM_STEPS = 1
# Given the coefficients, a white step costs a small part of the matrix that each sweep then rebuilds.
_WHITE_STEPS = 4
# Further steps here cannot make up for the processes, or the coefficients, that they are given.
_MOST_BY_LAYER = {Layer.DELAY: 6, Layer.WHITE: 8}
# New proposals often mend a slow chain by themselves, so steps grow quickly only where they cost little.
_DEAR_GROWTH, _CHEAP_GROWTH, _GROWTH_SHARE = 1.4, 3.0, 0.25
# What red noise and a common power law may spend, in factorisations of every pulsar's slow columns.
_FAST_SHARE, _COMMON_SHARE = 0.35, 0.6
# What the smallest step costs, in operations.
_OVERHEAD = 5e5


def _slow_work(target: Target) -> float:
    return float((target.work[:, 0] - target.work[:, 2]).sum())


def _fewest_rounds(target: Target) -> float:
    """Beside large pulsars, rounds cost next to nothing."""
    steps = _SHARED_RATE * max(1, len(_cheap_shared(target)) / 2)
    affordable = _COMMON_SHARE * _slow_work(target) / (steps * (target.work[:, 3] + _OVERHEAD).sum())
    return np.clip(affordable, 1, _MOST_ROUNDS)


def first_rounds(target: Target) -> int:
    turns = _cheap_shared(target) or target.likelihood.shared
    return max(_FIRST_ROUNDS, int(_fewest_rounds(target))) if turns else 1


def _cheap_shared(target: Target) -> list[int]:
    return [index for group in target.groups if group.layer == Layer.COMMON for index in group.indices]


def _more_effort(time: np.ndarray, wanted: float, most: Any = 2.0) -> np.ndarray:
    """The factor on the number of steps, if the autocorrelation time goes as 1 + c / steps."""
    return np.clip((time - 1) / (wanted - 1), 0.6, most)


def next_rounds(target: Target, rounds: int, times: np.ndarray) -> int:
    """`times` is each parameter's autocorrelation time with so many `rounds`."""
    if not (shared := _cheap_shared(target)):
        return rounds
    wanted = np.rint(rounds * _more_effort(times[shared].max(), _SHARED_TIME))
    return int(np.clip(wanted, _fewest_rounds(target), _MOST_ROUNDS))


def difficulty(size: int) -> float:
    """The steps that a block of so many parameters needs, beside a power law's, until it has been timed."""
    return max(size / 2, 0.7) ** 2


def next_steps(
    target: Target, move: tuple[Layer, bool], steps: np.ndarray, times: np.ndarray, passes: np.ndarray
) -> np.ndarray:
    """Each unit's steps a sweep, from its worst autocorrelation time with so many `steps`."""
    (layer, shared), growth = move, np.array(_DEAR_GROWTH)
    if layer in (Layer.SLOW, Layer.FAST) and not shared:
        cost = steps * target.work[:, 0 if layer == Layer.SLOW else 2] + _OVERHEAD
        growth = np.clip(1 + _GROWTH_SHARE * target.work[:, 0].sum() / cost, _DEAR_GROWTH, _CHEAP_GROWTH)
    most = _MOST_BY_LAYER.get(layer, _MOST_STEPS)
    return np.minimum(steps * _more_effort(times, _OWN_TIME, growth), most * passes)


def least_rate(target: Target, move: tuple[Layer, bool], rounds: int, draws: np.ndarray) -> Any:
    """The steps a round that each block of each unit gets at least. `draws` may be empty.

    A short warm-up can miss a rare mode, so a pulsar's steps cannot wait for its chains to show one.
    """
    layer, shared = move
    if layer == Layer.COMMON:
        return _SHARED_RATE
    if shared:
        return 1 / rounds
    if layer == Layer.GRAM:
        return _GRAM_STEPS / rounds
    if layer in (Layer.DELAY, Layer.WHITE):
        return (_DEAR_STEPS if layer == Layer.DELAY else _WHITE_STEPS) / rounds
    if layer != Layer.FAST:
        work = target.work[:, 0]
        return np.clip(np.sqrt(np.average(work, weights=work) / work), _DEAR_STEPS, _CHEAP_STEPS) / rounds
    work = target.work[:, 2]
    beside_common = _tie(target, draws) * np.minimum(1, np.median(work) / work) ** 0.5
    root = np.sqrt(work + _OVERHEAD)
    affordable = _FAST_SHARE * _slow_work(target) / root.sum() / root
    return np.maximum(np.clip(affordable, 1, _MOST_STEPS) / rounds, beside_common)


def _tie(target: Target, draws: np.ndarray) -> np.ndarray:
    """A rate for each pulsar, by how far its red noise holds the common process in place."""
    rates, shared = np.full(target.likelihood.units, _TIED_RATE), _cheap_shared(target)
    if len(draws) and shared:
        scaled = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-12)
        strength = abs(scaled.T @ scaled[:, shared]).max(axis=1) / len(draws)
        rates[:] = _LOOSE_RATE
        for group in target.groups:
            if group.layer == Layer.FAST and group.owner < len(rates):
                share = min(1, strength[list(group.indices)].max() / _TIED_CORRELATION)
                rates[group.owner] = max(rates[group.owner], _TIED_RATE * share)
    return rates
