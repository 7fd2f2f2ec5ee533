"""A value depends on the point alone: not on earlier calls, other threads, or the process that asks."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from families import FIXED, build, common, draw, family, fresh_value, pulsars, red
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from enterprise_franken import FrankenError, accelerate

MODELS = {
    "curn": lambda: family("curn"),
    "hd": lambda: build(FIXED + red() + common(orf="hd"), pulsars(4)),
    "free white": lambda: family("free white"),
}
# Each leaves the likelihood undefined, or is far outside the prior.
BAD = [np.inf, -np.inf, np.nan, 400.0, -400.0]


@cache
def _case(name):
    """A model, and points near each other with enterprise's value at each."""
    stock = MODELS[name]()
    start, other = draw(stock, 0), draw(stock, 1)
    owners = np.array([name.split("_")[0] for name in stock.param_names])
    points = [start, other, *(np.where(owners == owner, other, start) for owner in np.unique(owners))]
    points += [np.where(np.arange(len(start)) == len(start) - i, other, start) for i in (1, 2)]
    return stock, np.array(points), [fresh_value(stock, x) for x in points]


@cache
def _used(name):
    """One model serves every example, so its history is that of them all."""
    return accelerate(_case(name)[0])


@pytest.mark.parametrize("name", MODELS)
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(-4, 3), st.none() | st.sampled_from(BAD)), min_size=8)
)
@pytest.mark.slow
def test_good_bad_and_repeated_points_in_any_order(name, calls):
    (_, points, expected), fast = _case(name), _used(name)
    for choice, place, bad in calls:
        x = points[choice % len(points)].copy()
        if bad is None:
            assert fast.get_lnlikelihood(x) == pytest.approx(expected[choice % len(points)], abs=1e-3)
        else:
            x[place] = bad
            assert fast.get_lnlikelihood(x) == pytest.approx(float(fast.lnlikelihood_jax(x)), rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_threads_share_one_model_from_its_first_call(name):
    stock, points, expected = _case(name)
    fast, order = accelerate(stock), np.random.default_rng(0).integers(len(points), size=200)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            values = list(pool.map(fast.get_lnlikelihood, points[order]))
    finally:
        sys.setswitchinterval(interval)
    assert values == pytest.approx(np.array(expected)[order], abs=1e-3)


def _in_child(name, index, anew):
    stock, points, _ = _case(name)
    return (accelerate(stock) if anew else _used(name)).get_lnlikelihood(points[index])


def _jax_in_child():
    return _used("curn").lnlikelihood_jax(_case("curn")[1][0])


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_pool_gives_the_values_and_refuses_at_once_what_needs_jax():
    with threadpool_limits(2):
        for name in MODELS:
            _used(name).get_lnlikelihood(_case(name)[1][0])
        with multiprocessing.get_context("fork").Pool(2) as pool:
            for name in MODELS:
                expected = _case(name)[2]
                calls = [(name, index, index == 1) for index in range(len(expected))]
                assert pool.starmap_async(_in_child, calls).get(120) == pytest.approx(expected, abs=1e-3)
            with pytest.raises(FrankenError, match=r"lnlikelihood_jax needs JAX.*get_context\('spawn'\)"):
                pool.apply_async(_jax_in_child).get(120)
