"""Swap each pulsar's noise for another of its stored draws (Lunn et al. 2013, J. R. Stat. Soc. C 62, 551).

The draws of all pulsars and chains are numbered in one row. A *range* of them is what one chain may use
for one pulsar. Given the common process the pulsars are independent, so each is accepted on its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.inference.mcmc._state import Random


class Chances(NamedTuple):
    """The probability of proposing each stored draw."""

    ln_chance: np.ndarray  # within its range
    cumulative: np.ndarray  # the chances summed along the row, so that range i ends at i + 1
    range_of: np.ndarray

    def draw(self, numbers: Array, uniform: Array) -> Array:
        """Propose a draw from the same range as each of `numbers`, by inverting the CDF at `uniform`."""
        xp = namespace(numbers, uniform)
        return xp.searchsorted(
            self.cumulative, xp.asarray(self.range_of)[numbers] + uniform.clip(1e-9, 1 - 1e-9)
        )


def init(weights: Sequence[np.ndarray]) -> Chances:
    """Return proposal probabilities in proportion to `weights`, which has an array for each range."""
    chances = [each / each.sum() for each in weights]
    sums = [number + np.append(each.cumsum()[:-1], 1.0).clip(0, 1) for number, each in enumerate(chances)]
    ranges = np.repeat(np.arange(len(chances)), list(map(len, chances)))
    return Chances(np.log(np.concatenate(chances)), np.concatenate(sums), ranges)


def step(
    random: Random,
    numbers: Array,
    ln_weights: Array,
    weigh: Callable[[Array], Array],
    odds: Chances,
    beta: Array,
) -> tuple[Array, Array]:
    """Return new `numbers` and `ln_weights`, each (chains, pulsars). Weights have the power `beta`."""
    xp = namespace(numbers, ln_weights)
    choice, test = random.random((2, *numbers.shape))
    ln_chance = xp.asarray(odds.ln_chance)
    others = odds.draw(numbers, choice)
    new = weigh(others)
    accepted = beta * new - ln_chance[others] - xp.log(test) > beta * ln_weights - ln_chance[numbers]
    return xp.where(accepted, others, numbers), xp.where(accepted, new, ln_weights)
