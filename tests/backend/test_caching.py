"""Remembered work must never show in a value."""

import jax
import numpy as np
import pytest
from families import FIXED, build, common, draw, family, fresh_value, pulsars, red
from threadpoolctl import threadpool_info, threadpool_limits

from enterprise_franken import accelerate


def _walk(pta, steps, seed):
    """Yield proposals as PTMCMC makes them: mostly one pulsar, sometimes the common process or all."""
    rng = np.random.default_rng(seed)
    owners = np.array([name.split("_")[0] for name in pta.param_names])
    groups = [owners == owner for owner in np.unique(owners)] + [owners != ""]
    pool = np.array([draw(pta, seed) for seed in range(50)])
    accepted = pool[0]
    for _ in range(steps):
        reach = rng.choice([1.0, 0.02])
        proposal = accepted + groups[rng.integers(len(groups))] * reach * (pool[rng.integers(50)] - accepted)
        yield proposal
        accepted = proposal if rng.random() < 0.4 else accepted


@pytest.mark.slow
def test_cached_equals_fresh_over_100000_steps():
    fast = accelerate(build(FIXED + red(4) + common(2), pulsars(8)))
    pure = jax.jit(fast.lnlikelihood_jax)
    for step, x in enumerate(_walk(fast, 100_000, seed=1), start=1):
        value = fast.get_lnlikelihood(x)
        if step % 100 == 0:
            assert value == pytest.approx(float(pure(x)), abs=1e-5)


@pytest.mark.parametrize("extra", [None, "dipole"])
def test_updates_of_a_correlated_model_equal_a_new_factorisation(extra):
    signals = FIXED + red() + common(orf="hd")
    if extra:
        signals += common(6, orf=extra, name=extra, logmin=-16, logmax=-13)
    stock = build(signals, pulsars(10))
    fast = accelerate(stock)
    pure = jax.jit(fast.lnlikelihood_jax)
    for x in _walk(fast, 500, seed=2):
        value = fast.get_lnlikelihood(x)
        assert value == pytest.approx(float(pure(x)), abs=1e-5)
    assert value == pytest.approx(fresh_value(stock, x), abs=1e-3)


@pytest.mark.parametrize(
    "name", ["free white", "turnover and broken power law", "continuous wave", "common formula"]
)
def test_steps_that_revisit_points_equal_enterprise(name):
    stock = family(name)
    fast = accelerate(stock)
    for x in _walk(stock, 25, seed=3):
        assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)


def test_pulsars_shared_between_threads_keep_their_order():
    stock = build(FIXED + red(3) + common(2, orf="hd"), pulsars(26))
    with threadpool_limits(2):
        fast, x = accelerate(stock), draw(stock, 0)
        assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)
        assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} >= {
            2
        }


def test_a_vector_that_the_caller_changes_in_place_is_not_taken_for_the_old_one():
    stock = family("free spectra")
    fast, x = accelerate(stock), draw(stock, 0)
    for index in (0, -1, 3):
        fast.get_lnlikelihood(x)
        x[index] -= 0.7
        assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)
