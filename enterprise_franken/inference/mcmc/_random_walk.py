"""A random-walk step (Metropolis et al. 1953, J. Chem. Phys. 21, 1087), shaped like a part of the mixture."""

from enterprise_franken.backend.kernels import namespace, or_minus_infinity, with_entries
from enterprise_franken.inference.mcmc._state import LogDensity, ParameterBlock, Point, Random

# The stride is log-uniform. Short ones find a narrow posterior that the mixture does not know yet.
_SHORTEST, _LONGEST = 0.02, 2.5


def step(random: Random, point: Point, density: LogDensity, block: ParameterBlock) -> Point:
    xp, chains = namespace(point.position), len(point.position)
    length, test = random.random((2, chains))
    stride = _LONGEST * (_SHORTEST / _LONGEST) ** length**2
    values = point.position[:, block.indices] + stride[:, None] * block.mixture.scatter(random, (chains,))[1]
    position = with_entries(point.position, block.indices, values)
    terms = density(position[:, None])[:, 0]
    accepted = (terms.sum(axis=-1) - xp.log(test) > or_minus_infinity(point.terms.sum(axis=-1)))[:, None]
    return Point(xp.where(accepted, position, point.position), xp.where(accepted, terms, point.terms))
