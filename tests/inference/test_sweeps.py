"""A sweep's shortcuts give the likelihood of the whole model, in NumPy and in JAX."""

import re
from contextlib import contextmanager

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enterprise.signals import gp_signals
from enterprise.signals import white_signals as white
from enterprise.signals.deterministic_signals import PhysicalEphemerisSignal
from enterprise_extensions import blocks
from enterprise_extensions.chromatic import chromatic
from families import BACKEND, TIMING, build, common, family, fresh_value, pulsars, red
from hypothesis import given, settings
from hypothesis import strategies as st
from physics import wave

from enterprise_franken.backend import compiled
from enterprise_franken.backend.kernels import CORNER, draw_coefficients, eliminate, invert, marginal_gain
from enterprise_franken.inference import Alone
from enterprise_franken.inference._density import density_of
from enterprise_franken.inference._pool import worker_pool
from enterprise_franken.inference.array import sampling_of
from enterprise_franken.inference.mcmc import Run
from enterprise_franken.inference.mcmc._device import with_seed


def everything():
    """The pulsar has two timing blocks, DMX windows, overlapping ECORRs, a dip and four processes."""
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
    return type(pta)([*pta.pulsarmodels, (TIMING + white.MeasurementNoise(efac=1.0) + common())(other)])


def model_named(name):
    if name == "everything":
        return everything()
    if name == "shared delays":
        return build(families.FIXED + red() + common() + wave() + PhysicalEphemerisSignal(), pulsars(2))
    if name != "dip":
        return family(name)
    own = blocks.dm_noise_block(components=60) + chromatic.dm_exponential_dip(54500, 55500) + red()
    return build(families.FIXED + own + common(), pulsars(2))


@contextmanager
def stages(name):
    pta = model_named(name)
    with worker_pool(Alone(), None) as pool:
        yield pta, sampling_of(density_of(compiled(pta)), 2, 0, pool), pool


@pytest.mark.parametrize(
    "name",
    ["everything", "common formula", "dip and annual dm", "dip", "free chromatic index", "shared delays"],
)
def test_the_likelihood_that_a_chain_carries_stays_enterprises(name, monkeypatch):
    monkeypatch.setattr("enterprise_franken.backend.plan._free_white._CHUNK_ROWS", 40)
    with stages(name) as (pta, sampling, _):
        rows = sampling.draws(preview=12).rows
    assert (np.ptp(rows, axis=(0, 1)) > 0).all()
    for row in rows[:, 3::4].reshape(6, -1):
        assert row[-1] == pytest.approx(fresh_value(pta, row[:-1]), abs=1e-3)


