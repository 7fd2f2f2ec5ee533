"""Every family of models against stock enterprise."""

import families
import jax
import numpy as np
import pytest
from enterprise_extensions import blocks
from families import draw, family, fresh_value

from enterprise_franken import FrankenError, accelerate
from enterprise_franken.backend.runtime import lean_jit

pytestmark = pytest.mark.filterwarnings("error::enterprise_franken.FrankenWarning")


@pytest.mark.parametrize("name", [*families.STOCHASTIC, *families.OTHERS])
def test_likelihood_and_prior_equal_enterprise_over_prior_draws(name):
    stock = family(name)
    fast = accelerate(stock)
    assert fast.param_names == stock.param_names
    for seed in range(6):
        x = draw(stock, seed)
        assert fast.get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)
        assert fast.get_lnprior(x) == pytest.approx(stock.get_lnprior(x), abs=1e-9)


@pytest.mark.parametrize("name", families.STOCHASTIC)
@pytest.mark.slow
def test_pure_function_has_the_value_and_the_gradient_and_lowers_for_cuda(name):
    fast = accelerate(family(name))
    x = draw(fast, 3)

    def posterior(x):
        return fast.lnlikelihood_jax(x) + fast.lnprior_jax(x)

    def on_host(x):
        return fast.get_lnlikelihood(x) + fast.get_lnprior(x)

    both = lean_jit(jax.value_and_grad(posterior), cpu=True)
    value, gradient = both(x)
    assert float(value) == pytest.approx(on_host(x), abs=1e-5)
    step = 1e-6 * (draw(fast, 4) - x)
    assert 2 * gradient @ step == pytest.approx(on_host(x + step) - on_host(x - step), rel=1e-3, abs=1e-9)
    assert "callback" not in jax.export.export(both, platforms=["cuda"])(x).mlir_module()


@pytest.mark.parametrize("name", ["curn", "free white and hd"])
def test_pure_function_under_vmap(name):
    stock = family(name)
    points = np.array([draw(stock, seed) for seed in range(3)])
    values = jax.vmap(accelerate(stock).lnlikelihood_jax)(points)
    assert np.asarray(values) == pytest.approx([fresh_value(stock, x) for x in points], abs=1e-3)


def test_a_function_that_cannot_be_traced_runs_by_callback_and_refuses_a_gradient():
    stock = family("branching spectrum")
    fast, x = accelerate(stock), draw(stock, 0)
    assert float(jax.jit(fast.lnlikelihood_jax)(x)) == pytest.approx(fresh_value(stock, x), abs=1e-6)
    assert "host callback" in fast.backend_summary()
    with pytest.raises(FrankenError, match=r"cannot differentiate the spectrum of J0\d00\+0000_own"):
        jax.grad(fast.lnlikelihood_jax)(x)


@pytest.mark.parametrize("name", ["hd, monopole and dipole", "overlapping ecorr"])
def test_lapack_never_gets_a_stack_of_matrices_on_a_cpu(name):
    # Several such calls at once hang XLA's thread pool.
    fast = accelerate(family(name))
    points = np.array([draw(fast, seed) for seed in range(3)])
    code = jax.export.export(jax.jit(jax.vmap(jax.grad(fast.lnlikelihood_jax))), platforms=["cpu"])(points)
    calls = [line for line in code.mlir_module().splitlines() if "@lapack_" in line]
    assert calls
    assert all('num_batch_dims = "0"' in call for call in calls)


def test_the_order_of_signals_does_not_matter_as_it_does_in_enterprise():
    moving = blocks.chromatic_noise_block(gp_kernel="diag", components=4, idx=None)
    shared = families.red() + families.common()
    first, last = (
        families.build(families.FIXED + a + b, families.pulsars(1))
        for a, b in [(moving, shared), (shared, moving)]
    )
    x = np.array([-13.0 if "log10_A" in name else 3.0 for name in last.param_names])
    assert accelerate(first).get_lnlikelihood(x) == pytest.approx(fresh_value(last, x), abs=1e-3)
    assert fresh_value(first, x) != pytest.approx(fresh_value(last, x), abs=1e-3)
