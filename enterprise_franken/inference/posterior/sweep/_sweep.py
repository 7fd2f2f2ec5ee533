"""One sweep of the chains, as a compiled function that never leaves the device."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from enterprise_franken.inference.posterior.sweep._proposals import Move, propose
from enterprise_franken.inference.posterior.target import (
    Cache,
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
    cache: Cache
    lnprior: Array  # (units + 1,)
    jumps: list[Array]  # for each move, (2 splits, tried and accepted, units)


def _over_chains(function: Any, *chains: Any) -> Any:
    """One chain keeps the loops that skip pulsars at rest; several are one batch."""
    if len(jax.tree.leaves(chains)[0]) > 1:
        return jax.vmap(function)(*chains)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], chains)))


def _step(
    model: Model, kernel: Kernel, number: int, grounds: Any, chain: Chain, key: Array, due: Array
) -> Chain:
    """A Metropolis-Hastings step of every unit that is `due`, each accepted on its own."""
    likelihood, coordinates, move = model.likelihood, model.coordinates, kernel.moves[number]
    split = jax.random.key_data(key)[0] % 2
    blocks = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, split, 0, False), move.blocks)
    proposal = propose(key, blocks, chain.z, kernel.jump_share)
    x = coordinates.parameters(proposal.z)
    lnprior = coordinates.lnprior(proposal.z, x)

    change, old = lnprior - chain.lnprior, chain.cache.lnlike
    log_ratio = proposal.log_ratio + (change.sum() if move.shared else change[:-1])
    # The warm-up tempers the marginal likelihood, which white steps do not see.
    beta = 1.0 if move.layer == Layer.WHITE else kernel.beta
    active, gain = due & (log_ratio > -jnp.inf), (proposal.threshold - log_ratio) / beta
    update = partial(likelihood.update, move.layer, x, chain.coefficients, grounds, chain.cache)
    if move.shared:
        cache, possible = update(jnp.broadcast_to(active, old.shape), jnp.full_like(old, -jnp.inf))
        accepted = active & possible.all() & ((cache.lnlike - old).sum() >= gain)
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


def _steps(
    model: Model,
    kernel: Kernel,
    layer: Layer,
    grounds: Any,
    key: Array,
    rounds: tuple[Array, Array],
    chain: Chain,
) -> Chain:
    """A layer's steps for a range of the run's `rounds`. That decides who steps, which chance does not."""
    for index, move in enumerate(kernel.moves):
        if move.layer != layer:
            continue
        before, after = (jnp.floor(move.rate * number).astype(int) for number in rounds)

        def step(i: Array, chain: Chain, index: int = index, steps: Array = after - before) -> Chain:
            own_key = jax.random.fold_in(key, 1 + index + len(kernel.moves) * i)
            return _step(model, kernel, index, grounds, chain, own_key, i < steps)

        chain = lax.fori_loop(0, (after - before).max(), step, chain)
    return chain


def _round(model: Model, kernel: Kernel, grounds: Any, key: Array, number: Array, chain: Chain) -> Chain:
    """Red noise and the common process take turns."""
    key = jax.random.fold_in(key, number)
    for layer in (Layer.FAST, Layer.COMMON):
        chain = _steps(model, kernel, layer, grounds, key, (number, number + 1), chain)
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


def _one_sweep(model: Model, kernel: Kernel, number: Array, chain: Chain, key: Array) -> tuple[Chain, Array]:
    rounds, parameters = (number * kernel.rounds, (number + 1) * kernel.rounds), model.coordinates.parameters
    keys, grounds = jax.random.split(jax.random.fold_in(key, number), (len(Layer), 2)), None
    chain = chain._replace(lnprior=model.coordinates.lnprior(chain.z, parameters(chain.z)))
    for layer, (entering, stepping) in zip(Layer, keys, strict=True):
        x = parameters(chain.z)
        if layer == Layer.WHITE:  # its steps do not know the marginal likelihood
            lnlike, row = chain.cache.lnlike, jnp.append(x, chain.cache.lnlike.sum())
        grounds, cache = model.likelihood.enter(layer, entering, x, chain.coefficients, grounds, chain.cache)
        chain = chain._replace(cache=cache)
        if layer == Layer.COMMON:
            chain = lax.fori_loop(*rounds, partial(_round, model, kernel, grounds, stepping), chain)
        elif layer != Layer.FAST:
            chain = _steps(model, kernel, layer, grounds, stepping, rounds, chain)
    return chain._replace(cache=Cache(lnlike)), row


def sweep(model: Model, kernel: Kernel, chains: Chain, keys: Array, number: Array) -> tuple[Chain, Array]:
    """Return the chains after the sweep `number`, and for each a row of its parameters and log-likelihood.

    With shared coefficients, that is the likelihood given them. A kernel with no rounds takes no step,
    and so gives chains their log-prior, and their log-likelihood if that was -inf.
    """
    return _over_chains(partial(_one_sweep, model, kernel, number), chains, keys)