def test_a_step_in_one_backends_white_noise_sees_all_the_toas_that_it_changes(monkeypatch):
    monkeypatch.setattr("enterprise_franken.backend.plan._free_white._CHUNK_ROWS", 40)
    with stages("everything") as (_, sampling, _):
        pulsar = sampling.runs[0].pulsar
    (block, *_), (x, other) = pulsar.free_white.blocks, pulsar.context.probes[1:]
    assert len(block.lefts) > 1 and block.timing.windows and len(block.timing.epochs.slot) > 1
    left, whole = pulsar.residuals(x), pulsar.white_lnlike(pulsar.white)
    for index in pulsar.white:
        part, y = pulsar.white_lnlike(np.array([index])), np.where(np.arange(len(x)) == index, other, x)
        change = whole(y, left) - whole(x, left)
        assert change != 0 and part(y, left) - part(x, left) == pytest.approx(change, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", ["free white and hd", "dip", "everything"])
def test_the_likelihood_from_the_common_columns_is_enterprises(name):
    pta = model_named(name)
    x, density = families.draw(pta, 0), density_of(compiled(pta))
    assert density.split(x) == pytest.approx(fresh_value(pta, x), abs=1e-3)


def both_stages(sampling, pool):
    first = sampling.runs[0]
    yield Run(first.sampler, 2, 0, pool)
    yield Run(sampling._sampler([run.preview(3, pool) for run in sampling.runs]), 2, 0, pool)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curn", "free white and hd", "dip", "everything", "shared delays"])
def test_both_stages_lower_for_cuda_with_no_host_callback_and_give_numpys_draws(name):
    with stages(name) as (_, sampling, pool):
        for run in both_stages(sampling, pool):
            sweep, z, hidden = run._sweeper(), run.sampler.coordinates.position(run.state.x), run.state.hidden
            lowered = jax.export.export(jax.jit(with_seed(sweep)), platforms=["cuda"])
            text = lowered(np.zeros(2, np.uint32), z, hidden, 1.0).mlir_module()
            calls = set(re.findall(r"custom_call @(\w+)", text))
            assert calls and all(call.startswith(("cusolver", "cublas")) for call in calls)

            class Same:
                """NumPy's random numbers, as JAX's arrays."""

                rng = np.random.default_rng(0)
                random, standard_normal = (
                    staticmethod(lambda size, draw=draw: jnp.asarray(draw(size)))
                    for draw in (rng.random, rng.standard_normal)
                )

            with np.errstate(all="ignore"):
                expected = sweep(np.random.default_rng(0), z, hidden, 1.0)
            found = jax.jit(lambda *arrays, sweep=sweep: sweep(Same, *arrays))(z, hidden, 1.0)
            np.testing.assert_allclose(found.row, expected.row, rtol=1e-6)
            np.testing.assert_allclose(found.position, expected.position, rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_is_compiled_for_a_device_carries_enterprises_likelihood(monkeypatch):
    monkeypatch.setattr("enterprise_franken.inference.mcmc._run.on_cpu", lambda _: False)
    monkeypatch.setattr("enterprise_franken.inference.mcmc._run._OWN_DEVICE", 0)
    pta = build(families.FIXED + red(), pulsars(1))
    with worker_pool(Alone(), None) as pool:
        rows = sampling_of(density_of(compiled(pta)), 2, 0, pool).draws(preview=5).rows
    assert (np.ptp(rows, axis=1) > 0).all()
    for row in rows[:, -1]:
        assert row[-1] == pytest.approx(fresh_value(pta, row[:-1]), abs=1e-3)


def system(seed):
    """A Gram matrix of 7 columns, one with no prior."""
    rng = np.random.default_rng(seed)
    columns, precision = rng.normal(size=(12, 8)), np.append(0, rng.uniform(0.5, 3, 6))
    gram = columns.T @ columns
    gram[-1, -1] = CORNER
    return gram, precision, gram[:-1, :-1] + np.diag(precision)


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), order=st.permutations(range(7)), count=st.integers(1, 6))
def test_any_columns_can_be_marginalised_first(seed, order, count):
    (gram, precision, inner), (gone, kept) = system(seed), np.split(np.array(order), [count])
    step, rest = eliminate(gram, gone, np.append(kept, 7), precision[gone])
    logdet = np.linalg.slogdet(inner)[1] - np.log(precision[1:]).sum()
    dense = 0.5 * (gram[-1, :-1] @ np.linalg.solve(inner, gram[-1, :-1]) - logdet)
    assert step.gain + marginal_gain(rest, precision[kept]) == pytest.approx(dense)


def test_drawn_coefficients_have_the_conditional_mean_and_covariance():
    """A draw is linear in its unit Gaussians, so a few of those give both exactly."""
    (gram, precision, inner), gone, kept = system(0), np.array([5, 0, 2]), np.array([1, 6, 3, 4])
    first, rest = eliminate(gram, gone, np.append(kept, 7), precision[gone])
    steps = [first, eliminate(rest, np.arange(4), np.array([4]), precision[kept])[0]]
    mean, *others = (draw_coefficients(steps, gram[-1, :-1], normal) for normal in np.eye(8, 7, -1))
    np.testing.assert_allclose(mean, np.linalg.solve(inner, gram[-1, :-1]))
    np.testing.assert_allclose((others - mean).T @ (others - mean), np.linalg.inv(inner))


def test_a_stack_of_small_matrices_is_inverted():
    roots = np.random.default_rng(0).normal(size=(5, 4, 6))
    inverse, logdet = invert(jnp.array(roots @ roots.mT))
    np.testing.assert_allclose(inverse, np.linalg.inv(roots @ roots.mT))
    np.testing.assert_allclose(logdet, np.linalg.slogdet(roots @ roots.mT)[1])
