"""Where the steps are spent: where they are cheap, where chains are slow, and beside the common process."""

from typing import Any

import numpy as np

from enterprise_franken.inference.posterior.target import Layer, Target

# The autocorrelation times to aim for, in sweeps: of a pulsar's parameters, and of the shared ones.
_OWN_TIME, _SHARED_TIME = 4.0, 1.5
_FIRST_ROUNDS, _MOST_ROUNDS = 2, 5
# Steps a round for each block: of the shared parameters, and of red noise least and most tied to them.
_SHARED_RATE, _LOOSE_RATE, _TIED_RATE = 2.5, 0.25, 1.0
_TIED_CORRELATION = 0.25
# Steps a sweep for each block: the range that their cost sets, and the most that slow chains can get.
_DEAR_STEPS, _CHEAP_STEPS, _MOST_STEPS = 0.8, 5, 10
# The fewest before the chains have been timed, while they must still find the posterior.
_SEARCHING_STEPS = 1.5
# White noise costs more than a process, and seldom has a second mode.
_GRAM_SHARE = 0.67
# A delay costs much less, and an event's date is hard to find: its fewest steps, and the factor on the most.
_DELAY_STEPS, _DELAY_SHARE = 2, 3


def first_rounds(target: Target) -> int:
    return _FIRST_ROUNDS if _cheap_shared(target) or target.likelihood.shared else 1


def _cheap_shared(target: Target) -> list[int]:
    return [index for group in target.groups if group.layer == Layer.COMMON for index in group.indices]


def _more_effort(time: np.ndarray, wanted: float) -> np.ndarray:
    """The factor on the number of steps, if the autocorrelation time goes as 1 + c / steps."""
    return np.clip((time - 1) / (wanted - 1), 0.6, 2.0)


def next_rounds(target: Target, rounds: int, times: np.ndarray) -> int:
    """`times` is each parameter's autocorrelation time with so many `rounds`."""
    if not (shared := _cheap_shared(target)):
        return rounds
    return int(np.clip(np.rint(rounds * _more_effort(times[shared].max(), _SHARED_TIME)), 1, _MOST_ROUNDS))


def difficulty(size: int) -> float:
    """The steps that a block of so many parameters needs, beside a power law's, until it has been timed."""
    return max(size / 2, 0.7) ** 2


def next_steps(layer: Layer, steps: np.ndarray, times: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """Each unit's steps a sweep, from its worst autocorrelation time with so many `steps`."""
    most = _MOST_STEPS * (_DELAY_SHARE if layer == Layer.DELAY else 1)
    return np.minimum(steps * _more_effort(times, _OWN_TIME), most * passes)


def least_rate(target: Target, move: tuple[Layer, bool], rounds: int, draws: np.ndarray) -> Any:
    """The steps a round that each block of each unit gets at least. `draws` may be empty.

    A short warm-up can miss a rare mode, so a pulsar's steps cannot wait for its chains to show one.
    """
    layer, shared = move
    if layer == Layer.COMMON:
        return _SHARED_RATE
    if shared:
        return 1 / rounds
    if layer == Layer.DELAY:
        return _DELAY_STEPS / rounds
    work = target.work[:, int(layer == Layer.FAST)]
    if layer != Layer.FAST:
        fewest = _DEAR_STEPS if len(draws) else _SEARCHING_STEPS
        steps = np.clip(np.sqrt(np.average(work, weights=work) / work), fewest, _CHEAP_STEPS)
        return (_GRAM_SHARE * np.minimum(steps, _SEARCHING_STEPS) if layer == Layer.GRAM else steps) / rounds
    beside_common = _tie(target, draws) * np.minimum(1, np.median(work) / work) ** 0.5
    return np.maximum(1 / rounds, beside_common)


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
