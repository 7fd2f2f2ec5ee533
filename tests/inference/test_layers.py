"""The shortcuts of large pulsars give the likelihood and the coefficients of the whole model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enterprise.signals import gp_signals
from enterprise.signals import white_signals as white
from enterprise_extensions import blocks
from enterprise_extensions.chromatic import chromatic
from families import BACKEND, TIMING, build, common, fresh_value, pulsars, red
from hypothesis import given, settings
from hypothesis import strategies as st

from enterprise_franken.backend import compiled
from enterprise_franken.backend.kernels import invert
from enterprise_franken.backend.runtime import lean_jit
from enterprise_franken.inference.posterior.target import Cache, Layer, density_of, find_structure
from enterprise_franken.inference.posterior.target._matrices import (
    draw_coefficients,
    marginalise,
    symmetric_product,
    without_leading,
    without_trailing,
)

TARGET = "enterprise_franken.inference.posterior.target."


def test_a_step_in_each_layer_has_enterprises_likelihood(monkeypatch):
    """The pulsar has two timing blocks, DMX windows, overlapping ECORRs, a dip and four processes."""
    for name, value in (("_DEAR", 0), ("_CHUNK_ROWS", 40)):
        monkeypatch.setattr(TARGET + "_free_white." + name, value)
    monkeypatch.setattr(TARGET + "_columns._SPLIT_WITH_MIDDLE", 0)
    psr, other = pulsars(2)
    window = np.where(psr._flags["f"] == "L_GUPPI", np.argsort(np.argsort(psr._toas)) // 6, -1)
    psr._designmatrix = np.hstack(
        [psr._designmatrix, (window[:, None] == np.arange(14)) / psr._ssbfreqs[:, None] ** 2]
    )
    ecorr = white.EcorrKernelNoise(selection=BACKEND) + gp_signals.EcorrBasisModel(name="everywhere")
    high = blocks.red_noise_block(components=3, name="hf_noise", Tspan=2e8)
    own = blocks.dm_noise_block(components=5, Tspan=2.5e8) + high + red()
    noise = white.MeasurementNoise(selection=BACKEND) + ecorr + chromatic.dm_exponential_dip(54500, 55500)
    pta = build(TIMING + noise + own + common(), [psr])
    pta = type(pta)([*pta.pulsarmodels, (TIMING + white.MeasurementNoise(efac=1.0) + common())(other)])
    target = find_structure(density_of(compiled(pta)), at_once=False)
    (block, _), *_ = (bucket._white.blocks for bucket in target.likelihood.buckets if bucket._white)
    assert len(block.lefts) > 1 and block.timing.windows and len(block.timing.epochs.slot) > 1
    layers = sorted({group.layer for group in target.groups})
    assert layers == [layer for layer in Layer if layer != Layer.GRAM] and target.focused.any()

    rng = np.random.default_rng(0)
    x, far = (np.array(target.coordinates.parameters(rng.normal(0, 0.5, len(target.common)))) for _ in "xy")
    points = {layer: x.copy() for layer in layers[:-1]}
    for layer, point in points.items():
        moved = [i for group in target.groups if target.can_join(group, layer) for i in group.indices]
        point[moved] = far[moved]

    @partial(lean_jit, cpu=True)
    def steps(likelihood):
        grounds, cache, found = None, Cache(jnp.full(2, -jnp.inf)), {}
        for layer in Layer:
            grounds, cache = likelihood.enter(layer, jax.random.key(0), x, [], grounds, cache)
            if layer in points:
                new, _ = likelihood.update(
                    layer, points[layer], [], grounds, cache, np.ones(2, bool), np.full(2, -np.inf)
                )
                found[layer] = new.lnlike
        return found, cache.lnlike

    found, last = steps(target.likelihood)
    for layer, values in found.items():
        # A pulsar that the layer does not reach has not been evaluated yet.
        total = np.where(np.isfinite(values), values, last).sum()
        assert total == pytest.approx(fresh_value(pta, points[layer]), abs=1e-3), layer


def system(seed):
    """A first matrix of 7 columns, one with no prior, and a prior mean for the last two."""
    rng = np.random.default_rng(seed)
    columns, precision = rng.normal(size=(12, 8)), np.append(0, rng.uniform(0.5, 3, 6))
    return columns.T @ columns, precision, rng.normal(size=2)


@jax.jit
def from_either_end(matrix, precision, mean):
    front, back = without_leading(matrix, precision[:3])[1], without_trailing(matrix, precision[3:], mean)
    return marginalise(front, precision[3:], mean)[1], marginalise(back, precision[:3], None)[1]


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_either_end_can_be_marginalised_first(seed):
    matrix, precision, mean = system(seed)
    centre, inner = np.pad(mean, (5, 0)), matrix[:-1, :-1] + np.diag(precision)
    border = matrix[-1, :-1] + precision * centre
    logdet = np.linalg.slogdet(inner)[1] - np.log(precision[1:]).sum()
    dense = -0.5 * (matrix[-1, -1] + precision @ centre**2 - border @ np.linalg.solve(inner, border) + logdet)
    np.testing.assert_allclose(from_either_end(matrix, precision, mean), dense)


def test_drawn_coefficients_have_the_conditional_mean_and_covariance():
    matrix, precision, mean = system(0)

    @jax.vmap
    def draw(key):
        piece, rest = without_leading(jnp.array(matrix), precision[:3])
        return draw_coefficients(key, [piece], matrix[-1], rest, precision[3:], mean)

    draws, inner = (
        jax.jit(draw)(jax.random.split(jax.random.key(0), 20_000)),
        matrix[:-1, :-1] + np.diag(precision),
    )
    centre = np.linalg.solve(inner, matrix[-1, :-1] + precision * np.pad(mean, (5, 0)))
    whitened = (draws - centre) @ np.linalg.cholesky(inner)
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=4 / len(draws) ** 0.5)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(7), atol=4 * (2 / len(draws)) ** 0.5)


def test_a_wide_symmetric_product_is_whole():
    left, weights = np.random.default_rng(0).normal(size=(401, 3)), np.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(symmetric_product(left, left * weights), left @ (left * weights).T, atol=1e-12)


def test_a_stack_of_small_matrices_is_inverted():
    roots = np.random.default_rng(0).normal(size=(5, 4, 6))
    inverse, logdet = invert(jnp.array(roots @ roots.mT))
    np.testing.assert_allclose(inverse, np.linalg.inv(roots @ roots.mT))
    np.testing.assert_allclose(logdet, np.linalg.slogdet(roots @ roots.mT)[1])
