"""Independence Metropolis-Hastings steps, or *jumps* (Tierney 1994, Ann. Statist. 22, 1701).

They cross between a power law's plateau and its ridge, or between two modes, in one step. Since no
proposal depends on the one before, all are evaluated as one batch, and then accepted or refused in turn.
"""

import numpy as np

from enterprise_franken.backend.kernels import namespace, or_minus_infinity, with_entries
from enterprise_franken.inference.mcmc._state import LogDensity, ParameterBlock, Point, Random


def step(random: Random, point: Point, density: LogDensity, block: ParameterBlock) -> Point:
    """Make `block.jumps` steps, each accepted with probability min(1, [π / q](new) / [π / q](old))."""
    xp, chains = namespace(point.position), len(point.position)
    proposed = block.mixture.draw(random, (chains, block.jumps))
    values = xp.concatenate([point.position[:, None, block.indices], proposed], axis=1)
    positions = with_entries(point.position[:, None], block.indices, values)
    if point.terms is None:
        terms = density(positions)
    else:
        terms = xp.concatenate([point.terms[:, None], density(positions[:, 1:])], axis=1)
    weights = or_minus_infinity(terms.sum(axis=-1) - block.mixture.log_density(values))
    needed = weights - xp.log(random.random(weights.shape))
    chosen, held = xp.zeros(chains, dtype=int), weights[:, 0]
    for trial in range(1, 1 + block.jumps):
        accepted = needed[:, trial] > held
        chosen, held = xp.where(accepted, trial, chosen), xp.where(accepted, weights[:, trial], held)
    return Point(positions[np.arange(chains), chosen], terms[np.arange(chains), chosen])
