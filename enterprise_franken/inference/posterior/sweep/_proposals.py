"""Propose new values for blocks of parameters, in every unit at once.

Each block has a mixture of Student-t densities. A *jump* draws from it, wherever the chain is, and so
crosses between a plateau and a ridge, or between modes, in one step. A *walk* adds a multiple of one
component's scatter to the present value.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from enterprise_franken.inference.posterior.target import Layer

_DEGREES_OF_FREEDOM = 6  # even, so that χ² is a sum of exponential variates
_LONGEST_WALK, _SHORT_WALK, _SHORTEST_WALK = 2.5, 0.3, 0.005


class Mixtures(NamedTuple):
    """The leading axes are those of the blocks. Unused dimensions have mean 0 and an identity factor."""

    weight: Array  # (..., components)
    mean: Array  # (..., components, dimensions)
    factor: Array  # (..., components, dimensions, dimensions): the lower root of the scale matrix
    inverse: Array
    log_height: Array  # (..., components): ln (weight / det factor)


class Blocks(NamedTuple):
    """Two ways to split a move's parameters into blocks: by signal, and joined where they are dependent."""

    indices: Array  # (2, blocks, dimensions), out of range where unused
    owner: Array  # (2, blocks)
    urgency: Array  # (2, blocks): the odds of being chosen; zero for an unused block
    company: Array  # (2, units): the chance that a jump takes each further block along
    mixtures: Mixtures


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Move:
    """Steps in one layer: of each pulsar's own parameters, or of the shared ones as a single unit."""

    blocks: Blocks
    rate: Array  # (units,): steps a round
    layer: Layer = field(metadata={"static": True})
    shared: bool = field(metadata={"static": True})


class Proposal(NamedTuple):
    z: Array
    log_ratio: Array  # (units,): ln q(old | new) - ln q(new | old)
    jumped: Array  # (units,)
    threshold: Array  # (units,): the log of a uniform variate, for the Metropolis test


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def _log_density(mixtures: Mixtures, values: Array, used: Array) -> Array:
    """But for a constant that depends on the block's size alone."""
    squares = (_times(mixtures.inverse, values[..., None, :] - mixtures.mean) ** 2).sum(axis=-1)
    power = 0.5 * (_DEGREES_OF_FREEDOM + used.sum(axis=-1, keepdims=True))
    return jax.nn.logsumexp(mixtures.log_height - power * jnp.log(1 + squares / _DEGREES_OF_FREEDOM), axis=-1)


def propose(key: Array, blocks: Blocks, z: Array, jump_share: Array) -> Proposal:
    """`blocks` is one of the two splits. Which blocks move, and how, does not depend on `z`."""
    (count, size), units, owner = blocks.indices.shape, len(blocks.company), blocks.owner
    widths = [size, _DEGREES_OF_FREEDOM // 2, 1, 1, 1, 1, 1, 1, 1]
    uniform = jax.random.uniform(key, (max(count, units), sum(widths)), minval=2.0**-53)
    normal, radial = jnp.split(uniform[:count, : sum(widths[:2])], [size], axis=1)
    race, along, which, length, short = uniform[:count, -7:-2].T
    kind, test = uniform[:units, -2:].T

    jumped = kind < jump_share
    time = -jnp.log(race) / blocks.urgency
    chosen = time == jax.ops.segment_min(time, owner, units)[owner]
    chosen = (chosen | (jumped[owner] & (along < blocks.company[owner]))) & (blocks.urgency > 0)

    mixtures, used = blocks.mixtures, blocks.indices < len(z)
    component = (jnp.cumsum(mixtures.weight, axis=1)[:, :-1] < which[:, None]).sum(axis=1)
    mean, factor = (table[jnp.arange(count), component] for table in (mixtures.mean, mixtures.factor))
    scatter = _times(factor, used * 2**0.5 * jax.lax.erf_inv(2 * normal - 1))
    stretch = (-2 * jnp.log(radial.prod(axis=1)) / _DEGREES_OF_FREEDOM) ** -0.5
    # Short walks find a narrow posterior that the mixture does not know yet; they are rare once it does.
    shortest = jnp.where(short < jump_share, _SHORT_WALK, _SHORTEST_WALK)
    stride = shortest * (_LONGEST_WALK / shortest) ** length
    old = z.at[blocks.indices].get(mode="fill", fill_value=0.0)
    new = jnp.where(jumped[owner, None], mean + stretch[:, None] * scatter, old + stride[:, None] * scatter)

    densities = _log_density(mixtures, jnp.stack([old, new]), used)
    log_ratio = jnp.where(chosen & jumped[owner], densities[0] - densities[1], 0.0)
    moved = z.at[jnp.where(chosen[:, None], blocks.indices, len(z))].set(new, mode="drop")
    return Proposal(moved, jax.ops.segment_sum(log_ratio, owner, units), jumped, jnp.log(test))
