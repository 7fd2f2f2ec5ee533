"""Step the common parameters while each pulsar holds several stored draws (Neal 2011, arXiv:1101.0387).

Red noise in every pulsar can stand in for a common process. To go from one explanation to the other, the
common amplitude and all the pulsars' draws must change at once, which alternating steps never manage.
Here each pulsar's draw is joined by a few others, the step sees the sum of their weights, and then one
of them is chosen again.
"""

from collections.abc import Callable

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace, with_entries
from enterprise_franken.inference.mcmc._state import ParameterBlock, Random
from enterprise_franken.inference.mcmc._stored_draw import Chances

MEMBERS = 6
_FROM_PRIOR = 0.4  # of the proposals, since the other explanation may never have been seen


def step(
    random: Random,
    position: Array,
    numbers: Array,
    weigh: Callable[[Array, Array], tuple[Array, Array]],
    block: ParameterBlock,
    even: Chances,
    beta: Array,
) -> tuple[Array, ...]:
    """Return the new `position`, the new `numbers` (chains, pulsars), and those draws' log-weights.

    `weigh` takes numbers (chains, members, pulsars) and positions (chains, trials, parameters). It gives
    the log-weights (chains, trials, members, pulsars) and the log-prior. `even` must propose all
    of a range's draws alike.
    """
    xp, (chains, pulsars) = namespace(position), numbers.shape
    indices, mixture = block.indices, block.mixture.with_prior_share(_FROM_PRIOR)
    others = even.draw(numbers[:, None], random.random((chains, MEMBERS - 1, pulsars)))
    members = xp.concatenate([numbers[:, None], others], axis=1)
    proposed = mixture.draw(random, (chains, 1))
    values = xp.concatenate([position[:, None, indices], proposed], axis=1)
    trials = with_entries(position[:, None], indices, values)
    ln_weights, lnprior = weigh(members, trials)
    tempered = xp.maximum(beta * ln_weights, -1e100)
    peak = tempered.max(axis=2, keepdims=True)
    sums = xp.exp(tempered - peak).cumsum(axis=2)
    density = (peak + xp.log(sums[:, :, -1:])).sum(axis=(2, 3)) + lnprior - mixture.log_density(values)
    taken = np.arange(chains), 1 * (density[:, 1] - xp.log(random.random((chains,))) > density[:, 0])
    sums, ln_weights = sums[taken], ln_weights[taken]
    chosen = (sums[:, :-1] < random.random((chains, 1, pulsars)) * sums[:, -1:]).sum(axis=1, keepdims=True)
    return trials[taken], *(xp.take_along_axis(each, chosen, axis=1)[:, 0] for each in (members, ln_weights))
