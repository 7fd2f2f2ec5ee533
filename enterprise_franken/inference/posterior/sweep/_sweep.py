"""One sweep of the chains, as a compiled function that never leaves the device."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from enterprise_franken.inference.posterior.sweep._proposals import Move, propose
from enterprise_franken.inference.posterior.target import (
    Coordinates,
    Layer,
    LayeredLikelihood,
    WholeLikelihood,
    choose,
)


class Model(NamedTuple):
    likelihood: LayeredLikelihood | WholeLikelihood
    coordinates: Coordinates


class Kernel(NamedTuple):
    """All that tuning sets."""

    moves: list[Move]
    rounds: Array  # a sweep has this many, and a round has each move's `rate` of steps
    beta: Array  # the power of the likelihood: 1, but for part of the warm-up
    jump_share: Array


class Chain(NamedTuple):
    z: Array
    coefficients: list[Array]
    cache: Any
    lnprior: Array  # (units + 1,)
    jumps: list[Array]  # for each move, (2 splits, tried and accepted, units)


def _over_chains(function: Any, *chains: Any) -> Any:
    """One chain keeps the loops that skip pulsars at rest; several are one batch."""
    if len(jax.tree.leaves(chains)[0]) > 1:
        return jax.vmap(function)(*chains)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], chains)))


def start(model: Model, z: Array, coefficients: list[Array]) -> tuple[Any, Array]:
    """The cache and the log-prior of chains at `z`, (chains, parameters)."""
    likelihood = model.likelihood

    def one(z: Array, coefficients: list[Array]) -> tuple[Any, Array]:
        x, everyone = model.coordinates.parameters(z), jnp.ones(likelihood.units, dtype=bool)
        empty: Any = likelihood.empty()
        cache, _ = likelihood.update(Layer.GRAM, x, coefficients, empty, everyone, empty.lnlike)
        return cache, model.coordinates.lnprior(z, x)

    return _over_chains(one, z, coefficients)


def _step(
    model: Model, kernel: Kernel, number: int, chain: Chain, key: Array, split: Array, due: Array
) -> Chain:
    """A Metropolis-Hastings step of every unit that is `due`, each accepted on its own."""
    likelihood, coordinates, move = model.likelihood, model.coordinates, kernel.moves[number]
    blocks = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, split, 0, False), move.blocks)
    proposal = propose(key, blocks, chain.z, kernel.jump_share)
    x = coordinates.parameters(proposal.z)
    lnprior = coordinates.lnprior(proposal.z, x)

    change, old = lnprior - chain.lnprior, chain.cache.lnlike
    log_ratio = proposal.log_ratio + (change.sum() if move.shared else change[:-1])
    active, gain = due & (log_ratio > -jnp.inf), (proposal.threshold - log_ratio) / kernel.beta
    update = partial(likelihood.update, move.layer, x, chain.coefficients, chain.cache)
    if move.shared:
        cache, _ = update(jnp.broadcast_to(active, old.shape), jnp.full_like(old, -jnp.inf))
        accepted = active & ((cache.lnlike - old).sum() >= gain)
        z, cache, lnprior = choose(
            accepted[0], (proposal.z, cache, lnprior), (chain.z, chain.cache, chain.lnprior)
        )
    else:
        cache, accepted = update(active, old + gain)
        kept = jnp.append(accepted, False)
        z, lnprior = (
            choose(kept[coordinates.owner[: len(x)]], proposal.z, chain.z),
            choose(kept, lnprior, chain.lnprior),
        )
    jumps = list(chain.jumps)
    jumps[number] = jumps[number].at[split].add(jnp.stack([due, accepted]) & proposal.jumped)
    return Chain(z, chain.coefficients, cache, lnprior, jumps)


def _round(model: Model, kernel: Kernel, key: Array, number: Array, chain: Chain) -> Chain:
    """`number` counts the rounds of the whole run. It decides who steps, which chance does not."""
    key = jax.random.fold_in(key, number)
    for index, move in enumerate(kernel.moves):
        done = jnp.floor(move.rate * number).astype(int)
        steps = jnp.floor(move.rate * (number + 1)).astype(int) - done

        def step(i: Array, chain: Chain, index: int = index, steps: Array = steps) -> Chain:
            own_key = jax.random.fold_in(key, 1 + index + len(kernel.moves) * i)
            split = jax.random.key_data(own_key)[0] % 2
            return _step(model, kernel, index, chain, own_key, split, i < steps)

        chain = lax.fori_loop(0, steps.max(), step, chain)
    if isinstance(model.likelihood, LayeredLikelihood) and model.likelihood.shared:
        coefficients, cache = model.likelihood.redraw(
            jax.random.fold_in(key, 0),
            model.coordinates.parameters(chain.z),
            chain.coefficients,
            chain.cache,
            kernel.beta,
        )
        chain = chain._replace(coefficients=coefficients, cache=cache)
    return chain


def sweep(model: Model, kernel: Kernel, chains: Chain, keys: Array, number: Array) -> tuple[Chain, Array]:
    """Return the chains after the sweep `number`, and for each a row of its parameters and log-likelihood.

    With shared coefficients, that is the likelihood given them.
    """

    def one(chain: Chain, key: Array) -> tuple[Chain, Array]:
        first, key = number * kernel.rounds, jax.random.fold_in(key, number)
        chain = lax.fori_loop(first, first + kernel.rounds, partial(_round, model, kernel, key), chain)
        return chain, jnp.append(model.coordinates.parameters(chain.z), chain.cache.lnlike.sum())

    return _over_chains(one, chains, keys)
