"""How far two posteriors of the same parameters disagree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection._chain import read_chain

_KERNELS, _TRIALS = 2000, 10_000


@dataclass(frozen=True)
class Tension:
    """The result of `tension`.

    Attributes:
        p_value: The probability of a difference between the parameters that is less likely than none.
        sigma: Its two-sided Gaussian equivalent.
        is_limit: Whether the samples do not reach as far as no difference. `sigma` is then a lower limit.
    """

    p_value: float
    sigma: float
    is_limit: bool


def _columns(posterior: Any, names: Sequence[str]) -> Array:
    chain = read_chain(posterior, names)
    if missing := [name for name in names if name not in chain.names]:
        raise FrankenError(f"{chain.source} has no parameter {missing[0]}. Choose others with names=[...].")
    return chain.samples[:, [chain.names.index(name) for name in names]]


def tension(
    first: Any, second: Any, names: Sequence[str] = ("gw_log10_A", "gw_gamma"), *, seed: int = 0
) -> Tension:
    """Measure the tension between two posteriors from the distribution of their difference.

    No shape is assumed. The two are taken as independent, so the tension is understated for data that
    share pulsars, and with them one realisation of the signal.

    Args:
        first: A `Posterior`, any chain that `optimal_statistic` takes, or an array of the columns `names`.
        second: Another.
        names: The parameters to compare.
        seed: For pairing the samples.
    """
    rng = np.random.default_rng(seed)
    one, other = _columns(first, names), _columns(second, names)
    kernels, trials = ((rng.choice(one, n) - rng.choice(other, n)).T for n in (_KERNELS, _TRIALS))
    try:
        density = stats.gaussian_kde(kernels)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise FrankenError(f"The samples do not vary in each of {', '.join(names)}.") from error
    share = float(np.mean(density(trials) < density(np.zeros((len(names), 1)))))
    least = 1 / min(len(one), len(other), _KERNELS // 2)
    p_value = max(share, least)
    return Tension(p_value, abs(float(special.ndtri(p_value / 2))), share < least)
